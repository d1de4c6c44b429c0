"""Finds out what a black-box policy does, by asking it about many losses in every state.

Each state is probed on a grid. Where neighbouring answers differ, the gap is bisected: a switch is
located to ten digits, and a smooth change is refined until it is flat. An empirical distribution is
probed at every amount. Only a change that reverses between two neighbouring probes can be missed.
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

_PROBES = 1_000_000  # on the grid, over all states
_ENTRIES = 1 << 21  # of the observations in one call


@dataclass(frozen=True)
class Probed:
    """For one kind: cells with the least and the most that the policy may report in them."""

    cells: Cells
    least: Floats
    most: Floats
    barriers: Floats


def probabilities(ask: Ask, observer: Observer, states: Ints, kind: int, losses: Floats) -> Floats:
    """The policy's probability of reporting each of these accidents."""
    answers = np.empty(len(states))
    size = min(max(_ENTRIES // observer.size, 1), 1 << 15)
    for start in range(0, len(states), size):
        rows = slice(start, start + size)
        count = len(states[rows])
        answers[rows] = ask(observer.of_states(states[rows], np.arange(count), kind, losses[rows]))
    return answers


def _grid(law: LossLaw, unit: float, size: int, most_amounts: int) -> Floats:
    """Even in probability, even in the observation's loss entry, and thinly out to its end."""
    tails = np.concatenate([np.linspace(1, 0, size // 3)[1:-1], 10.0 ** -np.arange(3, 16, 3)])
    even = np.concatenate([np.linspace(0, 7, size // 2)[1:], np.geomspace(7, LOSS_TOP, size // 8)])
    points = [law.exceeded(tails), unit * np.expm1(even), [1e-12 * unit]]
    if len(law.point_masses) <= most_amounts:
        points.append(law.point_masses)
    grid = np.unique(np.concatenate(points))
    return grid[(grid > 0) & np.isfinite(grid)]


class _Gaps(NamedTuple):
    """Stretches (low, high] of losses in a state, with the policy's answer at either end."""

    state: Ints
    low: Floats
    high: Floats
    left: Floats
    right: Floats

    def only(self, chosen: Flags | Ints) -> "_Gaps":
        return _Gaps(*(column[chosen] for column in self))


def _all_of(parts: Sequence[_Gaps]) -> _Gaps:
    return _Gaps(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def probe(ask: Ask, observer: Observer, index: int, share: float = 1) -> Probed:
    """What the policy does with accidents of the kind at `index`, from a `share` of the probes."""
    model = observer.scenario.model
    law = model.kinds[index].severity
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
    each = probes // (count * len(model.kinds))
    grid = _grid(law, observer.unit, int(np.clip(each, 64, 2048)), max(2 * each, 64))
    flat = 1 / np.clip(each, 64, 10_000) ** 2
    settled = []
    block = max(_PROBES // len(grid), 1)
    for first in range(0, count, block):
        states = np.arange(first, min(first + block, count))
        budget = 3 * probes + 40 * len(states)
        settled += _narrowed(_on_grid(answers, states, grid), answers, law, flat, budget)

    gaps = _all_of(settled)
    state, low, high, left, right = _joined(gaps.only(np.lexsort((gaps.low, gaps.state))))
    rising = (left < 0.5) & (right >= 0.5)
    if law.discrete:
        left = np.where(_one_amount(law, low, high), right, left)
    found = Cells(state, low, high, (left + right) / 2)
    barriers = _barriers(law, found, rising, count)
    return Probed(found, np.minimum(left, right), np.maximum(left, right), barriers)


def _on_grid(answers: Answers, states: Ints, grid: Floats) -> _Gaps:
    """Below the first probe and above the last, the policy is taken to answer as it does there."""
    table = answers(np.repeat(states, len(grid)), np.tile(grid, len(states)))
    table = table.reshape(len(states), len(grid))
    gaps = _Gaps(
        state=np.repeat(states, len(grid) + 1),
        low=np.tile(np.append(0, grid), len(states)),
        high=np.tile(np.append(grid, np.inf), len(states)),
        left=np.column_stack([table[:, 0], table]).ravel(),
        right=np.column_stack([table, table[:, -1]]).ravel(),
    )
    return _joined(gaps)


def _narrowed(gaps: _Gaps, answers: Answers, law: LossLaw, flat: float, budget: int) -> list[_Gaps]:
    """Halve each gap that holds a switch, or a slope that weighs over `flat`, within a budget."""
    settled = []
    while len(gaps.state):
        jump = np.abs(gaps.right - gaps.left)
        mass = law.survival(gaps.low) - law.survival(gaps.high)
        split = ((jump > 0.1) | (jump * mass > flat)) & (gaps.high - gaps.low > 1e-10 * gaps.high)
        if law.discrete:
            split &= (jump > 0.1) | ~_one_amount(law, gaps.low, gaps.high)
        budget -= int(split.sum())
        if budget <= 0:
            split[:] = False
        settled.append(gaps.only(~split))
        wide = gaps.only(split)
        middle = np.sqrt(wide.low) * np.sqrt(wide.high)
        answer = answers(wide.state, middle)
        gaps = _all_of(
            [wide._replace(high=middle, right=answer), wide._replace(low=middle, left=answer)]
        )
    return settled


def _one_amount(law: LossLaw, low: Floats, high: Floats) -> Flags:
    """Whether the cell holds no amount but perhaps its upper end, which was probed."""
    return law.point_masses.searchsorted(low, "right") >= law.point_masses.searchsorted(high)


def _joined(gaps: _Gaps) -> _Gaps:
    """Join runs of gaps over which the answer does not change."""
    level = gaps.left == gaps.right
    goes_on = level[1:] & level[:-1] & (gaps.left[1:] == gaps.left[:-1])
    goes_on &= gaps.state[1:] == gaps.state[:-1]
    starts_a_run = np.append(True, ~goes_on)
    ends_a_run = np.append(~goes_on, True)
    return gaps.only(starts_a_run)._replace(high=gaps.high[ends_a_run])


def _barriers(law: LossLaw, cells: Cells, rising: Flags, count: int) -> Floats:
    """The threshold that reports as often; of several, the one where the policy switches."""
    tails = law.survival(np.array([cells.low, cells.high]))
    report = np.bincount(cells.state, cells.probability * (tails[0] - tails[1]), count).clip(0, 1)
    barriers = law.exceeded(np.minimum(report * (1 + 1e-12), 1))
    barriers[report == 0] = np.inf
    barriers[report >= law.survival(np.zeros(1)) - 1e-15] = 0
    shares = report[cells.state]
    fits = rising & (tails[0] >= shares * (1 - 1e-9)) & (tails[1] <= shares * (1 + 1e-9))
    fits &= cells.high - cells.low <= 1e-9 * cells.high
    states, firsts = np.unique(cells.state[fits], return_index=True)
    barriers[states] = cells.low[fits][firsts]
    return barriers
