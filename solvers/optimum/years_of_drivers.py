"""A year of many optimal drivers in continuous time: its transitions and its amounts.

A portfolio needs no barrier on a fine grid, so its drivers are solved on as few steps as their
frequency and interest call for. The distribution of the year's claims is then propagated with each
step's mean probability of a report, which is exact for a barrier that changes linearly, even across
a point mass. That is done with two step lengths, and Richardson extrapolation removes the error of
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

_MAX_BATCH_ENTRIES = 2_000_000  # entries in a batch's largest array


class Years(NamedTuple):
    """A year from each class: the distribution of tallies, and three (drivers, classes) sums."""

    distribution: Floats  # (drivers, classes, tallies)
    reported: Floats
    held: Floats
    retained: Floats  # of reported losses, up to the deductible


def optimal_years(model: Model, drivers: Drivers) -> Iterator[tuple[Drivers, Years]]:
    """The years of optimal drivers, in batches."""
    steps = _steps(model, drivers)
    for count in np.unique(steps).tolist():
        same_steps = np.flatnonzero(steps == count)
        num_groups = int(model.within.sorts.max() + 1)
        size = max(
            _MAX_BATCH_ENTRIES
            // max(2 * count * len(model.kinds) * num_groups, model.within.outcomes.size),
            1,
        )
        for first in range(0, len(same_steps), size):
            batch = drivers[same_steps[first : first + size]]
            yield batch, _years(model, batch, count)


def nearby_transitions(model: Model, drivers: Drivers) -> Floats:
    """The tally distributions of a few drivers, on one grid so that differences are smooth."""
    return _years(model, drivers, 4 * int(_steps(model, drivers).max())).distribution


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
    distribution, *sums = (np.clip(a + (a - b) / 3, a / 2, 2 * a) for a, b in pairs)
    groups = bellman.groups
    return Years(
        groups.by_class(distribution), *(each[:, groups.representative_of] for each in sums)
    )


def _with_midpoints(bellman: ContinuousTimeBellman, path: Floats) -> Floats:
    """Insert midpoints by cubic Hermite interpolation, which has the same order as the steps."""
    finer = np.repeat(path, 2, axis=0)[:-1]
    derivatives = bellman.derivative(path)
    finer[1::2] = (path[:-1] + path[1:]) / 2 + (derivatives[1:] - derivatives[:-1]) / (
        8 * bellman.intervals
    )
    return finer


def _at_points(bellman: ContinuousTimeBellman, path: Floats) -> list[Floats]:
    """By kind, (3, points, drivers, groups): barriers, P(L > barrier) and E[min(L, barrier)]."""
    found = []
    for kind, gap in zip(bellman.model.kinds, bellman.gaps(path), strict=True):
        always_report = kind.compulsory | (gap < -1e-14 * path)
        barriers = np.where(always_report, 0.0, bellman.groups.deductible + np.maximum(gap, 0))
        report, held = kind.severity.split(barriers)
        found.append(np.array([barriers, report, held + barriers * report]))
    return found


def _forward(
    bellman: ContinuousTimeBellman, by_kind: list[Floats], stride: int
) -> tuple[Floats, ...]:
    """Propagate the distribution of tallies through the year.

    Returns that distribution (tallies, drivers, representatives) and the three sums of `Years`
    (drivers, representatives).
    """
    model = bellman.model
    groups = bellman.groups
    pairs = zip(model.kinds, by_kind, strict=True)
    means = np.array(
        [_over_steps(kind.severity, groups.deductible, x[:, ::stride]) for kind, x in pairs]
    )
    amounts = np.tensordot(model.shares, means, 1)  # (3, steps, drivers, groups)
    distributions = groups.tally_distributions(means[:, 0].swapaxes(0, 1), 1e-12)
    sums = 0.0
    distribution = next(distributions)
    for step, after in enumerate(distributions):
        here = amounts[:, step][..., groups.by_tally]  # (3, drivers, tallies, representatives)
        sums = sums + np.einsum("tdc,adtc->adc", distribution + after, here)
        distribution = after
    return distribution, *(bellman.rate * sums / (2 * means.shape[2]))


def _over_steps(severity: LossLaw, deductible: Floats, at_points: Floats) -> Floats:
    """(3, steps, ...): each step's mean P(report), and the amounts held and retained."""
    barriers, report, limited = (at_points[:, 1:] + at_points[:, :-1]) / 2
    barrier_change, _, limited_change = np.diff(at_points, axis=1)
    moving = np.abs(barrier_change) > 1e-6 * barriers
    # The derivative of E[min(L, b)] is P(L > b). The clip keeps its mean between its end values.
    ends = np.sort([at_points[1, 1:], at_points[1, :-1]], axis=0)
    report = np.clip(np.divide(limited_change, barrier_change, out=report, where=moving), *ends)
    held = np.maximum(limited - barriers * report, 0)
    # Below the deductible a report saves nothing.
    retained_below = limited_mean(severity, deductible) - held
    return np.array(
        [
            report,
            held,
            np.where(barriers < deductible, retained_below, weighted(report, deductible)),
        ]
    )
