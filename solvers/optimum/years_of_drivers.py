"""A year of many optimal drivers in continuous time: its transitions and its amounts.

A portfolio needs no barrier on a fine grid, so its drivers are solved on as few steps as their
frequency and interest call for. The distribution of the year's claims is then propagated with each
step's mean probability of a report, which is exact for a barrier that moves evenly, even across a
point mass. That is done with two step lengths, and Richardson extrapolation removes the error of
order 2. The result agrees with the fine grid's to about seven digits, or five with point masses.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints, weighted
from bm_env.losses.distribution import LossLaw
from bm_env.model.states import Model
from solvers.core.behaviour import limited_mean
from solvers.core.drivers import Drivers
from solvers.core.stepping import force_of_interest
from solvers.optimum.continuous_time import ContinuousTimeBellman
from solvers.optimum.policy_iteration import fixed_point

_CELLS = 2_000_000  # in a batch's largest array


class Years(NamedTuple):
    """A year from each class: the distribution of tallies, and three (drivers, classes) sums."""

    law: Floats  # (drivers, classes, tallies)
    reported: Floats
    held: Floats
    retained: Floats  # of reported losses, up to the deductible


def optimal_years(model: Model, drivers: Drivers) -> Iterator[tuple[Drivers, Years]]:
    """The years of optimal drivers, in batches."""
    steps = _steps(model, drivers)
    for count in np.unique(steps).tolist():
        alike = np.flatnonzero(steps == count)
        sorts = int(model.within.sorts.max() + 1)
        size = max(
            _CELLS // max(2 * count * len(model.kinds) * sorts, model.within.outcomes.size), 1
        )
        for first in range(0, len(alike), size):
            batch = drivers[alike[first : first + size]]
            yield batch, _years(model, batch, count)


def nearby_transitions(model: Model, drivers: Drivers) -> Floats:
    """`Years.law` of a few drivers, all by the same steps, so that differences are smooth."""
    return _years(model, drivers, 4 * int(_steps(model, drivers).max())).law


def _steps(model: Model, drivers: Drivers) -> Ints:
    wanted = np.maximum(16 * (drivers.frequency + force_of_interest(drivers.discount)), 4)
    if any(len(kind.severity.point_masses) for kind in model.kinds):
        wanted *= 4  # their kinks cost Runge-Kutta two orders of accuracy
    return 2 ** np.ceil(np.log2(wanted)).astype(int)


def _years(model: Model, drivers: Drivers, steps: int) -> Years:
    values = model.scenario.scale.premiums / (1 - drivers.discount[:, None])
    for intervals, change in ((max(steps // 8, 1), 1e-4), (steps, 1e-9)):
        bellman = ContinuousTimeBellman(model, intervals, 1, drivers)
        tolerance = change / (1 - drivers.discount.max())
        backup = fixed_point(bellman, values, tolerance).backup
        values = backup.values
    by_kind = _at_points(bellman, _with_midpoints(bellman, backup.by_state[0]))
    fine, coarse = (_forward(bellman, by_kind, stride) for stride in (1, 2))
    # Where the two differ widely, as for probabilities of 1e-20, extrapolation only adds noise.
    pairs = zip(fine, coarse, strict=True)
    law, *sums = (np.clip(a + (a - b) / 3, a / 2, 2 * a) for a, b in pairs)
    sorts = bellman.sorts
    return Years(sorts.by_class(law), *(each[:, sorts.stands_for] for each in sums))


def _with_midpoints(bellman: ContinuousTimeBellman, path: Floats) -> Floats:
    """By Hermite's cubic, which is of the same order as the steps."""
    finer = np.repeat(path, 2, axis=0)[:-1]
    falls = bellman.slope(path)
    finer[1::2] = (path[:-1] + path[1:]) / 2 + (falls[1:] - falls[:-1]) / (8 * bellman.intervals)
    return finer


def _at_points(bellman: ContinuousTimeBellman, path: Floats) -> list[Floats]:
    """By kind, (3, points, drivers, sorts): barriers, P(L > barrier) and E[min(L, barrier)]."""
    found = []
    for kind, gap in zip(bellman.model.kinds, bellman.gaps(path), strict=True):
        always = kind.compulsory | (gap < -1e-14 * path)
        barriers = np.where(always, 0.0, bellman.sorts.deductible + np.maximum(gap, 0))
        report, held = kind.severity.split(barriers)
        found.append(np.array([barriers, report, held + barriers * report]))
    return found


def _forward(
    bellman: ContinuousTimeBellman, by_kind: list[Floats], stride: int
) -> tuple[Floats, ...]:
    """The distribution (tallies, drivers, followed), and the three sums (drivers, followed)."""
    model = bellman.model
    sorts = bellman.sorts
    pairs = zip(model.kinds, by_kind, strict=True)
    means = np.array(
        [_over_steps(kind.severity, sorts.deductible, x[:, ::stride]) for kind, x in pairs]
    )
    amounts = np.tensordot(model.shares, means, 1)  # (3, steps, drivers, sorts)
    laws = sorts.laws(means[:, 0].swapaxes(0, 1), 1e-12)
    sums = 0.0
    law = next(laws)
    for step, after in enumerate(laws):
        here = amounts[:, step][..., sorts.by_tally]  # (3, drivers, tallies, followed)
        sums = sums + np.einsum("tdc,adtc->adc", law + after, here)
        law = after
    return law, *(bellman.rate * sums / (2 * means.shape[2]))


def _over_steps(law: LossLaw, deductible: Floats, at_points: Floats) -> Floats:
    """(3, steps, ...): each step's mean P(report), and the amounts held and retained."""
    barriers, report, limited = (at_points[:, 1:] + at_points[:, :-1]) / 2
    moved, _, risen = np.diff(at_points, axis=1)
    moving = np.abs(moved) > 1e-6 * barriers
    # The derivative of E[min(L, b)] is P(L > b). The clip keeps its mean between its end values.
    ends = np.sort([at_points[1, 1:], at_points[1, :-1]], axis=0)
    report = np.clip(np.divide(risen, moved, out=report, where=moving), *ends)
    held = np.maximum(limited - barriers * report, 0)
    free = limited_mean(law, deductible) - held  # below the deductible a report saves nothing
    return np.array(
        [report, held, np.where(barriers < deductible, free, weighted(report, deductible))]
    )
