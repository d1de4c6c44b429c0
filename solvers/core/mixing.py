"""Quadrature over a distribution of risks.

A gamma distribution is integrated by the tanh-sinh rule on its quantiles (Takahasi and Mori, 1974).
Unlike Gaussian quadrature, this rule copes with a density that is infinite at an end. It also puts
many nodes in the bulk, where a long scale's stationary distribution can change abruptly with the
frequency.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bm_env.arrays import Floats


def nodes(
    below: Callable[[Floats], Floats], above: Callable[[Floats], Floats], step: float
) -> tuple[Floats, Floats]:
    """Values and weights, from the quantile functions of the lower and the upper tail."""
    grid = np.arange(-round(2.875 / step), round(2.875 / step) + 1) * step
    tail = special.expit(-np.pi * np.abs(np.sinh(grid)))
    weights = np.cosh(grid) * tail * (1 - tail)
    return np.where(grid < 0, below(tail), above(tail)), weights / weights.sum()


def gamma_nodes(shape: float, step: float) -> tuple[Floats, Floats]:
    """Quadrature nodes and weights for a gamma variable of mean 1."""
    values, weights = nodes(
        lambda tail: special.gammaincinv(shape, tail),
        lambda tail: special.gammainccinv(shape, tail),
        step,
    )
    return values / shape, weights


def beta_nodes(first: float, second: float, count: int) -> tuple[Floats, Floats]:
    """Gaussian quadrature for a beta distribution (Golub and Welsch), with exact moments.

    A vague beta distribution is nearly two point masses, which a rule on quantiles cannot resolve.
    SciPy's own Jacobi rule overflows for a concentrated one.
    """
    from scipy.linalg import eigh_tridiagonal

    total = first + second
    k = np.arange(1.0, count)
    odd = (k + first) * (k - 1 + total) / ((2 * k - 1 + total) * (2 * k + total))
    even = k * (k - 1 + second) / ((2 * k - 2 + total) * (2 * k - 1 + total))
    odd = np.append(first / total, odd)
    even = np.append(0, even)
    values, vectors = eigh_tridiagonal(odd + even, np.sqrt(odd[:-1] * even[1:]))
    return values.clip(0, 1 - 1e-16), vectors[0] ** 2  # a node at an end may round past it
