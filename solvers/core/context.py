"""The fixed drivers over which a context is integrated.

They are the nodes of a Gauss-Legendre rule in the logs of each range, which is exact for
polynomials of degree 17 in each of two ranges, and of degree 29 in a single one. The number of
nodes is odd, so that the driver in the middle of the ranges is among them.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.errors import whole
from bm_env.scenario.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Grid:
    """Arrays by driver. They fill `shape`, which is (frequencies, loss factors)."""

    shape: tuple[int, ...]
    frequency: Floats
    loss_factor: Floats
    weight: Floats
    scenarios: list[Scenario]  # each driver's own

    @property
    def middle(self) -> int:
        return len(self.weight) // 2

    def error(self, values: Floats) -> float:
        """An estimate of the error of `weight @ values`, for values of 0 or more.

        The rule is exact to twice the degree of the highest Legendre term that its nodes resolve.
        If terms fall geometrically, its relative error is the square of that term's relative size.
        """
        mean = float(self.weight @ values)
        if not 0 < mean < np.inf:
            return 0.0
        weighted, error = (self.weight * values).reshape(self.shape) / mean, 0.0
        for axis, count in enumerate(self.shape):
            if count > 1:
                highest = legendre.Legendre.basis(count - 1)(legendre.leggauss(count)[0])
                error += ((2 * count - 1) * weighted.sum(axis=1 - axis) @ highest) ** 2
        return float(error * mean)


def grid_of(scenario: Scenario) -> Grid:
    assert scenario.context is not None
    ranges = scenario.context.ranges
    wide = [name for name, span in ranges.items() if span.low < span.high]
    points, weights = [], []
    for name, middle in scenario.traits.items():
        nodes, own = legendre.leggauss(1 if name not in wide else 15 if len(wide) == 1 else 9)
        points.append(ranges[name].at((nodes + 1) / 2) if name in wide else np.array([middle]))
        weights.append(own / 2)
    shape = tuple(map(len, points))
    key = f"the number of states of all {math.prod(shape)} drivers that are graded"
    whole(key, math.prod(shape) * scenario.model.size, 1, limits.STATES)
    frequency, factor = (each.ravel() for each in np.meshgrid(*points, indexing="ij"))
    scenarios = [
        scenario.replace(**{name: value for name, value in traits.items() if name in ranges})
        for traits in (
            {"frequency": rate, "loss_factor": size}
            for rate, size in zip(frequency.tolist(), factor.tolist(), strict=True)
        )
    ]
    return Grid(shape, frequency, factor, np.outer(*weights).ravel(), scenarios)
