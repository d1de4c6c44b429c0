"""What a policy does with an accident, integrated over the severity distribution.

Let p(L) be the probability that the policy reports a loss L in some state, and D the deductible. A
solver needs only these expectations:

    report = E[p]      held = E[(1 - p) L]      claimed = E[p L]      retained = E[p min(L, D)]

For a barrier these are closed forms. Any other policy is a step function on cells of L, and they
are exact sums over those.
"""

from dataclasses import dataclass, replace

import numpy as np

from bm_env.arrays import Floats, Ints, log_difference, weighted
from bm_env.losses.distribution import LossLaw
from bm_env.model.states import Model


@dataclass(frozen=True)
class Cells:
    """For one kind: in `state`, losses in (low, high] are reported with this probability."""

    state: Ints
    low: Floats
    high: Floats
    probability: Floats


@dataclass(frozen=True, eq=False)
class Behaviour:
    """A policy's expectations for one accident, as (..., states, kinds). Leading axes are drivers.

    A `steady` behaviour has one row for each class instead, which applies in every period and year.
    In continuous time a state's row is the mean over the step of the grid that starts there.
    """

    model: Model
    accident_probability: Floats  # (..., rows): in a step; in continuous time, the frequency
    no_accident_probability: Floats  # (..., rows): of no accident in a step
    steady: bool
    barriers: Floats
    report: Floats  # P(reported)
    hold: Floats  # P(held), which keeps its digits where `report` is nearly 1
    held: Floats  # E[L; held]
    claimed: Floats  # E[L; reported]
    retained: Floats  # E[min(L, deductible); reported]
    cells: tuple[Cells, ...] | None = None  # None if the policy is a threshold
    saw_driver: bool = False  # whether the policy was shown a frequency or a loss factor

    @property
    def no_report(self) -> Floats:
        """(..., rows): P(no report) in a step or, in continuous time, for an accident."""
        held = self.hold @ self.model.shares
        return (
            held
            if self.model.scenario.continuous
            else self.no_accident_probability + self.accident_probability * held
        )

    def at_frequency(self, frequency: Floats | float) -> "Behaviour":
        """The same decisions at another frequency, or at one frequency for each leading entry."""
        rate = np.broadcast_to(np.asarray(frequency)[..., None], self.report.shape[:-1])
        if self.model.scenario.continuous:
            return replace(self, accident_probability=rate)
        in_step = rate / self.model.periods
        return replace(
            self, accident_probability=-np.expm1(-in_step), no_accident_probability=np.exp(-in_step)
        )


def _accidents(model: Model, rows: int) -> tuple[Floats, Floats]:
    """`accident_probability` and `no_accident_probability` of the scenario's own driver."""
    scenario = model.scenario
    accident_probability = (
        np.full(rows, scenario.accidents.rate)
        if scenario.continuous
        else model.accident_probability[:rows]
    )
    return accident_probability, model.no_accident_probability[:rows]


def of_barriers(model: Model, barriers: Floats) -> Behaviour:
    """The behaviour of barriers by state or by class."""
    rows = barriers.shape[-2]
    if rows < model.size and model.periods == 1:
        barriers = barriers[..., model.class_index[: model.size], :]
        rows = model.size
    steady = rows < model.size
    barriers = np.where(model.compulsory, 0.0, barriers)
    varies_in_time = model.scenario.continuous and not steady
    kept: Ints | slice = slice(rows)
    if varies_in_time:  # equivalent positions are computed only once
        by_layer = barriers.T.reshape(len(model.kinds), len(model.layers), -1)
        first, group_of = model.within.distinct(by_layer)
        kept = (model.starts[:-1, None] + first).ravel()
    deductible = model.deductible[kept]
    parts = []
    for index, kind in enumerate(model.kinds):
        severity = kind.severity
        barrier = barriers[..., kept, index]
        if varies_in_time:
            report, held, claimed = _over_steps(
                severity, barrier.reshape(-1, model.periods, len(first))
            )
        else:
            report, held, claimed = _at_barriers(severity, barrier)
        hold = 1 - report
        rarely_held = report > 1 - 1e-6
        if not model.scenario.continuous:
            hold[rarely_held] = -np.expm1(severity.log_survival(barrier[rarely_held]))
        # Below the deductible the driver pays the same either way.
        retained_below = (
            limited_mean(severity, model.scenario.scale.deductibles)[model.class_index[kept]] - held
        )
        retained = np.where(barrier < deductible, retained_below, deductible * report)
        parts.append((report, hold, held, claimed, retained))
    by_kind = np.array(parts)  # (kinds, 5, ..., rows)
    if varies_in_time:
        by_kind = by_kind.reshape(-1, len(first)).take(group_of, axis=1).reshape(-1, 5, rows)
    report, hold, held, claimed, retained = np.moveaxis(by_kind, 0, -1)
    accident_probability, no_accident_probability = _accidents(model, rows)
    return Behaviour(
        model,
        accident_probability,
        no_accident_probability,
        steady,
        barriers,
        report,
        hold,
        held,
        claimed,
        retained,
    )


def for_every_state(behaviour: Behaviour) -> Behaviour:
    """The same behaviour in whole periods, with a row for each state even if it is `steady`."""
    model = behaviour.model
    if not behaviour.steady:
        return behaviour
    rows = model.class_index[: model.size]
    names = "barriers", "report", "hold", "held", "claimed", "retained"
    by_state = (getattr(behaviour, name)[rows] for name in names)
    return Behaviour(model, *_accidents(model, model.size), False, *by_state)


def cells_of(behaviour: Behaviour) -> tuple[Cells, ...]:
    """The cells of each kind. A barrier makes two: the losses up to it, and those above it."""
    if behaviour.cells is not None:
        return behaviour.cells
    by_kind = []
    for barriers in behaviour.barriers.T:
        low = np.column_stack([np.zeros_like(barriers), barriers]).ravel()
        high = np.column_stack([barriers, np.full_like(barriers, np.inf)]).ravel()
        used = np.flatnonzero(low < high)
        state, is_above = np.divmod(used, 2)
        by_kind.append(Cells(state, low[used], high[used], is_above.astype(float)))
    return tuple(by_kind)


def _at_barriers(severity: LossLaw, barriers: Floats) -> tuple[Floats, Floats, Floats]:
    """P(L > barrier), and the parts of the mean loss below and above it."""
    report, held = severity.split(barriers)
    mean = severity.expectation()
    if mean == np.inf:
        return report, held, np.where(report > 0, np.inf, 0.0)
    claimed = np.where(report > 0, mean - held, 0.0)
    in_far_tail = (claimed < 1e-4 * mean) & (report > 0)
    if in_far_tail.any():
        claimed[in_far_tail] = severity.tail_mean(barriers[in_far_tail])
    return report, held, claimed


def limited_mean(severity: LossLaw, amount: Floats) -> Floats:
    """E[min(L, amount)]."""
    return severity.partial_mean(amount) + weighted(severity.survival(amount), amount)


def _over_steps(severity: LossLaw, by_time: Floats) -> tuple[Floats, Floats, Floats]:
    """`_at_barriers`, averaged over each step of the grid. A barrier changes linearly in a step.

    A barrier may cross a point mass within a step, so its value at the midpoint is not enough.
    `by_time` is (years, grid, positions), and the results are flat.
    """
    a_step_later = np.concatenate([by_time[:, 1:], by_time[:, -1:]], axis=1)
    start, end = by_time.ravel(), a_step_later.ravel()
    middle = (start + end) / 2
    report, held, claimed = _at_barriers(severity, middle)
    with np.errstate(invalid="ignore"):
        moving = np.flatnonzero((np.abs(end - start) > 1e-6 * middle) & np.isfinite(middle))
    mean = _mean_survival(severity, np.minimum(start, end)[moving], np.maximum(start, end)[moving])
    # The losses that change sides lie on the barrier's path, so they are about as large as it.
    now_held = middle[moving] * (report[moving] - mean)
    report[moving] = mean
    held[moving] += now_held
    claimed[moving] -= now_held
    return report, held, claimed


def _mean_survival(severity: LossLaw, low: Floats, high: Floats) -> Floats:
    """The mean of P(L > x) over low < x < high, integrated by parts."""
    highest, lowest = severity.survival(low), severity.survival(high)
    area = severity.mean_between(low, high) + high * lowest - low * highest
    return np.clip(area / (high - low), lowest, highest)  # clip any rounding error


def of_cells(model: Model, cells: tuple[Cells, ...], barriers: Floats) -> Behaviour:
    parts = []
    for kind, each in zip(model.kinds, cells, strict=True):
        severity = kind.severity
        deductible = model.deductible[each.state]
        mass = np.exp(log_difference(*severity.log_survival(np.array([each.low, each.high]))))
        amount = severity.mean_between(each.low, each.high)
        below = severity.mean_between(*np.minimum([each.low, each.high], deductible))
        tails = severity.survival(np.maximum([each.low, each.high], deductible))
        terms = (
            each.probability * mass,
            (1 - each.probability) * mass,
            weighted(1 - each.probability, amount),
            weighted(each.probability, amount),
            each.probability * (below + deductible * (tails[0] - tails[1])),
        )
        sums = np.array([np.bincount(each.state, term, model.size) for term in terms])
        sums[1] -= np.expm1(severity.log_survival(np.zeros(1)))  # a loss of 0 is in no cell
        parts.append(sums)
    report, hold, held, claimed, retained = np.transpose(parts, (1, 2, 0))
    accident_probability, no_accident_probability = _accidents(model, model.size)
    return Behaviour(
        model,
        accident_probability,
        no_accident_probability,
        False,
        barriers,
        report,
        hold,
        held,
        claimed,
        retained,
        cells,
    )
