"""The optimal barriers of one driver."""

from dataclasses import dataclass

from bm_env.arrays import Floats, largest
from bm_env.barriers import BarrierPolicy
from bm_env.errors import choice, number, whole
from bm_env.loading import ScenarioLike, load_scenario
from bm_env.model import Model
from solvers.averse import Averse
from solvers.bellman import Bellman, Sweep, iterate
from solvers.continuous import COARSE, Continuous
from solvers.lemaire import lemaire
from solvers.neutral import Neutral

METHODS = ("policy-iteration", "value-iteration", "lemaire")
TOLERANCE = 1e-12
MOST_NEWTON_STEPS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Solution(BarrierPolicy):
    """The optimal policy. `barriers` and `values` hold one number for each class.

    Attributes:
        values: Costs: minus the expected discounted reward from the start of a year, before its
            loss is seen. A very averse driver's can exceed a float and show as inf; the barriers
            are exact all the same.
        error_bound: No value is further than this from the true one. In continuous time it
            includes an estimate of the integration error. For Lemaire's algorithm, whose values
            are those of its own approximate model, it is the last change of a barrier.
    """

    values: Floats
    method: str
    iterations: int
    error_bound: float

    def __repr__(self) -> str:
        return f"Solution(barriers={self.barriers}, values={self.values})"


def solve(
    scenario: ScenarioLike,
    method: str = "policy-iteration",
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
) -> Solution:
    """The barriers that minimise the driver's cost. A horizon is solved by backward induction.

    `tolerance` is relative to the largest value, and rounding limits it. At `max_iterations` a
    `ConvergenceError` is raised.
    """
    scenario = load_scenario(scenario)
    newton = choice("method", method, METHODS) != "value-iteration"
    tolerance = number("tolerance", tolerance)
    default = MOST_NEWTON_STEPS if newton else 200_000
    most = default if max_iterations is None else whole("max_iterations", max_iterations)
    if method == "lemaire":
        barriers, values, count, change = lemaire(scenario, tolerance, most)
        return Solution(scenario.replace(periods=1), barriers, values, method, count, change)
    bellman = operator(scenario.model)
    sweep, count, error = optimise(bellman, newton, tolerance, most)
    values = bellman.money(sweep.values)
    size = largest(abs(values))
    if isinstance(bellman, Averse):
        size += abs(bellman.money(bellman.start())[0])  # a negative baseline hides part of the size
        if not scenario.driver.horizon:
            bellman.warn_of_rounding(sweep.values)
    return Solution(scenario, sweep.barriers, values, method, count, float(error * size))


def operator(model: Model) -> Bellman:
    if model.scenario.continuous:
        return Continuous(model)
    return Neutral(model) if model.scenario.driver.neutral else Averse(model)


def optimise(
    bellman: Bellman,
    newton: bool = True,
    tolerance: float = TOLERANCE,
    most: int = MOST_NEWTON_STEPS,
) -> tuple[Sweep, int, float]:
    """Like `iterate`. In continuous time a coarse solution comes first, and gauges the fine one."""
    if not isinstance(bellman, Continuous):
        return iterate(bellman, newton, tolerance, most)
    rough, count, _ = iterate(Continuous(bellman.model, COARSE), newton, tolerance, most)
    horizon = bellman.model.scenario.driver.horizon
    sweep, more, error = iterate(
        bellman, newton, tolerance, most, None if horizon else rough.values
    )
    # Where a barrier crosses an atom the error is erratic, and one gauge can be small by chance.
    halved = Continuous(bellman.model, 2).improve(bellman.start() if horizon else sweep.values)
    gauge = bellman.change(halved.values, sweep) / (1 if horizon else 1 - bellman.discount)
    return sweep, horizon or count + more, error + bellman.change(rough.values, sweep) + gauge
