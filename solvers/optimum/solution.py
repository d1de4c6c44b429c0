"""The optimal barriers of one driver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from bm_env.arrays import Floats, unmasked
from bm_env.display import ShownCell, Table
from bm_env.errors import InputError, number, shown, whole
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.policy.barriers import BarrierPolicy
from bm_env.scenario.scenario import Scenario
from solvers.core.errors import ConvergenceError
from solvers.optimum.bellman import Iterate
from solvers.optimum.convergence import Loop, NotConverged, converge
from solvers.optimum.operators import bellman_operator

Method = Literal["policy-iteration", "value-iteration", "lemaire"]


@dataclass(frozen=True, eq=False, repr=False)
class Solution(BarrierPolicy):
    """The optimal policy. `barriers` and `values` hold one number for each class.

    A barrier is the optimal retention, or reporting threshold: the driver reports losses above it.

    Attributes:
        values: The expected discounted cost (minus the reward) from the start of a year, before its
            loss is seen. A very risk-averse driver's values can overflow to inf, but the barriers
            are still exact.
        error_bound: No value is further than this from the true one. In continuous time it
            includes an estimate of the integration error. For Lemaire's loop, whose values
            are those of its own approximate model, it is the last change of a barrier.
        state_barriers: One barrier for each state and kind, as listed by `table`.
        method, iterations: The method that was asked for, and the number of iterations. Under a
            horizon, value and policy iteration are both backward induction, with one for each year.
        history: If it was asked for, every iterate in order, ending with this one. An iterate has
            the values T v of one backup, and the barriers that are greedy for v. It is a policy
            too.
    """

    values: Floats
    method: Method
    iterations: int
    error_bound: float
    history: Sequence["Solution"] = ()

    def _tabulated(self) -> Table:
        table = super()._tabulated()
        return replace(table, columns={**table.columns, "value": self.values})

    def _headline(self) -> dict[str, ShownCell]:
        is_backward = self.scenario.driver.horizon and self.method != "lemaire"
        return super()._headline() | {
            "method": "backward induction" if is_backward else self.method
        }


def solution_by(
    loop: Loop,
    method: Method,
    source: ScenarioLike,
    start: ArrayLike | None,
    history: bool,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    """Check the arguments of value or policy iteration, run it, and express the result in money.

    It calls `Bellman.solve_by`, which calls `converge`, which runs the `loop`.
    """
    scenario = load_one_driver(source)
    bellman = bellman_operator(scenario.model)
    iteration = partial(
        converge,
        loop,
        tolerance=number("tolerance", tolerance),
        max_iterations=whole("max_iterations", max_iterations),
        history=history,
    )

    def solution_of(iterates: list[Iterate]) -> Solution:
        solutions = [
            Solution(
                scenario,
                each.backup.barriers,
                bellman.money(each.backup.values),
                method,
                each.iterations,
                bellman.error_bound(each),
            )
            for each in iterates
        ]
        return replace(solutions[-1], history=solutions) if history else solutions[-1]

    first = None if start is None else bellman.from_money(_checked_start(start, scenario))
    try:
        iterates = bellman.solve_by(iteration, first)
    except NotConverged as error:
        raise ConvergenceError(str(error), last_iterate=solution_of(error.iterates)) from None
    bellman.warn_of_rounding(iterates[-1].backup.values)
    return solution_of(iterates)


def _checked_start(start: ArrayLike, scenario: Scenario) -> Floats:
    if scenario.driver.horizon:
        raise InputError(
            "A horizon is solved by backward induction, which has no start. Leave it out."
        )
    try:
        values = np.array(unmasked(start), dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(scenario.scale),) or not (np.abs(values) < 1e300).all():
        raise InputError(
            f"start is {shown(start)}. Give {len(scenario.scale)} finite values, "
            "one for each class."
        )
    return values
