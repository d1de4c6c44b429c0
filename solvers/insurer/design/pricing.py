"""How well a scale's levels price a portfolio's risk, once its drivers have responded to them.

With T a driver's frequency over the portfolio's mean, C their class in the long run and r the
levels over 100,

    error = E[(T - r[C])**2]          mean level = E[r[C]]

(Norberg, 1976). Where the tariff already prices each type's frequency F, T is the gamma factor
alone, the square is weighted by F**2, and base premiums are in proportion to F (Tan, Li, Li and
Balasooriya, 2015).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints, weighted
from bm_env.scenario.scenario import Scenario
from solvers.core.drivers import Drivers
from solvers.insurer.design.response import Response
from solvers.insurer.long_run import LastValues, behaviours, long_runs
from solvers.markov.chains import Books


@dataclass(frozen=True, eq=False)
class PricedScale:
    """Levels by class, and the long run that they lead to. `Design` says what each figure is."""

    levels: Floats
    error: float
    rescaled_error: float
    mean_level: float
    stationary: Floats
    books: Books


class Gradients(NamedTuple):
    """The error, the mean level over 100 and, under a cap, the share of accidents reported.

    Each has its gradient in level / 100.
    """

    values: Floats
    gradients: Floats


@dataclass(frozen=True)
class Pricing:
    scenario: Scenario
    policy: str
    rated: bool
    step: float  # the step of the gamma's quadrature
    _last_values: LastValues = field(default_factory=dict, init=False)

    def _drivers(self, levels: Floats) -> Drivers:
        scenario = self.scenario.replace(scale=replace(self.scenario.scale, levels=levels))
        drivers = Drivers.of_portfolio(scenario, self.step)
        if not self.rated:
            return drivers
        tariff = self._tariff(drivers)
        return replace(drivers, premium_factor=tariff / (drivers.weight @ tariff))

    def _tariff(self, drivers: Drivers) -> Floats:
        rate = self.scenario.accidents.rate
        by_type = [rate if each.frequency is None else each.frequency for each in drivers.types]
        return np.array(by_type)[drivers.type_index]

    def _risk(self, group: Drivers, everyone: Drivers) -> tuple[Floats, Floats]:
        """Each driver's relative risk T, and the weight of their squared error: F**2, or 1."""
        if self.rated:
            return group.frequency / self._tariff(group), self._tariff(group) ** 2
        return group.frequency / (everyone.weight @ everyone.frequency), np.ones(len(group))

    @cached_property
    def importance(self) -> float:
        """The mean weight of a driver's square in the error."""
        everyone = self._drivers(self.scenario.scale.levels)
        return float(everyone.weight @ self._risk(everyone, everyone)[1])

    def _long_run(self, levels: Floats) -> tuple[Floats, Books]:
        """The (5, classes) sums over drivers, and the insurer's premiums and claims.

        The rows are the stationary distribution, its sums of importance * T**k for k = 0, 1 and 2,
        and its sum of the premium factor.
        """
        everyone = self._drivers(levels)
        sums = np.zeros((5, len(levels)))
        accounts = np.zeros(7)
        for group, own, by_class in long_runs(everyone, self.policy):
            risk, importance = self._risk(group, everyone)
            distributions = group.weight[:, None] * own  # (drivers, classes)
            powers = [importance * risk**power for power in range(3)]
            sums += np.array([np.ones_like(risk), *powers, group.premium_factor]) @ distributions
            accounts += weighted(distributions, by_class).sum(axis=(1, 2))
        return sums, Books(*accounts.tolist())

    @cached_property
    def _at_present(self) -> tuple[Floats, Books]:
        return self._long_run(self.scenario.scale.levels)

    def norberg(self, ranks: Ints) -> Floats:
        """By class, the mean risk at its rank: the best levels for drivers who do not respond.

        The level of an empty rank is interpolated between its neighbours.
        """
        sums = self._at_present[0]
        mass = np.bincount(ranks, sums[1])
        first_moment = np.bincount(ranks, sums[2])
        used = np.flatnonzero(mass > 0)
        return 100 * np.interp(ranks, used, first_moment[used] / mass[used])

    def price(self, levels: Floats) -> PricedScale:
        # Drivers who report everything end up in the same classes at any levels.
        sums, books = self._at_present if self.policy == "always" else self._long_run(levels)
        stationary, mass, first_moment, second_moment, premium_factors = sums
        books = replace(
            books, premium=float(premium_factors @ levels) * self.scenario.scale.base_premium / 100
        )
        mean = float(stationary @ levels)

        def error(relative: Floats) -> float:
            return float(second_moment.sum() - 2 * first_moment @ relative + mass @ relative**2)

        return PricedScale(
            levels, error(levels / 100), error(levels / (mean or 1)), mean, stationary, books
        )

    def gradients(self, levels: Floats, capped: bool = False) -> Gradients:
        """The gradients include the drivers' response only if the drivers are risk neutral."""
        everyone = self._drivers(levels)
        relative = levels / 100
        per_claim = np.array([0, 0, 1.0] if capped else [0, 0.0])
        values = np.zeros(len(per_claim))
        gradients = np.zeros((len(per_claim), len(levels)))
        for group, behaviour in behaviours(everyone, self.policy, self._last_values):
            weight = group.weight
            risk, importance = self._risk(group, everyone)
            response = Response(group, behaviour)
            pricing_error = relative - risk[:, None]
            distributions = weight[:, None] * response.distributions
            terms = np.array(
                [
                    importance[:, None] * pricing_error**2,
                    np.broadcast_to(relative, pricing_error.shape),
                    *([response.claims()] if capped else []),
                ]
            )
            values += (distributions * terms).sum(axis=(1, 2))
            gradients[:2] += [
                2 * importance @ (distributions * pricing_error),
                distributions.sum(axis=0),
            ]
            if self.policy == "optimal" and group.type_of(0).rational and self.has_gradients:
                base = behaviour.model.scenario.scale.base_premium
                gradients += base * (weight @ response.gradients(terms, per_claim))
        if capped:
            periods = self.scenario.model.periods
            accidents = -periods * everyone.weight @ np.expm1(-everyone.frequency / periods)
            values[2] /= accidents
            gradients[2] /= accidents
        return Gradients(values, gradients)

    @property
    def has_jumps(self) -> bool:
        """Whether the error jumps, as it does when a barrier crosses a point mass of the losses."""
        scenario = self.scenario
        severities = [scenario.losses, *(kind.losses for kind in scenario.kinds)]
        severities += [each.losses for each in scenario.population]
        return self.policy == "optimal" and any(
            severity and len(severity.point_masses) for severity in severities
        )

    @property
    def has_gradients(self) -> bool:
        types = [each for each in self.scenario.population if each.rational]
        averse = any(each.risk_aversion or each.utility for each in types)
        return self.policy == "always" or (self.scenario.driver.neutral and not averse)
