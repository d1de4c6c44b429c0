"""How far a policy is from one driver's optimum.

Its behaviour gives a year's cost c and moves M, and its values solve V = c + discount * M V. With J
their mean over the classes, and `always` the policy that reports all above the deductible,

    regret = J(policy) - J(optimal)         gain captured = 1 - regret / (J(always) - J(optimal))

The gain beyond the rule has the better of `always` and the rule in the place of `always`.
For barriers this is exact. For a black box, `integration_error` says what probing leaves open.
"""

import weakref
from dataclasses import dataclass

import numpy as np

from bm_env.arrays import Floats
from bm_env.scenario.scenario import Scenario
from solvers.core.errors import ConvergenceError
from solvers.grader.grades import Grade
from solvers.grader.policies import Examined, behaviour_of, extremes
from solvers.optimum.bellman import Bellman, Optimum
from solvers.optimum.solution import operator


@dataclass(frozen=True)
class Yardsticks:
    optimum: Optimum
    always: Floats  # its values
    rule: Floats
    better: Floats  # of those two


# Training grades one scenario many times.
_KEPT: "weakref.WeakKeyDictionary[Scenario, Yardsticks]" = weakref.WeakKeyDictionary()


def yardsticks(scenario: Scenario) -> Yardsticks:
    if scenario not in _KEPT:
        bellman = operator(scenario.model)
        always = bellman.value_of(behaviour_of(scenario, "always"))
        rule = bellman.value_of(behaviour_of(scenario, "rule"))
        better = rule if bellman.mean(rule, always) < bellman.mean(always, always) else always
        _KEPT[scenario] = Yardsticks(bellman.optimise(), always, rule, better)
    return _KEPT[scenario]


def rule_regret(scenario: Scenario) -> float:
    """It is 0 where that is no more than rounding."""
    bellman, known = operator(scenario.model), yardsticks(scenario)
    if (
        _share_gained(bellman, known.better, known.better, known) is None
        and known.better is known.rule
    ):
        return 0.0
    return bellman.excess(known.rule, known.optimum.sweep.values)


def grade(scenario: Scenario, examined: Examined) -> Grade:
    bellman = operator(scenario.model)
    behaviour, known = examined.behaviour, yardsticks(scenario)
    best, always = known.optimum.sweep, known.always
    if np.array_equal(behaviour.barriers, best.barriers) and not examined.probed:
        values, grid_error = best.values.copy(), 0.0
    else:
        values, grid_error = bellman.value_of(behaviour), bellman.grid_error(behaviour, best)
    _check_not_below_optimum(bellman, values, known, grid_error)
    captured, classes = _share_gained(bellman, values, always, known), len(scenario.scale)
    return Grade(
        regret=bellman.excess(values, best.values),
        gain_captured=captured,
        gain=0.0 if captured is None else bellman.excess(always, best.values),
        barriers=behaviour.barriers[:classes, 0].copy(),
        values=bellman.money(values),
        optimal_barriers=best.barriers[:classes, 0].copy(),
        integration_error=grid_error + _probing_error(bellman, examined, values, best.barriers),
        behaviour=behaviour,
        deterministic=examined.deterministic,
        gain_beyond_rule=_share_gained(bellman, values, known.better, known),
    )


def _share_gained(
    bellman: Bellman, values: Floats, baseline: Floats, known: Yardsticks
) -> float | None:
    """Of the way from the baseline to the optimum. None where that is no more than rounding."""
    costs = values, baseline, known.optimum.sweep.values
    own, start, optimal = (bellman.mean(each, baseline) for each in costs)
    if start - optimal > 1e3 * bellman.rounding * start:
        return min((start - own) / (start - optimal), 1.0)
    return None


def _probing_error(bellman: Bellman, examined: Examined, values: Floats, best: Floats) -> float:
    if not examined.probed or not np.isfinite(values.max()):
        return 0.0
    bounds = map(bellman.value_of, extremes(examined.behaviour, examined.probed, best))
    return max(max(bellman.excess(each, values), bellman.excess(values, each)) for each in bounds)


def _check_not_below_optimum(
    bellman: Bellman, values: Floats, known: Yardsticks, grid_error: float
) -> None:
    """Regret is cut at 0 and the gain at 1. That is for rounding, and must hide no more."""
    costs = values, known.always, known.optimum.sweep.values
    own, always, optimal = (bellman.mean(each, known.always) for each in costs)
    slack = (1e-8 + 100 * float(known.optimum.error)) * always + 10 * grid_error
    if not own >= optimal - slack:
        raise ConvergenceError(
            "This policy's cost came out undefined or below the optimum, so one of the two is "
            "wrong. Check that the loss law and any utility are smooth, or report this scenario."
        )
