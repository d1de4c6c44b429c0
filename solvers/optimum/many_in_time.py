"""The year of many optimal drivers in continuous time, side by side.

A portfolio needs only each driver's yearly moves and books, and no barrier on a fine grid. So W is
integrated in a few Runge-Kutta steps, as many as the driver's frequency and interest call for. The
law of the year's claims then moves forward under each step's mean chance of a report, which is
exact for a barrier that moves evenly, even across an atom. That is done with two lengths of step,
and Richardson's extrapolation removes the error of order 2. The result agrees with the fine grid's
to about seven digits, and to about five on an empirical law.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints, weighted
from bm_env.errors import InputError
from bm_env.losses.empirical import Empirical
from bm_env.losses.law import LossLaw
from bm_env.model.states import Model
from solvers.core.behaviour import limited_mean
from solvers.core.errors import ConvergenceError
from solvers.core.linear import Linear
from solvers.core.stepping import runge_kutta
from solvers.core.tallies import Tallies, poisson
from solvers.optimum.in_time import InTime

_CELLS = 2_000_000  # in a batch's largest array
_NEWTON_STEPS = 50


class Years(NamedTuple):
    """From each class. The rest are sums over the year's accidents, (drivers, classes)."""

    law: Floats  # (drivers, classes, tallies)
    reported: Floats
    held: Floats
    retained: Floats  # of reported losses, up to the deductible


def optimal_years(
    model: Model, frequency: Floats, discount: Floats
) -> Iterator[tuple[Ints, Years]]:
    """In batches, each with the indices of its drivers."""
    force, steps = -np.log(discount), _steps(model, frequency, discount)
    for count in np.unique(steps).tolist():
        alike = np.flatnonzero(steps == count)
        each = max(
            2 * count * len(model.kinds) * int(model.within.sorts.max() + 1),
            model.within.outcomes.size,
        )
        size = max(_CELLS // each, 1)
        for first in range(0, len(alike), size):
            rows = alike[first : first + size]
            yield rows, _Batch(InTime(model, frequency[rows, None], force[rows, None])).years(count)


def nearby_laws(model: Model, frequency: Floats, discount: Floats) -> Floats:
    """`Years.law` of a few drivers, all by the same steps, so that differences are smooth."""
    steps = int(_steps(model, frequency, discount).max())
    return (
        _Batch(InTime(model, frequency[:, None], -np.log(discount)[:, None])).years(4 * steps).law
    )


def _steps(model: Model, frequency: Floats, discount: Floats) -> Ints:
    if not discount.all():
        raise InputError('discount = 0 is not supported with periods = "continuous". Raise it.')
    wanted = np.maximum(16 * (frequency - np.log(discount)), 4)
    if any(isinstance(kind.law, Empirical) for kind in model.kinds):
        wanted *= 4  # its kinks cost the rule two orders
    return 2 ** np.ceil(np.log2(wanted)).astype(int)


class _Batch:
    def __init__(self, flow: InTime) -> None:
        self.flow, self.model = flow, flow.model
        within, classes = self.model.within, len(self.model.scenario.scale)
        self.rate, self.discount = np.asarray(flow.rate), np.exp(-np.asarray(flow.force))
        self.tallies = Tallies.in_time(within, float(self.rate.max()))
        # Only one class of each sort is followed.
        _, followed, self.stands_for = np.unique(flow.sort_of[:classes], True, True)
        positions = within.position(followed, np.arange(self.tallies.count)[:, None])
        self.sorts = flow.sort_of[positions]  # (tallies, followed)

    def years(self, steps: int) -> Years:
        values = self.model.scenario.scale.premiums / (1 - self.discount)
        values, _ = self._solve(values, max(steps // 8, 1), 1e-4)
        _, path = self._solve(values, steps, 1e-9)
        by_kind = self._at_points(self._with_midpoints(*path))
        fine, coarse = (self._forward(by_kind, stride) for stride in (1, 2))
        # Where the two differ widely, as for chances of 1e-20, extrapolating would only add noise.
        pairs = zip(fine, coarse, strict=True)
        law, *sums = (np.clip(a + (a - b) / 3, a / 2, 2 * a) for a, b in pairs)
        return Years(self._by_class(law), *(each[:, self.stands_for] for each in sums))

    def _solve(
        self, values: Floats, steps: int, enough: float
    ) -> tuple[Floats, tuple[Floats, Floats]]:
        """Newton's method. It gives the values, and W and its slope at each point of the year."""
        flow, scale = self.flow, self.model.scenario.scale
        linear = Linear(self.model.within.outcomes)
        for _ in range(_NEWTON_STEPS):
            path, slopes, reports = [values[:, flow.renewal]], [], 0.0
            for point in range(steps + 1):
                responses = flow.respond(path[-1])
                slopes.append(flow.slope(path[-1], responses))
                share = 0.5 / steps if point in (0, steps) else 1 / steps
                reports = reports + share * np.array([report for _, report, _ in responses])
                if point < steps:
                    path.append(runge_kutta(flow.slope, path[-1], 1 / steps, 1, slopes[-1]))
            change = scale.premiums + path[-1][:, flow.sort_of[: len(scale)]] - values
            if np.all(np.abs(change).max(axis=1) <= enough * values.max(axis=1)):
                return values, (np.array(path[::-1]), -np.array(slopes[::-1]))
            # The fixed point does not depend on this law, so the year's mean reports will do.
            law = self._by_class(self._step(self._start(), np.asarray(reports), 1.0, 1e-5))
            values = values + linear.solve(law, change, self.discount)
        raise ConvergenceError("The values of some driver did not settle. Use whole periods.")

    def _with_midpoints(self, path: Floats, slopes: Floats) -> Floats:
        """By Hermite's cubic, which is of the same order as the steps."""
        steps = len(path) - 1
        finer = np.repeat(path, 2, axis=0)[:-1]
        finer[1::2] = (path[:-1] + path[1:]) / 2 + (slopes[:-1] - slopes[1:]) / (8 * steps)
        return finer

    def _at_points(self, path: Floats) -> list[Floats]:
        """By kind, (3, points, drivers, sorts): barriers, P(L > barrier) and E[min(L, barrier)]."""
        found = []
        for kind, gap in zip(self.model.kinds, self.flow.gaps(path), strict=True):
            always = kind.compulsory | (gap < -1e-14 * path)
            barriers = np.where(always, 0.0, self.flow.deductible + np.maximum(gap, 0))
            report, held = kind.law.split(barriers)
            found.append(np.array([barriers, report, held + barriers * report]))
        return found

    def _forward(self, by_kind: list[Floats], stride: int) -> tuple[Floats, ...]:
        """The law (tallies, drivers, followed), and the three sums (drivers, followed)."""
        pairs = zip(self.model.kinds, by_kind, strict=True)
        means = np.array(
            [_over_steps(kind.law, self.flow.deductible, each[:, ::stride]) for kind, each in pairs]
        )
        amounts = np.tensordot(self.model.shares, means, 1)  # (3, steps, drivers, sorts)
        law, sums, steps = self._start(), 0.0, means.shape[2]
        for step in range(steps):
            before, law = law, self._step(law, means[:, 0, step], 1 / steps, 1e-12)
            here = amounts[:, step][..., self.sorts]  # (3, drivers, tallies, followed)
            sums = sums + np.einsum("tdc,adtc->adc", before + law, here)
        return law, *(self.rate * sums / (2 * steps))

    def _start(self) -> Floats:
        law = np.zeros((self.tallies.count, len(self.rate), self.sorts.shape[1]))
        law[0] = 1
        return law

    def _step(self, law: Floats, reports: Floats, time: float, cut: float) -> Floats:
        """`reports` is (kinds, drivers, sorts). Rarer drivers let some of the chances pass."""
        most = float(self.rate.max()) or 1.0
        flows = reports * self.model.shares[:, None, None] * (self.rate / most)
        flows = np.concatenate([flows, np.maximum(1 - flows.sum(axis=0, keepdims=True), 0)])
        by_tally = np.ascontiguousarray(flows[..., self.sorts].swapaxes(1, 2))
        return self.tallies.steps(law, by_tally, poisson(most * time, cut))

    def _by_class(self, law: Floats) -> Floats:
        every_tally = np.zeros((len(self.model.within.tallies), *law.shape[1:]))
        every_tally[: len(law)] = law / law.sum(axis=0)
        return np.moveaxis(every_tally, 0, -1)[:, self.stands_for]


def _over_steps(law: LossLaw, deductible: Floats, at_points: Floats) -> Floats:
    """(3, steps, ...): each step's mean chance of a report, and amounts held and retained."""
    barriers, report, limited = (at_points[:, 1:] + at_points[:, :-1]) / 2
    moved, _, risen = np.diff(at_points, axis=1)
    moving = np.abs(moved) > 1e-6 * barriers
    # The slope of E[min(L, b)] is P(L > b). Rounding may not take its mean past its ends.
    ends = np.sort([at_points[1, 1:], at_points[1, :-1]], axis=0)
    report = np.clip(np.divide(risen, moved, out=report, where=moving), *ends)
    held = np.maximum(limited - barriers * report, 0)
    free = limited_mean(law, deductible) - held  # below the deductible a report saves nothing
    return np.array(
        [report, held, np.where(barriers < deductible, free, weighted(report, deductible))]
    )
