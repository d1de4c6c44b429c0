"""The optimal barriers of one driver."""

from dataclasses import dataclass, replace

from bm_env.arrays import Floats
from bm_env.display import Cell, Table
from bm_env.errors import choice, number, whole
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.model.states import Model
from bm_env.policy.barriers import BarrierPolicy
from solvers.optimum.averse import Averse
from solvers.optimum.bellman import MOST_NEWTON_STEPS, TOLERANCE, Bellman
from solvers.optimum.continuous import Continuous
from solvers.optimum.lemaire import lemaire
from solvers.optimum.neutral import Neutral

METHODS = ("policy-iteration", "value-iteration", "lemaire")


@dataclass(frozen=True, eq=False, repr=False)
class Solution(BarrierPolicy):
    """The optimal policy. `barriers` and `values` hold one number for each class.

    A barrier is the optimal retention, or reporting threshold: the driver reports losses above it.

    Attributes:
        values: The expected discounted cost (minus the reward) from the start of a year, before its
            loss is seen. A very risk-averse driver's values can overflow to inf, but the barriers
            are still exact.
        error_bound: No value is further than this from the true one. In continuous time it
            includes an estimate of the integration error. For Lemaire's algorithm, whose values
            are those of its own approximate model, it is the last change of a barrier.
        state_barriers: One barrier for each state and kind, as listed by `table`.
        method, iterations: The method that was asked for, and the number of iterations. Under a
            horizon, value and policy iteration are both backward induction, with one for each year.
    """

    values: Floats
    method: str
    iterations: int
    error_bound: float

    def _tabulated(self) -> Table:
        table = super()._tabulated()
        return replace(table, columns={**table.columns, "value": self.values})

    def _headline(self) -> dict[str, Cell]:
        is_backward = self.scenario.driver.horizon and self.method != "lemaire"
        return super()._headline() | {
            "method": "backward induction" if is_backward else self.method
        }


def solve(
    scenario: ScenarioLike,
    method: str = "policy-iteration",
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
) -> Solution:
    """The barriers that minimise the driver's cost. A horizon is solved by backward induction.

    `method` is "policy-iteration", "value-iteration" or "lemaire". `tolerance` is relative to the
    largest value, and rounding limits it. Reaching `max_iterations` raises `ConvergenceError`.
    """
    scenario = load_one_driver(scenario)
    method = choice("method", method, METHODS)
    newton = method != "value-iteration"
    tolerance = number("tolerance", tolerance)
    default = MOST_NEWTON_STEPS if newton else 200_000
    most = default if max_iterations is None else whole("max_iterations", max_iterations)
    if method == "lemaire":
        barriers, values, count, change = lemaire(scenario, tolerance, most)
        return Solution(scenario.replace(periods=1), barriers, values, method, count, change)
    bellman = operator(scenario.model)
    optimum = bellman.optimise(newton, tolerance, most)
    bellman.warn_of_rounding(optimum.sweep.values)
    values, error = bellman.money(optimum.sweep.values), bellman.error_bound(optimum)
    return Solution(scenario, optimum.sweep.barriers, values, method, optimum.iterations, error)


def operator(model: Model) -> Bellman:
    """The one place that asks which sort of driver this is."""
    model.scenario.need_one_driver()
    if model.scenario.continuous:
        return Continuous(model)
    return Neutral(model) if model.scenario.driver.neutral else Averse(model)
