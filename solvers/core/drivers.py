"""A weighted set of drivers on one scale: a portfolio's, a context's, or one alone."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from bm_env import limits
from bm_env.arrays import Floats, Ints
from bm_env.errors import warn, whole
from bm_env.scenario.scenario import Scenario
from bm_env.terms.parts import DriverType
from solvers.core.mixing import gamma_nodes

GAMMA_STEP = 1 / 32  # the quadrature's step, which gives 185 frequencies
COARSE_GAMMA_STEP = 1 / 6  # 35 frequencies, for searches
_DEFAULT_TYPES = (DriverType(weight=1),)
_COLUMNS = (
    "weight",
    "frequency",
    "discount",
    "loss_factor",
    "premium_factor",
    "type_index",
    "node",
)


@dataclass(frozen=True, eq=False)
class Drivers:
    """Drivers as arrays, with one entry each. Other traits come from their type or the scenario."""

    scenario: Scenario
    types: tuple[DriverType, ...]
    weight: Floats
    frequency: Floats
    discount: Floats  # yearly
    loss_factor: Floats
    premium_factor: Floats
    type_index: Ints
    node: Ints  # the index of the quadrature node that the driver comes from

    @classmethod
    def like(cls, scenario: Scenario, count: int = 1, **columns: Floats) -> "Drivers":
        """`count` equally weighted drivers like the scenario's own, except in the `columns`."""
        ones = np.ones(count)
        zeros = np.zeros(count, dtype=int)
        default = {
            "weight": ones / max(count, 1),
            "frequency": ones * scenario.accidents.rate,
            "discount": ones * scenario.driver.yearly_discount,
            **dict.fromkeys(("loss_factor", "premium_factor"), ones),
            **dict.fromkeys(("type_index", "node"), zeros),
        }
        return cls(scenario, _DEFAULT_TYPES, **default | columns)

    @classmethod
    def of_portfolio(cls, scenario: Scenario, step: float = GAMMA_STEP) -> "Drivers":
        """Each type of the population, at each node of the gamma's quadrature of this `step`."""
        types = tuple(scenario.population) or _DEFAULT_TYPES
        shape = scenario.accidents.gamma_shape
        factors, probabilities = (
            (np.ones(1), np.ones(1)) if shape is None else gamma_nodes(shape, step)
        )
        count = len(types) * len(factors)
        whole("population's types times the gamma's nodes", count, 1, limits.TYPES)
        rate = scenario.accidents.rate
        discount = scenario.driver.yearly_discount
        rates = [rate if each.frequency is None else each.frequency for each in types]
        discounts = [discount if x.interest is None else 1 / (1 + x.interest) for x in types]
        weights = np.array([each.weight for each in types])
        frequency = np.outer(rates, factors)
        if shape is not None:
            if ((frequency > limits.FREQUENCY) @ probabilities).max() > 1e-9:
                warn(
                    f"The gamma gives some drivers over {limits.FREQUENCY:,} accidents a year, and "
                    "they are counted at that limit. Lower the frequency, or raise gamma_shape."
                )
            frequency = np.minimum(frequency, limits.FREQUENCY)
        type_index, node = np.divmod(np.arange(count), len(factors))
        drivers = cls.like(
            scenario.without_portfolio(),
            count,
            weight=np.outer(weights / sum(weights.tolist()), probabilities).ravel(),
            frequency=frequency.ravel(),
            discount=np.array(discounts)[type_index],
            type_index=type_index,
            node=node,
        )
        return replace(drivers, types=types)[np.flatnonzero(drivers.weight > 0)]

    @classmethod
    def of_context(cls, scenario: Scenario) -> "Drivers":
        """The nodes of a Gauss-Legendre rule in the logs of each range.

        The rule is exact for polynomials of degree 17 in each of two ranges, and of degree 29 in a
        single one. The number of nodes is odd, so that the middle driver is among them.
        """
        assert scenario.context is not None
        ranges = scenario.context.ranges
        varying = [name for name, span in ranges.items() if span.low < span.high]
        points = []
        weights = []
        for name, middle in scenario.traits.items():
            nodes, own = legendre.leggauss(
                1 if name not in varying else 15 if len(varying) == 1 else 9
            )
            points.append(
                ranges[name].at((nodes + 1) / 2) if name in varying else np.array([middle])
            )
            weights.append(own / 2)
        count = math.prod(map(len, points))
        key = f"the number of states of all {count} drivers that are graded"
        whole(key, count * scenario.model.size, 1, limits.STATES)
        frequency, factor = (each.ravel() for each in np.meshgrid(*points, indexing="ij"))
        columns = {"weight": np.outer(*weights).ravel(), "frequency": frequency}
        return cls.like(scenario.replace(context=None), count, **columns, loss_factor=factor)

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, rows: slice | Ints) -> "Drivers":
        return Drivers(self.scenario, self.types, *(getattr(self, x)[rows] for x in _COLUMNS))

    def rows_of(self, group: "Drivers") -> Ints:
        """The places of a `group` that was taken from a portfolio's drivers."""
        nodes = self.node.max() + 1
        keys = self.type_index * nodes + self.node
        return keys.searchsorted(group.type_index * nodes + group.node)

    def type_of(self, row: int) -> DriverType:
        return self.types[self.type_index[row]]

    def scenario_of(self, row: int) -> Scenario:
        """The problem of this driver alone."""
        shared = self.scenario
        changes = self.type_of(row).changes()
        changes = {key: x for key, x in changes.items() if key not in ("frequency", "interest")}
        base = shared.scale.base_premium
        for key, own, default in (
            ("frequency", self.frequency[row], shared.accidents.rate),
            ("discount", self.discount[row], shared.driver.yearly_discount),
            ("loss_factor", self.loss_factor[row], 1),
            ("base_premium", base * self.premium_factor[row], base),
        ):
            if own != default:
                changes[key] = float(own)
        return shared.replace(**changes) if changes else shared

    @cached_property
    def scenarios(self) -> list[Scenario]:
        return [self.scenario_of(row) for row in range(len(self))]


def context_error(drivers: Drivers, values: Floats) -> float:
    """An estimate of the error of a mean over `Drivers.of_context`, for values of 0 or more.

    The rule is exact to twice the degree of the highest Legendre term that its nodes resolve.
    If terms fall geometrically, its relative error is the square of that term's relative size.
    """
    mean = float(drivers.weight @ values)
    if not 0 < mean < np.inf:
        return 0.0
    shape = len(np.unique(drivers.frequency)), -1
    weighted = (drivers.weight * values).reshape(shape) / mean
    error = 0.0
    for axis, count in enumerate(weighted.shape):
        if count > 1:
            highest = legendre.Legendre.basis(count - 1)(legendre.leggauss(count)[0])
            error += ((2 * count - 1) * weighted.sum(axis=1 - axis) @ highest) ** 2
    return float(error * mean)
