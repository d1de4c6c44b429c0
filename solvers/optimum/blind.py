"""The context-free baseline ("blind"): the best barriers shared by all drivers of a context.

For a driver under the present barriers, let n(s) be the discounted number of accidents in state s,
starting evenly from the classes, and gap(s) the discounted rise in value that a claim causes there.
To first order, the barrier b of that state adds to the pooled cost

    sum over drivers of weight * n * (w * E[min(L, b)] + (w * (D - b) + gap) * P(L > b))

for b at or above the deductible D, with w the weight of a unit paid. Each iteration minimises that
in every state, over a grid that narrows. A line search then steps towards the result, if that
lowers the exact pooled cost. This is policy iteration under partial observability (Jaakkola, Singh
and Jordan, 1994). It ends in a local optimum that is no worse than the best starting point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bm_env.arrays import Floats
from bm_env.model.states import Model
from solvers.core.behaviour import limited_mean, of_barriers
from solvers.core.drivers import Drivers

_MAX_ITERATIONS = 12
_POINTS = 17
_NARROWINGS = 4  # each narrowing leaves an eighth of the range


class _BlindIterate(NamedTuple):
    """Barriers with their pooled cost, and each driver's n and gap (drivers, states[, kinds])."""

    barriers: Floats
    cost: float
    accidents: Floats
    gaps: Floats


def blind_barriers(drivers: Drivers, starts: Sequence[Floats]) -> Floats:
    """The best shared barriers, as (states, kinds). The `starts` are finite and of that shape."""
    best = min((_evaluate(drivers, each) for each in starts), key=lambda each: each.cost)
    for _ in range(_MAX_ITERATIONS):
        direction = _improve(drivers, best) - best.barriers
        before = best.cost
        for step_size in (1, 1 / 2, 1 / 8):
            candidate = _evaluate(drivers, best.barriers + step_size * direction)
            if candidate.cost < best.cost:
                best = candidate
                break
        if before - best.cost <= 1e-9 * before:
            break
    return best.barriers


def _evaluate(drivers: Drivers, barriers: Floats) -> _BlindIterate:
    each = [_evaluate_driver(scenario.model, barriers) for scenario in drivers.scenarios]
    costs, accidents, gaps = (np.array(column) for column in zip(*each, strict=True))
    return _BlindIterate(barriers, float(drivers.weight @ costs), accidents, gaps)


def _evaluate_driver(model: Model, barriers: Floats) -> tuple[float, Floats, Floats]:
    behaviour = of_barriers(model, barriers)
    size = model.size
    classes = len(model.scenario.scale)
    num_states = len(model.position)  # with the end states, which lead nowhere and cost nothing
    accident_free = model.accident_free[:size]
    reported = model.reported[:, :size].T
    reports = behaviour.accident_probability[:, None] * behaviour.report * model.shares
    probabilities = np.column_stack([behaviour.no_report, reports])
    cells = (
        np.repeat(np.arange(size), probabilities.shape[1]),
        np.column_stack([accident_free, reported]).ravel(),
    )
    transition_matrix = sparse.csc_matrix((probabilities.ravel(), cells), (num_states, num_states))
    system = splu(sparse.identity(num_states, format="csc") - model.discount * transition_matrix)
    costs = model.premium.copy()
    starts = np.zeros(num_states)
    paid = (behaviour.held + behaviour.retained) @ model.shares
    costs[:size] += model.weight * behaviour.accident_probability * paid
    starts[:classes] = 1 / classes
    values = system.solve(costs)
    visits = system.solve(starts, trans="T")
    gaps = model.discount * (values[reported] - values[accident_free, None])
    return float(starts @ values), behaviour.accident_probability * visits[:size], gaps


def _improve(drivers: Drivers, current: _BlindIterate) -> Floats:
    model = drivers.scenarios[0].model
    deductible = model.deductible[: model.size, None]
    weight = model.weight
    if not weight:  # no loss costs anything, so there is nothing to weigh
        return current.barriers
    result = current.barriers.copy()
    states = np.arange(model.size)
    for kind in range(len(model.kinds)):
        gaps = current.gaps[..., kind]
        # The best common barrier lies among those that single drivers would choose.
        own_barriers = deductible.T + np.maximum(gaps, 0) / weight
        low, high = own_barriers.min(axis=0), own_barriers.max(axis=0)
        for _ in range(_NARROWINGS):
            points = np.linspace(low, high, _POINTS, axis=1)  # (states, points)
            added = np.zeros_like(points)
            for driver, scenario in enumerate(drivers.scenarios):
                severity = scenario.model.kinds[kind].severity
                reporting_cost = weight * (deductible - points) + gaps[driver, :, None]
                cost = weight * limited_mean(severity, points) + reporting_cost * severity.survival(
                    points
                )
                added += drivers.weight[driver] * current.accidents[driver, :, None] * cost
            at = added.argmin(axis=1)
            low, high = (points[states, np.clip(at + side, 0, _POINTS - 1)] for side in (-1, 1))
        # Where a claim leads somewhere better, even a loss below the deductible is worth one.
        pooled_gap = drivers.weight @ (current.accidents * gaps)
        best = np.where((pooled_gap < 0) & (at == 0), 0, points[states, at])
        result[:, kind] = np.where(current.accidents.any(axis=0), best, result[:, kind])
    return result
