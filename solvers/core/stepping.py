"""Steps through continuous time, by the classical Runge-Kutta rule. Its error is of order 4."""

import math
from collections.abc import Callable

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError


def runge_kutta(
    derivative: Callable[[Floats], Floats],
    values: Floats,
    time: float,
    steps: int,
    first_derivative: Floats | None = None,
) -> Floats:
    """Integrate over `time`. `first_derivative` is the one at the start, if the caller has it."""
    step = time / steps
    for number in range(steps):
        k1 = derivative(values) if number or first_derivative is None else first_derivative
        k2 = derivative(values + step / 2 * k1)
        k3 = derivative(values + step / 2 * k2)
        values = values + step / 6 * (k1 + 2 * (k2 + k3) + derivative(values + step * k3))
    return values


def force_of_interest(discount: Floats | float) -> Floats:
    if not np.all(discount):
        raise InputError('discount = 0 is not supported with periods = "continuous". Raise it.')
    return -np.log(discount)


def needed_substeps(rate: float) -> int:
    """The number of Runge-Kutta steps in each step of the grid that keeps rate * step small."""
    return max(math.ceil(rate / 4), 1)
