"""How well a scale's levels price a portfolio's risk, once its drivers have responded to them.

With T a driver's frequency over the portfolio's mean, C their class in the long run and r the
levels over 100,

    error = E[(T - r[C])**2]          mean level = E[r[C]]

(Norberg, 1976). Where the tariff already prices each type's frequency F, T is the gamma factor
alone, the square is weighted by F**2, and base premiums are in proportion to F (Tan, Li, Li and
Balasooriya, 2015).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints, weighted
from bm_env.losses.empirical import Empirical
from bm_env.scenario.scenario import Scenario
from bm_env.terms.parts import DriverType
from solvers.core.population import Member, members
from solvers.insurer.design.response import Response
from solvers.insurer.groups import behaviours, long_runs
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


class Slopes(NamedTuple):
    """The error and the mean level over 100, and (2, classes) their slopes in level / 100."""

    values: Floats
    slopes: Floats


class _Drivers(NamedTuple):
    weight: Floats
    risk: Floats  # T
    importance: Floats  # F**2, or 1


@dataclass(frozen=True)
class Pricing:
    scenario: Scenario
    policy: str
    rated: bool
    step: float  # of the gamma's quadrature

    def _members(self, levels: Floats) -> list[Member]:
        scenario = self.scenario.replace(scale=replace(self.scenario.scale, levels=levels))
        drivers = members(scenario, self.step)
        if not self.rated:
            return drivers
        mean = sum(member.weight * self._tariff(member.type) for member in drivers)
        base = scenario.scale.base_premium / mean
        tariffs = {self._tariff(member.type) for member in drivers}
        own = {tariff: scenario.replace(base_premium=base * tariff) for tariff in tariffs}
        return [replace(each, portfolio=own[self._tariff(each.type)]) for each in drivers]

    def _tariff(self, type: DriverType) -> float:
        return self.scenario.accidents.rate if type.frequency is None else type.frequency

    def _drivers(self, group: list[Member], everyone: list[Member]) -> _Drivers:
        weight, frequency = np.array([(each.weight, each.frequency) for each in group]).T
        if self.rated:
            tariff = np.array([self._tariff(each.type) for each in group])
            return _Drivers(weight, frequency / tariff, tariff**2)
        mean = sum(each.weight * each.frequency for each in everyone)
        return _Drivers(weight, frequency / mean, np.ones(len(group)))

    def _long_run(self, levels: Floats) -> tuple[Floats, Books]:
        """(4, classes): the law, and its sums of the importance times T to the powers 0 to 2."""
        everyone, sums, accounts = self._members(levels), np.zeros((4, len(levels))), np.zeros(7)
        for group, own, by_class in long_runs(everyone, self.policy):
            weight, risk, importance = self._drivers(group, everyone)
            laws = weight[:, None] * own  # (drivers, classes)
            factors = [np.ones_like(risk), importance, importance * risk, importance * risk**2]
            sums += np.array(factors) @ laws
            accounts += weighted(laws, by_class).sum(axis=(1, 2))
        return sums, Books(*accounts.tolist())

    def norberg(self, ranks: Ints) -> Floats:
        """By class, the mean risk at its rank: the best levels for drivers who do not respond. One
        that nobody is at lies between its neighbours'."""
        sums = self._long_run(self.scenario.scale.levels)[0]
        mass, first = np.bincount(ranks, sums[1]), np.bincount(ranks, sums[2])
        used = np.flatnonzero(mass > 0)
        return 100 * np.interp(ranks, used, first[used] / mass[used])

    def price(self, levels: Floats) -> PricedScale:
        (law, mass, first, second), books = self._long_run(levels)
        mean = float(law @ levels)

        def error(relative: Floats) -> float:
            return float(second.sum() - 2 * first @ relative + mass @ relative**2)

        return PricedScale(
            levels, error(levels / 100), error(levels / (mean or 1)), mean, law, books
        )

    def slopes(self, levels: Floats) -> Slopes:
        """They include the drivers' response only where those are risk neutral."""
        everyone, relative = self._members(levels), levels / 100
        values, slopes = np.zeros(2), np.zeros((2, len(levels)))
        for group, behaviour in behaviours(everyone, self.policy):
            weight, risk, importance = self._drivers(group, everyone)
            response, miss = Response(group, behaviour), relative - risk[:, None]
            laws = weight[:, None] * response.laws
            terms = np.array([importance[:, None] * miss**2, np.broadcast_to(relative, miss.shape)])
            values += (laws * terms).sum(axis=(1, 2))
            slopes += [2 * importance @ (laws * miss), laws.sum(axis=0)]
            if self.policy == "optimal" and group[0].type.rational and self.has_slopes:
                base = group[0].portfolio.scale.base_premium
                slopes += base * np.array([weight @ response.slopes(each) for each in terms])
        return Slopes(values, slopes)

    @property
    def has_jumps(self) -> bool:
        """As a barrier crosses an amount of an empirical law."""
        scenario = self.scenario
        laws = [scenario.losses, *(kind.losses for kind in scenario.kinds)]
        laws += [each.losses for each in scenario.population]
        return self.policy == "optimal" and any(isinstance(law, Empirical) for law in laws)

    @property
    def has_slopes(self) -> bool:
        types = [each for each in self.scenario.population if each.rational]
        averse = any(each.risk_aversion or each.utility for each in types)
        return self.policy == "always" or (self.scenario.driver.neutral and not averse)
