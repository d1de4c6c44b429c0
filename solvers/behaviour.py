"""What a policy does with an accident, integrated over the loss law."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bm_env.arrays import Floats, Ints, weighted
from bm_env.losses import LossLaw
from bm_env.model import Model


@dataclass(frozen=True)
class Cells:
    """For one kind: in `state`, losses in (low, high] are reported with this probability."""

    state: Ints
    low: Floats
    high: Floats
    probability: Floats


@dataclass(frozen=True, eq=False)
class Behaviour:
    """Arrays of shape (..., states, kinds), per accident. Leading axes count drivers.

    A `steady` behaviour has one row for each class instead, which holds all year and every year.
    In continuous time a state's row is the mean over the step of the grid that starts there.
    """

    model: Model
    chance: Floats  # (..., rows): of an accident in a step; in continuous time, the frequency
    steady: bool
    barriers: Floats
    report: Floats  # P(reported)
    held: Floats  # E[L; held]
    claimed: Floats  # E[L; reported]
    retained: Floats  # E[min(L, deductible); reported]
    cells: tuple[Cells, ...] | None = None  # where the policy is no threshold


def accident_chance(model: Model, rows: int) -> Floats:
    scenario = model.scenario
    return np.full(rows, scenario.accidents.rate) if scenario.continuous else model.chance[:rows]


def of_barriers(model: Model, barriers: Floats, chance: Floats | None = None) -> Behaviour:
    """The behaviour of barriers by state or by class."""
    rows = barriers.shape[-2]
    if rows < model.size and model.periods == 1:
        barriers, rows = barriers[..., model.class_index[: model.size], :], model.size
    steady = rows < model.size
    barriers = np.where(model.compulsory, 0.0, barriers)
    deductible = model.deductible[:rows]
    parts = []
    for index, kind in enumerate(model.kinds):
        if model.scenario.continuous and not steady:
            report, held = _over_steps(kind.law, barriers[..., index], model)
        else:
            report, held = kind.law.split(barriers[..., index])
        mean = kind.law.expectation()
        claimed = mean - held if mean < np.inf else np.where(report > 0, np.inf, 0.0)
        # Below the deductible the driver pays the same either way.
        free = limited_mean(kind.law, deductible) - held
        retained = np.where(barriers[..., index] < deductible, free, deductible * report)
        parts.append((report, held, np.where(report > 0, claimed, 0.0), retained))
    chance = accident_chance(model, rows) if chance is None else chance[..., :rows]
    report, held, claimed, retained = (np.stack(x, axis=-1) for x in zip(*parts, strict=True))
    return Behaviour(model, chance, steady, barriers, report, held, claimed, retained)


def limited_mean(law: LossLaw, amount: Floats) -> Floats:
    """E[min(L, amount)]."""
    return law.partial_mean(amount) + weighted(law.survival(amount), amount)


def _over_steps(law: LossLaw, barriers: Floats, model: Model) -> tuple[Floats, Floats]:
    """A barrier moves within a step and may cross an atom, so average P(L > barrier) exactly."""
    years = barriers.reshape(-1, model.periods, int(model.starts[1]))
    start, end = years.ravel(), np.concatenate([years[:, 1:], years[:, -1:]], axis=1).ravel()
    middle = (start + end) / 2
    report, held = law.split(middle)
    with np.errstate(invalid="ignore"):
        moves = np.flatnonzero(np.abs(end - start) > 1e-6 * middle)
    rise = limited_mean(law, end[moves]) - limited_mean(law, start[moves])
    mean = np.clip(rise / (end[moves] - start[moves]), 0, 1)
    held[moves] += middle[moves] * (report[moves] - mean)
    report[moves] = mean
    return report, held


def between(cumulative: Any, low: Floats, high: Floats) -> Floats:
    """The rise of a cumulative amount over cells."""
    return np.maximum(cumulative(high) - cumulative(low), 0)


def of_cells(model: Model, cells: tuple[Cells, ...], barriers: Floats) -> Behaviour:
    parts = []
    for kind, each in zip(model.kinds, cells, strict=True):
        law, deductible = kind.law, model.deductible[each.state]
        mass = law.survival(each.low) - law.survival(each.high)
        amount = between(law.partial_mean, each.low, each.high)
        below = between(law.partial_mean, *np.minimum([each.low, each.high], deductible))
        tails = law.survival(np.maximum([each.low, each.high], deductible))
        terms = (
            each.probability * mass,
            weighted(1 - each.probability, amount),
            weighted(each.probability, amount),
            each.probability * (below + deductible * (tails[0] - tails[1])),
        )
        parts.append([np.bincount(each.state, term, model.size) for term in terms])
    report, held, claimed, retained = np.transpose(parts, (1, 2, 0))
    chance = accident_chance(model, model.size)
    report = np.clip(report, 0, 1)
    return Behaviour(model, chance, False, barriers, report, held, claimed, retained, cells)
