"""Recovers all accidents from reported claims, by undoing the reporting probabilities."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Flags, Floats, Ints
from bm_env.files.claims.policy_data import PolicyData
from bm_env.losses.empirical import Empirical
from bm_env.scenario.scenario import Scenario
from solvers.core.passes import add_up
from solvers.insurer.fit.loglinear import LogLinear, Priors
from solvers.insurer.fit.reporting import Reporting
from solvers.insurer.fit.severity import free_distribution
from solvers.insurer.fit.sizes import SizeTable, bin_of, lowest_by_group

_MAX_ROWS = 60  # the evidence is taken from the rows with the most claims
_MIN_REPORTING = 0.04  # the least reporting probability at which a bin's accidents can be estimated
BATCH = 32  # points that are fitted together


class Recovered(NamedTuple):
    """The first axis counts alternatives. Held losses below `Recovery.floor` are left out."""

    reporting: Floats  # (alternatives, groups)
    accidents: Floats  # (alternatives,)
    held: Floats  # (alternatives,): the unreported accidents above their deductible
    claims: Floats  # (alternatives,)
    reporting_all: Floats  # (alternatives,)
    counts: Floats  # (alternatives, bins): of all sized claims
    by_size: Floats  # (alternatives, bins): the probability that an accident is reported


@dataclass(frozen=True)
class SizedClaims:
    """The claims of known size, as a table by row and bin."""

    data: PolicyData
    classes: Flags  # (groups, classes): the data's groups, and one for each class that they lack
    table: SizeTable
    busiest_rows: Ints  # those that the evidence is taken from
    ranks: Floats  # by row: the place of its premium among the scale's, from 0 to 1

    @classmethod
    def of(cls, scenario: Scenario, data: PolicyData) -> "SizedClaims":
        scale = scenario.scale
        present = data.classes.any(axis=0)
        classes = np.vstack([data.classes, np.eye(len(scale), dtype=bool)[~present]])
        table = SizeTable.of(data, lowest_by_group(classes, scale.deductibles))
        counts = table.counts.sum(axis=1)
        busiest = np.sort(np.argsort(-counts, kind="stable")[: min(_MAX_ROWS, (counts > 0).sum())])
        ranks = np.unique(scale.levels, return_inverse=True)[1]
        by_row = (classes @ ranks / classes.sum(axis=1))[table.group] / (ranks.max() or 1)
        return cls(data, classes, table, busiest, by_row)

    @property
    def all_rows(self) -> Ints:
        return np.arange(len(self.table.group))

    def loglinear(self, rows: Ints, by_size: Floats, priors: Priors) -> LogLinear:
        """The model of these rows. `by_size` is a guess at each bin's reporting probability."""
        table = self.table
        by_bin = table.counts.sum(axis=0) / np.maximum(by_size, _MIN_REPORTING)
        return LogLinear.of(table.counts[rows], table.edges, by_bin, self.ranks[rows], priors)

    def losses(self, by_size: Floats) -> Empirical:
        """The free severity distribution: each claim stands for all the accidents of its size."""
        weights = 1 / np.maximum(by_size, _MIN_REPORTING)
        return free_distribution(
            self.data.amounts, weights[bin_of(self.table.edges, self.data.amounts)]
        )

    def by_group(self, table: Floats) -> Floats:
        return add_up(table.T, self.table.group, len(self.classes)).T[: len(self.data.labels)]


@dataclass(frozen=True)
class Recovery:
    """The accidents that any point of the parameters implies."""

    claims: SizedClaims
    reporting: Reporting
    loglinear: LogLinear  # of all rows
    floor: int = 0  # the first bin that the data inform. Smaller losses are hardly reported

    @classmethod
    def of(
        cls, claims: SizedClaims, reporting: Reporting, by_size: Floats, priors: Priors
    ) -> "Recovery":
        return cls(claims, reporting, claims.loglinear(claims.all_rows, by_size, priors))

    @property
    def floor_amount(self) -> float:
        """The data say nothing about smaller losses."""
        claims = self.claims
        if self.floor:
            return float(claims.table.edges[self.floor])
        return float(claims.data.amount_deductible.min())

    def centred_on(self, point: Floats) -> "Recovery":
        """A copy whose fits start from this point, and whose floor is the one that it implies."""
        table = self.reporting.in_bins(point[None], self.claims.all_rows)[0]
        centred = replace(self, loglinear=self.loglinear.settled(table)[0], floor=0)
        found = centred.at(point[None])
        smaller = np.cumsum(found.counts[0]) < found.counts.sum() / 2
        unobserved = np.flatnonzero((found.by_size[0] < _MIN_REPORTING) & smaller)
        return replace(centred, floor=int(unobserved.max(initial=-1)) + 1)

    def at(self, points: Floats, rng: np.random.Generator | None = None) -> Recovered:
        """The accidents that each point implies.

        With an `rng`, each point gets its own Bayesian bootstrap of the claims.
        """
        parts = [self._at(points[at : at + BATCH], rng) for at in range(0, len(points), BATCH)]
        return Recovered(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def tables(self, point: Floats) -> tuple[Floats, Floats]:
        """(groups, bins): the expected claims and accidents, without the repeated amounts."""
        reporting = self.reporting.in_bins(point[None], self.claims.all_rows)
        fitted = self.loglinear.fit(reporting, steps=10)
        seen = np.maximum((fitted.losses * reporting).sum(axis=2, keepdims=True), 1e-12)
        accidents = fitted.losses / seen * self.claims.table.counts.sum(axis=1, keepdims=True)
        return self.claims.by_group(fitted.claims[0]), self.claims.by_group(accidents[0])

    def _at(self, points: Floats, rng: np.random.Generator | None) -> Recovered:
        table = self.claims.table
        repeats = self.claims.table.repeats
        groups = len(self.claims.classes)
        rows, bins = table.counts.shape

        def drawn(counts: Floats) -> Floats:
            counts = np.broadcast_to(counts, (len(points), *counts.shape))
            return counts if rng is None else rng.gamma(counts)

        counts = drawn(table.counts)
        repeated = drawn(repeats.times)
        claims = drawn(self.claims.data.claims)
        reporting = self.reporting.in_bins(points, self.claims.all_rows)
        fitted = self.loglinear.fit(reporting, counts, steps=4)
        # A row without claims gets a trace of one, so that it has a reporting probability too.
        seen = np.maximum((fitted.losses * reporting).sum(axis=2), 1e-12)
        accidents = fitted.losses * ((counts.sum(axis=2) + 1e-9) / seen)[..., None]
        reported = accidents * reporting
        cells = repeats.row * bins + bin_of(table.edges, repeats.amount)
        if len(cells):
            probability = np.maximum(
                self.reporting.at_amounts(points, repeats.row, repeats.amount), _MIN_REPORTING
            )
            accidents += add_up(repeated / probability, cells, rows * bins).reshape(accidents.shape)
            extra = add_up(repeated, cells, rows * bins).reshape(accidents.shape)
            reported = reported + extra
            counts = counts + extra
        by_size = reported.sum(axis=1) / np.maximum(accidents.sum(axis=1), 1e-300)
        by_size = np.where(
            accidents.sum(axis=1) > 1e-3,
            by_size,
            np.average(reporting, 1, table.counts.sum(axis=1) + 1e-9),
        )
        accidents[..., : self.floor] = reported[..., : self.floor]
        in_rows = accidents.sum(axis=2)
        in_groups = add_up(in_rows, table.group, groups)
        shares = add_up(reported.sum(axis=2), table.group, groups) / in_groups
        from_always_reporters = add_up(
            in_rows * self.reporting.reporting_all(points, self.claims.all_rows),
            table.group,
            groups,
        )
        # Claims of unknown size are reported as often as those of known size in their class.
        total = claims / shares[:, : claims.shape[1]]
        reporting_all = (total * (from_always_reporters / in_groups)[:, : claims.shape[1]]).sum(
            axis=1
        ) / total.sum(axis=1)
        held = np.maximum(accidents * table.covered - reported, 0).sum(axis=2)
        held_shares = add_up(held, table.group, groups) / in_groups
        return Recovered(
            shares,
            total.sum(axis=1),
            (total * held_shares[:, : claims.shape[1]]).sum(axis=1),
            claims.sum(axis=1),
            reporting_all,
            counts.sum(axis=1),
            by_size,
        )
