"""Moves a book on, year by year.

With z a driver of weight w[z] and transition matrix P[z], the policies by class follow

    n[t + 1][z] = (n[t][z] * (1 - lapse)) @ P[z] + w[z] * entrants

Drivers take their class with them when they leave, so lapses do not change their barriers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, weighted
from solvers.core.drivers import Drivers
from solvers.core.passes import add_up
from solvers.insurer.long_run import one_year
from solvers.markov.stationary import stationary_distributions

_MIN_LAPSE = 1e-12  # so that every driver's expected stay is finite


class YearlyTotals(NamedTuple):
    class_counts: Floats  # (years, classes)
    premium_income: Floats
    accidents: Floats
    claims: Floats
    claims_paid: Floats


@dataclass(frozen=True)
class BookFlows:
    """The drivers of a book, and by class the share who lapse and the number who enter."""

    drivers: Drivers
    lapse: Floats
    entrants: Floats

    def settled(self) -> tuple[Floats, Floats]:
        """(drivers, classes): the years that an entrant spends in each class, and a year's claims.

        Without lapses, the first is the stationary distribution.
        """
        entry = self.drivers.scenario.scale.entry
        lapse = np.maximum(self.lapse, _MIN_LAPSE) if self.lapse.any() else self.lapse
        years, claims = np.zeros((2, len(self.drivers), len(lapse)))
        for year in one_year(self.drivers, "optimal"):
            # A chain in which an entrant replaces each driver who lapses gives the same shares.
            targets = np.column_stack([year.targets, np.full(len(lapse), entry)])
            leaving = np.broadcast_to(lapse[:, None], (len(year.group), len(lapse), 1))
            probabilities = np.concatenate([year.probabilities * (1 - leaving), leaving], axis=2)
            shares = stationary_distributions(targets, probabilities, entry)
            rows = self.drivers.rows_of(year.group)
            years[rows] = shares / (shares @ lapse)[:, None] if lapse.any() else shares
            claims[rows] = year.accounts[2]
        return years, claims

    def run(
        self, opening: Floats, years: int, policy: str, progress: Callable[[float], object]
    ) -> YearlyTotals:
        """`opening` is the policies of year 0, as (drivers, classes)."""
        classes = len(self.lapse)
        counts = np.zeros((years, classes))
        accounts = np.zeros((7, years))
        for year in one_year(self.drivers, policy):
            policies = opening[self.drivers.rows_of(year.group)]
            for number in range(years):
                counts[number] += policies.sum(axis=0)
                accounts[:, number] += weighted(policies, year.accounts).sum(axis=(1, 2))
                moving = (policies * (1 - self.lapse))[..., None] * year.probabilities
                policies = add_up(moving.reshape(len(policies), -1), year.targets.ravel(), classes)
                policies += np.outer(year.group.weight, self.entrants)
            progress(len(year.group) / len(self.drivers))
        premium, accidents, claims, *_, paid = accounts
        return YearlyTotals(counts, premium, accidents, claims, paid)
