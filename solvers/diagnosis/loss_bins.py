"""A step's outcomes in bins of losses that suit a grid of costs, for the return's quantiles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.env.rewards import reward_of
from bm_env.losses.distribution import LossLaw
from bm_env.model.states import Model
from solvers.core.behaviour import Cells


class CostGrid(NamedTuple):
    width: float
    points: int

    @property
    def knee(self) -> float:
        """Bins of increments have one width up to here, and grow geometrically beyond."""
        return self.width * self.points / 8


def _given_up(model: Model, premium: Floats | float, paid: Floats | float) -> Floats:
    """The reward that a step gives up by paying this amount for a loss."""
    return reward_of(model, np.asarray(premium)) - reward_of(model, premium + model.weight * paid)


def worst_given_up(model: Model, paid: Floats) -> Floats:
    return _given_up(model, np.unique(model.premium)[:, None], paid).max(axis=0)


def most_paid(model: Model, cells: Cells) -> float:
    return float(max(cells.high[cells.probability < 1].max(initial=0), model.deductible.max()))


def loss_edges(model: Model, largest: float, grid: CostGrid) -> Floats:
    """Bins of losses up to `largest`: evenly spaced in reward at first, and then geometrically."""
    losses = np.append(0, largest * np.geomspace(1e-30, 1, 20_000))
    premiums = model.premium[: model.size]
    by_premium = _given_up(model, np.array([[premiums.min()], [premiums.max()]]), losses)
    ratio = 1 + grid.width / 2 / grid.knee
    edges = np.zeros(1)
    # The premium at which a loss hurts most sets the edges, until the reward reaches its floor.
    for curve in (by_premium.max(axis=0), by_premium.min(axis=0)):
        given_up = np.maximum.accumulate(curve)
        count = math.ceil(math.log(max(given_up[-1] / grid.knee, 1)) / math.log(ratio))
        even = np.arange(0, grid.knee, grid.width / 2)
        amounts = np.append(even, grid.knee * ratio ** np.arange(count))
        found = np.interp(amounts[amounts < given_up[-1]], given_up, losses)
        edges = np.append(edges, found[found > edges[-1]])
    return np.unique(np.append(edges, largest))


def outcomes(
    model: Model, all_cells: Sequence[Cells], edges: Sequence[Floats], state: int
) -> tuple[Ints, Floats, Floats, Floats]:
    """A state's outcomes: their branch, probability, and least and most reward given up."""
    premium = model.premium[state]
    deductible = model.deductible[state]
    # An outcome is a range of amounts paid. The first is that of no accident.
    parts = [(0, model.no_accident_probability[[state]], np.zeros(1), np.zeros(1))]
    for kind, (cells, amounts) in enumerate(zip(all_cells, edges, strict=True)):
        severity = model.kinds[kind].severity
        share = model.accident_probability[state] * model.shares[kind]
        own = slice(*cells.state.searchsorted([state, state + 1]))
        low, report = cells.low[own], cells.probability[own]
        held = _mass_between(severity, low, 1 - report, amounts)
        zero_loss = 1 - severity.survival(np.zeros(1))
        retained = np.append(amounts[amounts < deductible], [deductible, np.inf])
        reported = _mass_between(severity, low, report, retained)
        retained[-1] = deductible
        parts += [
            (1, share * zero_loss, np.zeros(1), np.zeros(1)),
            (1, share * held, amounts[:-1], amounts[1:]),
            (2 + kind, share * reported, retained[:-1], retained[1:]),
        ]
    branch = np.concatenate([np.full(len(part[1]), part[0]) for part in parts])
    probability, least, most = (np.concatenate([part[i] for part in parts]) for i in (1, 2, 3))
    return branch, probability, _given_up(model, premium, least), _given_up(model, premium, most)


def _mass_between(severity: LossLaw, low: Floats, weight: Floats, edges: Floats) -> Floats:
    """E[weight(L); L in each bin], for a weight that is constant from each `low` to the next."""
    survival = severity.survival(low)
    above = np.cumsum((weight * (survival - np.append(survival[1:], 0)))[::-1])[::-1]
    cell = low.searchsorted(edges, "right") - 1
    tails = above[cell] - weight[cell] * (survival[cell] - severity.survival(edges))
    return (-np.diff(tails)).clip(0)
