"""Policy iteration: take the greedy policy, evaluate it exactly, and repeat (Howard, 1960).

See Puterman, Markov Decision Processes (1994), section 6.4. Barriers are real numbers, so no policy
need repeat exactly, and the test for stopping is that of value iteration. The method is Newton's on
v = T v, and takes a handful of steps.
"""

from numpy.typing import ArrayLike

from bm_env.arrays import Floats
from bm_env.files.loading import ScenarioLike
from solvers.optimum.bellman import TOLERANCE, Bellman, Iterate
from solvers.optimum.convergence import Convergence, converge
from solvers.optimum.solution import Solution, solution_by

MAX_POLICY_ITERATIONS = 1000


def iterate_policies(bellman: Bellman, values: Floats, convergence: Convergence) -> None:
    for _ in range(convergence.max_iterations):
        greedy = bellman.backup(values)  # policy improvement: the best barriers for v
        convergence.record(values, greedy)
        if convergence.is_within_tolerance() or convergence.is_stalled_by_rounding():
            return
        values = bellman.evaluate(values, greedy)  # policy evaluation: solve v = c + discount * P v
    raise convergence.failure("Raise max_iterations.")


def policy_iteration(
    scenario: ScenarioLike,
    *,
    start: ArrayLike | None = None,
    history: bool = False,
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
) -> Solution:
    """Solve a `scenario` by policy iteration. A horizon is solved by backward induction.

    The first policy is greedy for the values `start`. `history`, `tolerance` and `max_iterations`
    are as in `value_iteration`.
    """
    limit = MAX_POLICY_ITERATIONS if max_iterations is None else max_iterations
    return solution_by(
        iterate_policies, "policy-iteration", scenario, start, history, tolerance, limit
    )


def optimum_of(bellman: Bellman) -> Iterate:
    """The optimum by state, in the operator's own form, for the other solvers."""
    return bellman.solve_by(lambda operator, start: [fixed_point(operator, start)])[-1]


def fixed_point(
    bellman: Bellman, start: Floats | None = None, tolerance: float = TOLERANCE
) -> Iterate:
    """The fixed point of the operator as it is given. Unlike `optimum_of`, it refines no grid."""
    start = bellman.start() if start is None else start
    return converge(iterate_policies, bellman, start, tolerance, MAX_POLICY_ITERATIONS)[-1]
