"""The backward pass (values) and forward pass (probability mass) of a behaviour in whole periods.

A pass covers one year, or the whole contract under a horizon. Leading axes count drivers or
figures, and `step` discounts one period.
"""

import numpy as np

from bm_env.arrays import Floats, Ints
from solvers.core.behaviour import Behaviour
from solvers.core.linear import can_reach, linear_for
from solvers.core.yearly import transition_probabilities_of


def _branches(behaviour: Behaviour, layer: slice) -> list[tuple[Ints, Floats]]:
    """A layer's next states and their probabilities: no accident, held, and each report."""
    model = behaviour.model
    accident_probability = behaviour.accident_probability[..., layer]
    no_accident_probability = behaviour.no_accident_probability[..., layer]
    held = accident_probability * (behaviour.hold[..., layer, :] @ model.shares)
    if model.accident_free is model.held:
        branches = [(model.accident_free[layer], no_accident_probability + held)]
    else:
        branches = [
            (model.accident_free[layer], no_accident_probability),
            (model.held[layer], held),
        ]
    for kind, share in enumerate(model.shares):
        reported = accident_probability * share * behaviour.report[..., layer, kind]
        branches.append((model.reported[kind, layer], reported))
    return branches


def backward(
    behaviour: Behaviour, costs: Floats, step: Floats | float, at_renewal: Floats | float = 0.0
) -> Floats:
    """The expected sum of `costs` from each state on, plus `at_renewal` for the renewal class."""
    model = behaviour.model
    values = np.zeros((*costs.shape[:-1], len(model.position)))
    values[..., model.layers[0]] = at_renewal
    for layer in reversed(model.layers):
        later = sum(
            probabilities * values[..., targets]
            for targets, probabilities in _branches(behaviour, layer)
        )
        values[..., layer] = costs[..., layer] + step * later
    return values


def sum_by_state(behaviour: Behaviour, costs: Floats, step: float) -> Floats:
    """By state: the expected sum of one driver's `costs` over the whole contract.

    It is inf wherever an infinite cost can be reached.
    """
    model = behaviour.model
    infinite = np.isinf(costs)
    sums = np.array([np.where(infinite, 0, costs), infinite])
    at_renewal = np.zeros((2, len(model.scenario.scale)))
    if step and not model.scenario.driver.horizon:
        year, infinite_in_year = backward(behaviour, sums, step)[:, model.layers[0]]
        probabilities = transition_probabilities_of(behaviour)
        outcomes = model.within.outcomes
        at_renewal[0] = linear_for(model.within).solve(probabilities, year, step**model.periods)
        at_renewal[1] = can_reach(infinite_in_year > 0, outcomes, probabilities > 0)
    finite, visits_to_infinite = backward(behaviour, sums, step, at_renewal)
    return np.where(visits_to_infinite > 0, np.inf, finite)


def forward(
    behaviour: Behaviour, sources: Floats, step: Floats | float = 1.0
) -> tuple[Floats, Floats]:
    """Propagate the mass that enters at each state.

    Returns the mass that passes through each state, and the mass that arrives in each state after
    the last period.
    """
    model = behaviour.model
    mass = sources.copy()
    end = (
        slice(model.size, len(model.position)) if model.scenario.driver.horizon else model.layers[0]
    )
    for layer, after in zip(model.layers, [*model.layers[1:], end], strict=True):
        leaving = step * mass[..., layer]
        width = after.stop - after.start
        branches = _branches(behaviour, layer)
        by_branch = [
            add_up(leaving * probabilities, targets - after.start, width)
            for targets, probabilities in branches
        ]
        arriving = np.sum(by_branch, axis=0)
        if after is not end:
            mass[..., after] += arriving
    return mass, arriving


def add_up(amounts: Floats, targets: Ints, size: int) -> Floats:
    """(..., size): the amounts of the last axis, added up at their targets."""
    rows = amounts.reshape(-1, len(targets))
    cells = np.arange(len(rows))[:, None] * size + targets
    sums = np.bincount(cells.ravel(), rows.ravel(), len(rows) * size)
    return sums.reshape(*amounts.shape[:-1], size)
