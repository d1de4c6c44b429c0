"""Finds out what a black-box policy does, by asking it about many losses in every state.

Each state is probed on a grid. Where neighbouring answers differ, the interval is bisected: a
switch is located to ten digits, and a smooth change is refined until it is flat. An empirical
distribution is probed at every amount. Only a change that reverses between two neighbouring probes
can be missed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.losses.distribution import LossLaw
from bm_env.policy.observation import LOSS_TOP, Observer
from solvers.core.behaviour import Cells

Ask = Callable[[Observations], Floats]
Answers = Callable[[Ints, Floats], Floats]  # from states and losses

_PROBES = 1_000_000  # the number of probes on the grid, over all states
_MAX_ENTRIES = 1 << 21  # entries of the observations in one call


@dataclass(frozen=True)
class Probed:
    """The cells of one kind, with the lowest and highest probability of a report in each."""

    cells: Cells
    lowest: Floats
    highest: Floats
    barriers: Floats


def probabilities(ask: Ask, observer: Observer, states: Ints, kind: int, losses: Floats) -> Floats:
    """The policy's probability of reporting each of these accidents."""
    answers = np.empty(len(states))
    size = min(max(_MAX_ENTRIES // observer.size, 1), 1 << 15)
    for start in range(0, len(states), size):
        rows = slice(start, start + size)
        count = len(states[rows])
        answers[rows] = ask(observer.of_states(states[rows], np.arange(count), kind, losses[rows]))
    return answers


def _grid(severity: LossLaw, unit: float, size: int, max_point_masses: int) -> Floats:
    """The losses to probe: evenly spaced in probability and in the observation's loss entry.

    A few more reach out to the end of that entry's range.
    """
    tails = np.concatenate([np.linspace(1, 0, size // 3)[1:-1], 10.0 ** -np.arange(3, 16, 3)])
    even = np.concatenate([np.linspace(0, 7, size // 2)[1:], np.geomspace(7, LOSS_TOP, size // 8)])
    points = [severity.exceeded(tails), unit * np.expm1(even), [1e-12 * unit]]
    if len(severity.point_masses) <= max_point_masses:
        points.append(severity.point_masses)
    grid = np.unique(np.concatenate(points))
    return grid[(grid > 0) & np.isfinite(grid)]


class _LossRanges(NamedTuple):
    """Intervals (low, high] of losses in a state, with the policy's answer at either end."""

    state: Ints
    low: Floats
    high: Floats
    left: Floats
    right: Floats

    def only(self, chosen: Flags | Ints) -> "_LossRanges":
        return _LossRanges(*(column[chosen] for column in self))


def _concatenated(parts: Sequence[_LossRanges]) -> _LossRanges:
    return _LossRanges(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def probe(ask: Ask, observer: Observer, index: int, share: float = 1) -> Probed:
    """What the policy does with accidents of the kind at `index`, from a `share` of the probes."""
    model = observer.scenario.model
    severity = model.kinds[index].severity
    count = model.size
    if model.kinds[index].compulsory:
        zeros = np.zeros(count)
        ones = np.ones(count)
        return Probed(
            Cells(np.arange(count), zeros, np.full(count, np.inf), ones), ones, ones, zeros
        )

    def answers(states: Ints, losses: Floats) -> Floats:
        return probabilities(ask, observer, states, index, losses)

    probes = int(share * _PROBES)
    probes_per_state = probes // (count * len(model.kinds))
    grid = _grid(
        severity,
        observer.unit,
        int(np.clip(probes_per_state, 64, 2048)),
        max(2 * probes_per_state, 64),
    )
    tolerance = 1 / np.clip(probes_per_state, 64, 10_000) ** 2
    settled = []
    block = max(_PROBES // len(grid), 1)
    for first in range(0, count, block):
        states = np.arange(first, min(first + block, count))
        budget = 3 * probes + 40 * len(states)
        settled += _bisected(_on_grid(answers, states, grid), answers, severity, tolerance, budget)

    intervals = _concatenated(settled)
    state, low, high, left, right = _joined(
        intervals.only(np.lexsort((intervals.low, intervals.state)))
    )
    rising = (left < 0.5) & (right >= 0.5)
    if severity.discrete:
        left = np.where(_one_amount(severity, low, high), right, left)
    found = Cells(state, low, high, (left + right) / 2)
    barriers = _barriers(severity, found, rising, count)
    return Probed(found, np.minimum(left, right), np.maximum(left, right), barriers)


def _on_grid(answers: Answers, states: Ints, grid: Floats) -> _LossRanges:
    """Below the first probe and above the last, the policy is taken to answer as it does there."""
    table = answers(np.repeat(states, len(grid)), np.tile(grid, len(states)))
    table = table.reshape(len(states), len(grid))
    intervals = _LossRanges(
        state=np.repeat(states, len(grid) + 1),
        low=np.tile(np.append(0, grid), len(states)),
        high=np.tile(np.append(grid, np.inf), len(states)),
        left=np.column_stack([table[:, 0], table]).ravel(),
        right=np.column_stack([table, table[:, -1]]).ravel(),
    )
    return _joined(intervals)


def _bisected(
    intervals: _LossRanges, answers: Answers, severity: LossLaw, tolerance: float, budget: int
) -> list[_LossRanges]:
    """Bisect each interval with a jump, or whose change times its mass exceeds `tolerance`.

    `budget` limits the number of further probes.
    """
    settled = []
    while len(intervals.state):
        jump = np.abs(intervals.right - intervals.left)
        mass = severity.survival(intervals.low) - severity.survival(intervals.high)
        split = ((jump > 0.1) | (jump * mass > tolerance)) & (
            intervals.high - intervals.low > 1e-10 * intervals.high
        )
        if severity.discrete:
            split &= (jump > 0.1) | ~_one_amount(severity, intervals.low, intervals.high)
        budget -= int(split.sum())
        if budget <= 0:
            split[:] = False
        settled.append(intervals.only(~split))
        wide = intervals.only(split)
        middle = np.sqrt(wide.low) * np.sqrt(wide.high)
        answer = answers(wide.state, middle)
        intervals = _concatenated(
            [wide._replace(high=middle, right=answer), wide._replace(low=middle, left=answer)]
        )
    return settled


def _one_amount(severity: LossLaw, low: Floats, high: Floats) -> Flags:
    """Whether the cell holds no amount but perhaps its upper end, which was probed."""
    return severity.point_masses.searchsorted(low, "right") >= severity.point_masses.searchsorted(
        high
    )


def _joined(intervals: _LossRanges) -> _LossRanges:
    """Join runs of intervals over which the answer does not change."""
    is_flat = intervals.left == intervals.right
    goes_on = is_flat[1:] & is_flat[:-1] & (intervals.left[1:] == intervals.left[:-1])
    goes_on &= intervals.state[1:] == intervals.state[:-1]
    starts_a_run = np.append(True, ~goes_on)
    ends_a_run = np.append(~goes_on, True)
    return intervals.only(starts_a_run)._replace(high=intervals.high[ends_a_run])


def _barriers(severity: LossLaw, cells: Cells, rising: Flags, count: int) -> Floats:
    """By state, the threshold that reports as often as the policy.

    If several do, it is the one at which the policy switches.
    """
    tails = severity.survival(np.array([cells.low, cells.high]))
    report = np.bincount(cells.state, cells.probability * (tails[0] - tails[1]), count).clip(0, 1)
    barriers = severity.exceeded(np.minimum(report * (1 + 1e-12), 1))
    barriers[report == 0] = np.inf
    barriers[report >= severity.survival(np.zeros(1)) - 1e-15] = 0
    shares = report[cells.state]
    fits = rising & (tails[0] >= shares * (1 - 1e-9)) & (tails[1] <= shares * (1 + 1e-9))
    fits &= cells.high - cells.low <= 1e-9 * cells.high
    states, firsts = np.unique(cells.state[fits], return_index=True)
    barriers[states] = cells.low[fits][firsts]
    return barriers
