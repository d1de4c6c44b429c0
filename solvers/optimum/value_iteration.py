"""Value iteration: apply the Bellman operator T until the values stop changing.

See Puterman, Markov Decision Processes (1994), section 6.3.2. Each step multiplies the distance
from the optimal values by the discount, or less.
"""

from numpy.typing import ArrayLike

from bm_env.arrays import Floats
from bm_env.files.loading import ScenarioLike
from solvers.optimum.bellman import TOLERANCE, Bellman
from solvers.optimum.convergence import Convergence
from solvers.optimum.solution import Solution, solution_by

MAX_VALUE_ITERATIONS = 200_000


def iterate_values(bellman: Bellman, values: Floats, convergence: Convergence) -> None:
    for _ in range(convergence.max_iterations):
        backup = bellman.backup(values)  # T v, and the barriers that attain it
        convergence.record(values, backup)
        if convergence.is_within_tolerance():  # max |T v - v| is small
            return
        values = backup.values  # v <- T v
    raise convergence.failure("Raise max_iterations, or use policy iteration.")


def value_iteration(
    scenario: ScenarioLike,
    *,
    start: ArrayLike | None = None,
    history: bool = False,
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
) -> Solution:
    """Solve a `scenario` by value iteration. A horizon is solved by backward induction.

    Args:
        start: The first values, one cost for each class. By default, a risk-neutral driver starts
            from each class's premium, paid for ever. A driver with a utility starts from the cost
            of paying the lowest premium for ever, and a lower `start` is raised to that.
        history: Whether to keep every iterate, in the solution's `history`.
        tolerance: The error allowed in the values, relative to the largest. Rounding limits it.
        max_iterations: Reaching it raises a `ConvergenceError` that has the `last_iterate`.
    """
    limit = MAX_VALUE_ITERATIONS if max_iterations is None else max_iterations
    return solution_by(
        iterate_values, "value-iteration", scenario, start, history, tolerance, limit
    )
