"""Expected discounted sums under a behaviour, by starting class.

With c the expected amount in a step and d its discount, they follow from the backward recursion

    W[state] = premium + c + d * E[W[next state]]

over the contract if it has a horizon, and else over one year. In whole periods that is exact. A sum
is inf exactly where an infinite amount can be reached.
"""

import numpy as np
from scipy import special

from bm_env.arrays import Floats, weighted
from bm_env.model.states import GRID
from solvers.core.behaviour import Behaviour
from solvers.core.passes import backward
from solvers.core.stepping import force_of_interest, needed_substeps, runge_kutta
from solvers.core.yearly import transition_probabilities_of


def total(
    behaviour: Behaviour, amounts: Floats, discount: float, premiums: Floats | None = None
) -> Floats:
    """The expected discounted sum from each class, as (..., classes).

    `amounts` are per accident, as (..., rows, kinds), and `premiums` are by class.
    """
    model = behaviour.model
    zeros = np.zeros(len(model.scenario.scale))
    premiums = zeros if premiums is None else premiums
    cost = weighted(behaviour.accident_probability, weighted(model.shares, amounts).sum(axis=-1))
    if behaviour.steady:
        summed = _steady
    elif model.scenario.continuous:
        summed = _continuous
    else:
        summed = _discrete
    infinite = np.isinf(cost)
    if not infinite.any():
        return summed(behaviour, cost, discount, premiums)
    finite = summed(behaviour, np.where(infinite, 0.0, cost), discount, premiums)
    visits = summed(behaviour, infinite.astype(float), discount, zeros)
    return np.where(visits != 0, np.inf, finite)


def _discrete(behaviour: Behaviour, cost: Floats, discount: float, premiums: Floats) -> Floats:
    model = behaviour.model
    premium = np.where(model.period == 0, premiums[model.class_index], 0.0)[: model.size]
    values = backward(behaviour, premium + cost, discount ** (1 / model.periods))
    return values[..., : len(model.scenario.scale)]


def _continuous(behaviour: Behaviour, cost: Floats, discount: float, premiums: Floats) -> Floats:
    """Back through the grid: -dW/dt = cost + sum of flow * (W[after a report] - W) - force * W."""
    model = behaviour.model
    scale = behaviour.model.scenario.scale
    within = model.within
    rate = behaviour.accident_probability[0]
    force = force_of_interest(discount)
    cost = cost.reshape(len(model.layers), -1)  # (layers, positions)
    report = behaviour.report.T.reshape(len(model.kinds), *cost.shape)
    first, group_of = within.distinct(cost, report)
    flows = rate * model.shares[:, None, None] * report[..., first]
    cost = cost[:, first]
    reported = group_of[within.reported[first].T]
    by_class = np.zeros(len(scale))
    for layer in reversed(range(len(model.layers))):
        if layer % model.periods == GRID:
            values = by_class[within.renewal[first]]
            continue

        def derivative(cost_to_go: Floats, layer: int = layer) -> Floats:
            jumps = (flows[:, layer] * (cost_to_go.take(reported) - cost_to_go)).sum(axis=0)
            return cost[layer] + jumps - force * cost_to_go

        values = runge_kutta(derivative, values, 1 / GRID, needed_substeps(rate + force))
        if layer % model.periods == 0:
            by_class = values[group_of[: len(scale)]] + premiums
    return by_class


def _steady(behaviour: Behaviour, cost: Floats, discount: float, premiums: Floats) -> Floats:
    """The sum for a steady behaviour. Every step of a year costs the same, so it goes by years."""
    model = behaviour.model
    scenario = behaviour.model.scenario
    steps = (discount ** (np.arange(model.periods) / model.periods)).sum()
    if scenario.continuous:
        steps = special.exprel(-force_of_interest(discount))
    values = year = premiums + steps * cost
    if scenario.driver.horizon:
        probabilities = transition_probabilities_of(behaviour)
        for _ in range(scenario.driver.horizon - 1):
            values = year + discount * (probabilities * values[model.within.outcomes]).sum(axis=-1)
    return values
