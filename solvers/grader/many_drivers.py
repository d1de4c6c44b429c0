"""One policy over the drivers of a context, each against their own optimum.

    regret = the drivers' mean regret         gain captured = 1 - mean regret / mean gain

The means are over the fixed drivers of `solvers.core.context`, and each one's grade is exact.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError
from bm_env.policy.barriers import BarrierPolicy
from bm_env.scenario.scenario import Scenario
from solvers.core.behaviour import Behaviour, of_barriers
from solvers.core.context import Grid, grid_of
from solvers.grader import one_driver
from solvers.grader.black_box import Stated
from solvers.grader.grades import DriverGrades, Grade
from solvers.grader.policies import Examined, Gradable, examine
from solvers.optimum.rule import rule

_WORST = 0.1


@dataclass(frozen=True)
class Yardsticks:
    grid: Grid

    @cached_property
    def rule_regret(self) -> float:
        return float(self.grid.weight @ [*map(one_driver.rule_regret, self.grid.scenarios)])

    @cached_property
    def blind(self) -> Floats:
        """(states, kinds): the best barriers that ignore the driver."""
        from solvers.optimum.blind import blind_barriers  # SciPy's solvers are slow to import

        scenarios, middle = self.grid.scenarios, self.grid.scenarios[self.grid.middle]
        own = np.array([one_driver.yardsticks(each).optimum.sweep.barriers for each in scenarios])
        always = np.zeros_like(own[0]) + middle.model.deductible[: middle.model.size, None]
        starts = [np.tensordot(self.grid.weight, own, 1), rule(middle).state_barriers, always]
        return blind_barriers(self.grid, starts)

    @cached_property
    def blind_regret(self) -> float:
        """It is 0 where one set of barriers is optimal for all, to rounding."""
        grades = [
            one_driver.grade(each, Examined(of_barriers(each.model, self.blind)))
            for each in self.grid.scenarios
        ]
        regret, cost = self.grid.weight @ [(each.regret, each.values.mean()) for each in grades]
        return float(regret) if regret > 1e-12 * cost else 0.0


_KEPT: "weakref.WeakKeyDictionary[Scenario, Yardsticks]" = weakref.WeakKeyDictionary()


def yardsticks(scenario: Scenario) -> Yardsticks:
    if scenario not in _KEPT:
        _KEPT[scenario] = Yardsticks(grid_of(scenario))
    return _KEPT[scenario]


def grade(
    scenario: Scenario,
    policy: Gradable,
    observation: str | None,
    deterministic: bool,
    stated: Stated,
    progress: Callable[[float], object] | None,
) -> Grade:
    if isinstance(policy, Behaviour):
        raise InputError("A grade's behaviour is that of one driver. Give the policy itself.")
    known = yardsticks(scenario)
    if isinstance(policy, str) and policy == "blind":
        policy = BarrierPolicy(scenario, known.blind)
    grades, share = [], 1 / len(known.grid.weight)
    for driver in known.grid.scenarios:
        examined = examine(driver, policy, observation, deterministic, stated, share)
        grades.append(one_driver.grade(driver, examined))
        if progress:
            progress(share)
    return _pooled(grades, known)


def _pooled(grades: list[Grade], known: Yardsticks) -> Grade:
    grid, middle = known.grid, grades[known.grid.middle]
    captured = [np.nan if each.gain_captured is None else each.gain_captured for each in grades]
    drivers = DriverGrades(
        frequency=grid.frequency,
        loss_factor=grid.loss_factor,
        weight=grid.weight,
        regret=np.array([each.regret for each in grades]),
        gain=np.array([each.gain for each in grades]),
        gain_captured=np.array(captured),
        barriers=np.array([each.barriers for each in grades]),
        optimal_barriers=np.array([each.optimal_barriers for each in grades]),
    )
    regret, gain = float(grid.weight @ drivers.regret), float(grid.weight @ drivers.gain)
    probing = float(grid.weight @ [each.integration_error for each in grades])
    return Grade(
        regret=regret,
        gain_captured=_share(regret, gain),
        gain=gain,
        barriers=middle.barriers,
        values=grid.weight @ [each.values for each in grades],
        optimal_barriers=middle.optimal_barriers,
        integration_error=probing + grid.error(drivers.regret),
        behaviour=middle.behaviour,
        deterministic=middle.deterministic,
        gain_beyond_rule=_share(regret, min(known.rule_regret, gain)),
        gain_beyond_blind=_share(regret, known.blind_regret),
        worst_tenth=_worst_tenth(drivers),
        drivers=drivers,
    )


def _share(regret: float, left: float) -> float | None:
    return 1 - regret / left if left else None


def _worst_tenth(drivers: DriverGrades) -> float | None:
    scored = np.flatnonzero(drivers.gain > 0)
    if not len(scored):
        return None
    order = scored[np.argsort(drivers.gain_captured[scored])]
    reached = np.cumsum(drivers.weight[order]) / drivers.weight[order].sum()
    shares = np.diff(np.minimum(reached / _WORST, 1), prepend=0)
    return float(shares[shares > 0] @ drivers.gain_captured[order][shares > 0])
