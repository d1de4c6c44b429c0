"""Lemaire's algorithm (1977), which finds one barrier for each class for the whole year.

The barrier is set for an accident on the first day. Accidents are Poisson, and losses are paid at
mid-year. With p[k] the probability of k reports and T[k] the class after them, it iterates

    V = P + sqrt(discount) * frequency * E[paid] + discount * sum of p[k] V[T[k]]
    barrier = D + discount * sum of p[k] (V[T[k + 1]] - V[T[k]])

until convergence. It is an approximation, and has no bound on its distance from the optimum.
"""

import math

import numpy as np

from bm_env.errors import InputError, number, warn, whole
from bm_env.files.loading import ScenarioLike, load_one_driver
from solvers.core.behaviour import of_barriers
from solvers.core.errors import ConvergenceError
from solvers.core.linear import linear_for
from solvers.core.yearly import transition_probabilities_of
from solvers.optimum.solution import Solution

_UNDAMPED_ITERATIONS = 50
_MAX_ITERATIONS = 1000


def lemaire(source: ScenarioLike, tolerance: float, max_iterations: int | None) -> Solution:
    scenario = load_one_driver(source)
    tolerance = number("tolerance", tolerance)
    iteration_limit = (
        _MAX_ITERATIONS if max_iterations is None else whole("max_iterations", max_iterations)
    )
    if not scenario.driver.neutral or scenario.driver.horizon:
        raise InputError(
            "Lemaire's algorithm is for a risk-neutral driver without a horizon. "
            "Leave risk_aversion and horizon out, or use policy iteration."
        )
    model = scenario.replace(periods="continuous", population=()).model
    scale = scenario.scale
    within = model.within
    discount = scenario.driver.yearly_discount
    linear = linear_for(within)
    deductibles = scale.deductibles[:, None]
    barriers = np.repeat(deductibles, len(model.kinds), axis=1)
    yearly = scenario.replace(periods=1)
    change = math.inf
    for iteration in range(1, iteration_limit + 1):
        behaviour = of_barriers(model, barriers)
        probabilities = transition_probabilities_of(behaviour)
        paid = behaviour.accident_probability * (
            (behaviour.held + behaviour.retained) @ model.shares
        )
        cost = scale.premiums + math.sqrt(discount) * paid
        values = linear.solve(probabilities, cost, discount)
        # Values grow as 1 / interest, and barriers rest on their differences. Solving again for
        # the excess over the lowest keeps those digits.
        excess = linear.solve(probabilities, cost - (1 - discount) * values.min(), discount)
        next_values = excess[within.outcomes]
        gaps = [
            (probabilities * (next_values[:, after] - next_values)).sum(axis=1)
            for after in within.after.T
        ]
        gap = discount * np.column_stack(gaps)
        size = float(np.abs(excess).max() + cost.max())
        best = np.where(model.compulsory | (gap < -1e-13 * size), 0, deductibles + gap.clip(0))
        previous = change
        change = float(np.abs(best - barriers).max())
        stalled = previous <= change < 1e-14 / (1 - discount) * size  # by rounding
        if change <= max(tolerance, 1e-14) * size or stalled:
            return Solution(yearly, best, values, "lemaire", iteration, change)
        # Atoms in the severity distribution can make the steps cycle. Damping ends inside the
        # cycle.
        damping = 0.8 ** max(iteration - _UNDAMPED_ITERATIONS, 0)
        if damping < 1e-9:
            warn(f"Lemaire's algorithm does not settle here: barriers still move by {change:.3g}.")
            return Solution(yearly, barriers, values, "lemaire", iteration, change)
        barriers = barriers + damping * (best - barriers)
    raise ConvergenceError(
        f"Lemaire's barriers still move by {change:.3g} after {iteration_limit:,} iterations. "
        "Raise max_iterations.",
        last_iterate=Solution(yearly, best, values, "lemaire", iteration_limit, change),
    )
