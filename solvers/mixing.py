"""Quadrature over a law of risks, by the tanh-sinh rule on its quantiles.

Unlike Gauss's rules it is indifferent to a density that is infinite at an end, and it puts many
nodes in the bulk, where a long scale's law can change abruptly with the frequency.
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
    """For a gamma variable of mean 1."""
    values, weights = nodes(
        lambda tail: special.gammaincinv(shape, tail),
        lambda tail: special.gammainccinv(shape, tail),
        step,
    )
    return values / shape, weights


def beta_nodes(first: float, second: float, step: float) -> tuple[Floats, Floats]:
    return nodes(
        lambda tail: special.betaincinv(first, second, tail),
        lambda tail: special.betainccinv(first, second, tail),
        step,
    )
