"""From the sizes of reported claims to the accidents behind them.

Evidence of bonus hunger comes only from claims that thin out below each row's own barrier. The
accidents are the fitted table without the reporting probabilities.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats
from bm_env.files.claims.policies import PolicyData
from bm_env.losses.empirical import Empirical
from bm_env.scenario.scenario import Scenario
from solvers.core.passes import add_up
from solvers.insurer.fit.cohorts import Cohorts
from solvers.insurer.fit.counts import frequency_for
from solvers.insurer.fit.loglinear import LogLinear, Priors, dispersion
from solvers.insurer.fit.posterior import Sample, explore
from solvers.insurer.fit.reporting import NO_HUNGER, Parameters, Reporting
from solvers.insurer.fit.severity import free_distribution
from solvers.insurer.fit.sizes import SizeTable, bin_of

_MOST_ROWS = 60  # the evidence is taken from the rows with the most claims
_VISIBLE = 0.04  # the least reporting probability at which the size of a bin can be told
_BATCH = 32


class Recovered(NamedTuple):
    """The first axis counts alternatives. Held losses below `Recovery.floor` are left out."""

    reporting: Floats  # (alternatives, groups)
    accidents: Floats  # (alternatives,)
    claims: Floats  # (alternatives,)
    reporting_all: Floats  # (alternatives,)
    counts: Floats  # (alternatives, bins): of all sized claims
    by_size: Floats  # (alternatives, bins): the probability that an accident is reported


class Recovery:
    """Barriers depend only weakly on the severity, so they are solved only twice."""

    def __init__(
        self, scenario: Scenario, data: PolicyData, progress: Callable[[float], object]
    ) -> None:
        self.data, self._rng = data, np.random.default_rng(0)
        absent = np.eye(len(scenario.scale), dtype=bool)[~data.classes.any(axis=0)]
        self.classes = np.vstack([data.classes, absent])
        self.table = table = SizeTable.of(data, len(self.classes), scenario.scale.deductibles)
        self._all = np.arange(len(table.group))
        claims = table.counts.sum(axis=1)
        self._used = np.sort(
            np.argsort(-claims, kind="stable")[: min(_MOST_ROWS, (claims > 0).sum())]
        )
        ranks = np.unique(scenario.scale.levels, return_inverse=True)[1]
        self._ranks = (self.classes @ ranks / self.classes.sum(axis=1))[table.group] / (
            ranks.max() or 1
        )
        self.dispersion, self.floor = 1.0, 0
        self._least_deductible = scenario.scale.deductibles[data.classes.any(axis=0)].min()

        self._prepare(scenario, np.ones(len(table.edges) - 1), data.claims.sum(), 0.5, 0.0)
        self._settle(NO_HUNGER)
        rough = self._explore(enough=15, rounds=6).best
        self.choose(rough)
        progress(0.3)
        first = self.at(rough[None])
        factor = Parameters.at(rough[None]).log_factor[0]
        self._prepare(
            scenario, first.by_size[0], first.accidents[0], first.reporting_all[0], factor
        )
        # The test leaves the rows' severities wide room to differ, so that none passes for hunger.
        self.deviance_without = self._settle(NO_HUNGER)
        self._settle(rough)
        best = self._explore(enough=40, rounds=12).best
        self.deviance = self._settle(best)
        self.fall = max(self.deviance_without - self.deviance, 0) / self.dispersion
        # The estimates are more precise if they leave only as much room as the data ask for.
        for _ in range(4):
            self._start_fits(first.by_size[0], self._evidence.better_priors())
            self._settle(best)
        self.sample = self._explore(enough=250, rounds=24)
        progress(0.4)

    @property
    def floor_amount(self) -> float:
        """The data say nothing about smaller losses."""
        return float(self.table.edges[self.floor] if self.floor else self._least_deductible)

    def choose(self, point: Floats) -> None:
        """Take this point as the estimate. Losses in bins below `floor` are hardly reported."""
        self.floor = 0
        self._whole.settle(self.model.in_bins(point[None], self._all)[0])
        found = self.at(point[None])
        smaller = np.cumsum(found.counts[0]) < found.counts.sum() / 2
        hidden = np.flatnonzero((found.by_size[0] < _VISIBLE) & smaller)
        self.floor = int(hidden.max(initial=-1)) + 1

    def at(self, points: Floats, resampled: bool = False) -> Recovered:
        """With `resampled`, each point gets its own Bayesian bootstrap of the claims."""
        parts = [
            self._at(points[at : at + _BATCH], resampled) for at in range(0, len(points), _BATCH)
        ]
        return Recovered(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def losses(self, by_size: Floats) -> Empirical:
        """The free severity distribution: each claim stands for all the accidents of its size."""
        weights = 1 / np.maximum(by_size, _VISIBLE)
        return free_distribution(
            self.data.amounts, weights[bin_of(self.table.edges, self.data.amounts)]
        )

    def tables(self, point: Floats) -> tuple[Floats, Floats]:
        """(groups, bins): the expected claims and accidents, without the repeated amounts."""
        reporting = self.model.in_bins(point[None], self._all)
        fitted = self._whole.fit(reporting, steps=10)
        seen = np.maximum((fitted.losses * reporting).sum(axis=2, keepdims=True), 1e-12)
        accidents = fitted.losses / seen * self.table.counts.sum(axis=1, keepdims=True)
        return self.by_group(fitted.claims[0]), self.by_group(accidents[0])

    def by_group(self, table: Floats) -> Floats:
        return add_up(table.T, self.table.group, len(self.classes)).T[: len(self.data.labels)]

    def _prepare(
        self, scenario: Scenario, by_size: Floats, accidents: float, share: float, log_factor: float
    ) -> None:
        self._start_fits(by_size, Priors())
        losses = self.losses(by_size)
        periods = 12 if scenario.continuous else scenario.model.periods
        rate = min(accidents / self.data.exposure.sum(), 0.95 * periods)
        frequency = frequency_for(rate, periods, None)
        driver = scenario.replace(
            losses=losses, frequency=frequency, periods=periods, gamma_shape=None
        )
        acting = driver.replace(
            periods=min(periods, max(4, math.ceil(2 * rate))),
            base_premium=driver.scale.base_premium * np.exp(log_factor),
        )
        self.mix = mix = Cohorts(acting).fitted(self.data, self.classes, share)
        self.model = Reporting(
            driver, self.table, self.classes, mix.in_class, mix.log_odds, self.data.only_claims
        )

    def _start_fits(self, by_size: Floats, priors: Priors) -> None:
        table = self.table
        by_bin = table.counts.sum(axis=0) / np.maximum(by_size, _VISIBLE)
        self._evidence = LogLinear(
            table.counts[self._used], table.edges, by_bin, self._ranks[self._used], priors
        )
        self._whole = LogLinear(table.counts, table.edges, by_bin, self._ranks, priors)

    def _settle(self, point: Floats) -> float:
        fitted = self._evidence.settle(self.model.in_bins(point[None], self._used)[0])
        if point is not NO_HUNGER:
            self.dispersion = dispersion(self.table.counts[self._used], fitted.claims[0])
        return float(fitted.deviance[0])

    def _explore(self, enough: float, rounds: int) -> Sample:
        def deviance(points: Floats) -> Floats:
            tables = (
                self.model.in_bins(x, self._used) for x in np.split(points, len(points) // _BATCH)
            )
            return (
                np.concatenate([self._evidence.fit(x).deviance for x in tables]) / self.dispersion
            )

        return explore(deviance, len(NO_HUNGER), enough, rounds, self._rng)

    def _at(self, points: Floats, resampled: bool) -> Recovered:
        table, repeats, groups = self.table, self.table.repeats, len(self.classes)
        rows, bins = table.counts.shape

        def drawn(counts: Floats) -> Floats:
            counts = np.broadcast_to(counts, (len(points), *counts.shape))
            return self._rng.gamma(counts) if resampled else counts

        counts, repeated, claims = (
            drawn(table.counts),
            drawn(repeats.times),
            drawn(self.data.claims),
        )
        reporting = self.model.in_bins(points, self._all)
        fitted = self._whole.fit(reporting, counts, steps=4)
        # A row without claims gets a trace of one, so that it has a reporting probability too.
        seen = np.maximum((fitted.losses * reporting).sum(axis=2), 1e-12)
        accidents = fitted.losses * ((counts.sum(axis=2) + 1e-9) / seen)[..., None]
        reported = accidents * reporting
        cells = repeats.row * bins + bin_of(table.edges, repeats.amount)
        if len(cells):
            chance = np.maximum(
                self.model.at_amounts(points, repeats.row, repeats.amount), _VISIBLE
            )
            accidents += add_up(repeated / chance, cells, rows * bins).reshape(accidents.shape)
            extra = add_up(repeated, cells, rows * bins).reshape(accidents.shape)
            reported, counts = reported + extra, counts + extra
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
        everyone = add_up(
            in_rows * self.model.reporting_all(points, self._all), table.group, groups
        )
        # Claims of unknown size are reported as often as those of known size in their class.
        total = claims / shares[:, : claims.shape[1]]
        reporting_all = (total * (everyone / in_groups)[:, : claims.shape[1]]).sum(
            axis=1
        ) / total.sum(axis=1)
        return Recovered(
            shares,
            total.sum(axis=1),
            claims.sum(axis=1),
            reporting_all,
            counts.sum(axis=1),
            by_size,
        )
