"""`solve`, which picks one of the methods by its name."""

from typing import get_args

from bm_env.errors import choice
from bm_env.files.loading import ScenarioLike
from solvers.optimum.bellman import TOLERANCE
from solvers.optimum.lemaire import lemaire
from solvers.optimum.policy_iteration import policy_iteration
from solvers.optimum.solution import Method, Solution
from solvers.optimum.value_iteration import value_iteration

METHODS: tuple[Method, ...] = get_args(Method)


def solve(
    scenario: ScenarioLike,
    method: Method = "policy-iteration",
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
) -> Solution:
    """The barriers that minimise the driver's cost. A horizon is solved by backward induction.

    `method` is "policy-iteration", "value-iteration" or "lemaire". `tolerance` and `max_iterations`
    are as in `value_iteration`.
    """
    method = choice("method", method, METHODS)
    if method == "policy-iteration":
        return policy_iteration(scenario, tolerance=tolerance, max_iterations=max_iterations)
    if method == "value-iteration":
        return value_iteration(scenario, tolerance=tolerance, max_iterations=max_iterations)
    return lemaire(scenario, tolerance, max_iterations)
