"""Where a utility stops rising with money, which is ruin.

Utilities such as -1 / (wealth + money) are finite again past their pole. Using their values there
would make the largest losses look harmless.
"""

from collections.abc import Callable

import numpy as np

from bm_env.arrays import Floats

UtilityOfCost = Callable[[Floats], Floats]

# Closely spaced over the amounts that occur, and then sparse up to the largest floats.
_FACTORS = 2.0 ** np.concatenate([np.arange(-320, 1280) / 32, np.arange(40, 1000)])


def ruin_from(utility_of: UtilityOfCost, cost: float, unit: float) -> float:
    """The highest cost to which the utility keeps falling from `cost`; inf if it never turns."""
    with np.errstate(over="ignore"):
        costs = np.append(cost, cost + unit * _FACTORS)
    return _turning_point(utility_of, costs[costs < 1e300])


def ruined_before(utility_of: UtilityOfCost, cost: float) -> bool:
    """Whether the utility falls from a cost of 0, and has turned by `cost`."""
    costs = np.linspace(0, cost, 2000)
    first, second = utility_of(costs[:2])
    return bool(np.isfinite(first) and second < first and _turning_point(utility_of, costs) < cost)


def _turning_point(utility_of: UtilityOfCost, costs: Floats) -> float:
    found = np.inf
    for _ in range(16):  # each round narrows the search 32 times
        utilities = utility_of(costs)
        with np.errstate(invalid="ignore", over="ignore"):
            rose = np.diff(utilities) > 1e-12 * np.abs(utilities[:-1])  # by more than rounding
        turned = np.flatnonzero(rose | ~np.isfinite(utilities[1:]))
        if not len(turned):
            break
        last = turned[0]
        found = float(costs[last])
        costs = np.linspace(costs[max(last - 1, 0)], costs[last + 1], 65)
    return found
