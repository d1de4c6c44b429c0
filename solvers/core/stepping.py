"""Steps through continuous time, by the classical Runge-Kutta rule. Its error is of order 4."""

import math
from collections.abc import Callable

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError


def runge_kutta(
    slope: Callable[[Floats], Floats],
    values: Floats,
    time: float,
    steps: int,
    known: Floats | None = None,
) -> Floats:
    """`known` is the derivative at the start, if the caller has it."""
    step = time / steps
    for number in range(steps):
        first = slope(values) if number or known is None else known
        second = slope(values + step / 2 * first)
        third = slope(values + step / 2 * second)
        values = values + step / 6 * (first + 2 * (second + third) + slope(values + step * third))
    return values


def force_of_interest(discount: Floats | float) -> Floats:
    if not np.all(discount):
        raise InputError('discount = 0 is not supported with periods = "continuous". Raise it.')
    return -np.log(discount)


def needed_substeps(rate: float) -> int:
    """Runge-Kutta steps to a step of the grid, so that rate * step stays small."""
    return max(math.ceil(rate / 4), 1)
