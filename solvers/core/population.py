"""A portfolio's drivers as a weighted list: each type, at each node of its gamma."""

from dataclasses import dataclass

import numpy as np

from bm_env import limits
from bm_env.errors import warn, whole
from bm_env.scenario.scenario import Scenario
from bm_env.terms.parts import DriverType
from solvers.core.mixing import gamma_nodes

STEP = 1 / 32  # 185 frequencies for a gamma


@dataclass(frozen=True)
class Member:
    """One type at one frequency."""

    portfolio: Scenario
    type: DriverType
    weight: float
    frequency: float
    node: int = 0  # of the gamma's quadrature

    @property
    def discount(self) -> float:
        """A year."""
        interest = self.type.interest
        return self.portfolio.driver.yearly_discount if interest is None else 1 / (1 + interest)

    def scenario(self) -> Scenario:
        if not self.portfolio.mixed:
            return self.portfolio
        changes = self.type.changes() | {"population": (), "gamma_shape": None}
        if self.frequency < np.inf:
            changes["frequency"] = self.frequency
        return self.portfolio.replace(**changes)


def members(scenario: Scenario, step: float = STEP) -> list[Member]:
    """`step` is that of the gamma's quadrature."""
    types = scenario.population or [DriverType(weight=1)]
    shape = scenario.accidents.gamma_shape
    factors, chances = (np.ones(1), np.ones(1)) if shape is None else gamma_nodes(shape, step)
    whole("population's types times the gamma's nodes", len(types) * len(factors), 1, limits.TYPES)
    total = sum(each.weight for each in types)
    result = []
    for each in types:
        rate = scenario.accidents.rate if each.frequency is None else each.frequency
        if shape is not None and chances @ (rate * factors > limits.FREQUENCY) > 1e-9:
            warn(
                f"The gamma gives some drivers over {limits.FREQUENCY:,} accidents a year, and "
                "they are counted at that limit. Lower the frequency, or raise gamma_shape."
            )
        for node, (factor, chance) in enumerate(zip(factors, chances, strict=True)):
            frequency = rate if shape is None else min(rate * factor, limits.FREQUENCY)
            result.append(Member(scenario, each, each.weight / total * chance, frequency, node))
    return [member for member in result if member.weight > 0]
