"""Finds out what a black-box policy does, by asking it about many losses in every state.

Each state is probed on a grid. Where neighbouring answers differ the gap is halved: a switch down
to ten digits, a smooth slope until it is flat. An empirical law is probed at every amount. Only a
change and its reversal between two neighbouring probes can go unseen.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bm_env.arrays import Floats, Ints, Observations
from bm_env.losses import Empirical, LossLaw
from bm_env.observation import LOSS_TOP, Observer
from solvers.behaviour import Cells

Ask = Callable[[Observations], Floats]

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
    """The policy's chance to report each of these accidents."""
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
    if isinstance(law, Empirical) and len(law.amounts) <= most_amounts:
        points.append(law.amounts)
    grid = np.unique(np.concatenate(points))
    return grid[(grid > 0) & np.isfinite(grid)]


def probe(ask: Ask, observer: Observer, index: int) -> Probed:
    model = observer.scenario.model
    kind, count = model.kinds[index], model.size
    law = kind.law
    if kind.compulsory:
        zeros, ones = np.zeros(count), np.ones(count)
        return Probed(Cells(np.arange(count), zeros, np.inf * ones, ones), ones, ones, zeros)
    each = _PROBES // (count * len(model.kinds))
    grid = _grid(law, observer.unit, int(np.clip(each, 64, 2048)), max(2 * each, 64))
    flat = 1 / np.clip(each, 64, 10_000) ** 2

    done = []
    block = max(_PROBES // len(grid), 1)
    for first in range(0, count, block):
        states = np.arange(first, min(first + block, count))
        state = np.repeat(states, len(grid))
        answers = probabilities(ask, observer, state, index, np.tile(grid, len(states)))
        answers = answers.reshape(len(states), -1)
        left = np.column_stack([answers[:, 0], answers]).ravel()
        right = np.column_stack([answers, answers[:, -1]]).ravel()
        low, high = (np.tile(ends, len(states)) for ends in (np.r_[0, grid], np.r_[grid, np.inf]))
        cells = _joined(np.array([np.repeat(states, len(grid) + 1), low, high, left, right]))
        budget = 3 * _PROBES + 40 * len(states)
        while cells.size:
            state, low, high, left, right = cells
            jump, mass = np.abs(right - left), law.survival(low) - law.survival(high)
            split = ((jump > 0.1) | (jump * mass > flat)) & (high - low > 1e-10 * high)
            if isinstance(law, Empirical):
                split &= (jump > 0.1) | ~_one_amount(law, low, high)
            budget -= int(split.sum())
            split &= budget > 0
            done.append(cells[:, ~split])
            state, low, high, left, right = cells[:, split]
            middle = np.sqrt(low) * np.sqrt(high)
            answer = probabilities(ask, observer, state.astype(int), index, middle)
            cells = np.hstack(
                [[state, low, middle, left, answer], [state, middle, high, answer, right]]
            )

    table = np.hstack(done)
    state, low, high, left, right = _joined(table[:, np.lexsort(table[1::-1])])
    rising = (left < 0.5) & (right >= 0.5)
    if isinstance(law, Empirical):
        left = np.where(_one_amount(law, low, high), right, left)
    found = Cells(state.astype(int), low, high, (left + right) / 2)
    barriers = _barriers(law, found, rising, count)
    return Probed(found, np.minimum(left, right), np.maximum(left, right), barriers)


def _one_amount(law: Empirical, low: Floats, high: Floats) -> Any:
    """Whether the cell holds no amount but perhaps its upper end, which was probed."""
    return law.amounts.searchsorted(low, "right") >= law.amounts.searchsorted(high)


def _joined(cells: Floats) -> Floats:
    """Join runs of cells over which the answer does not change."""
    state, _, high, left, right = cells
    level = left == right
    goes_on = level[1:] & level[:-1] & (state[1:] == state[:-1]) & (left[1:] == left[:-1])
    joined = cells[:, np.r_[True, ~goes_on]]
    joined[2] = high[np.r_[~goes_on, True]]
    return joined


def _barriers(law: LossLaw, cells: Cells, rising: Any, count: int) -> Floats:
    """The threshold that reports as often; of several, the one where the policy switches."""
    tails = law.survival(np.array([cells.low, cells.high]))
    report = np.bincount(cells.state, cells.probability * (tails[0] - tails[1]), count).clip(0, 1)
    barriers = law.exceeded(np.minimum(report * (1 + 1e-12), 1))
    barriers[report == 0] = np.inf
    barriers[report >= law.survival(np.zeros(1)) - 1e-15] = 0
    shares = report[cells.state]
    fits = rising & (tails[0] >= shares * (1 - 1e-9)) & (tails[1] <= shares * (1 + 1e-9))
    fits &= cells.high - cells.low <= 1e-9 * cells.high
    barriers[cells.state[fits][::-1]] = cells.low[fits][::-1]
    return barriers
