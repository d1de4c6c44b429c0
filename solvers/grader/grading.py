"""How far a policy is from optimal, without rollouts.

For one driver, the policy's behaviour gives a year's cost c and transition matrix M, and its values
solve V = c + discount * M V. With J their mean over the classes, and `always` the policy that
reports every loss above the deductible,

    regret = J(policy) - J(optimal)         gain captured = 1 - regret / (J(always) - J(optimal))

Over a context's drivers, each is graded against their own optimum, and both terms are means. For
barriers this is exact. For a black box, `integration_error` gives the uncertainty from probing.
"""

from collections.abc import Callable

import numpy as np

from bm_env.arrays import Floats
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.policy.observation import Layout
from bm_env.scenario.scenario import Scenario
from solvers.core.drivers import context_error
from solvers.core.errors import ConvergenceError
from solvers.grader.baselines import (
    Baselines,
    ReferenceValues,
    baselines,
    entry_class,
    for_all_drivers,
    reference_values,
)
from solvers.grader.layouts import TrainingRecords
from solvers.grader.policies import Examined, Gradable, examine, extremes, layout_for
from solvers.grader.results import DriverGrades, Grade
from solvers.optimum.bellman import Bellman
from solvers.optimum.operators import bellman_operator

_WORST_SHARE = 0.1


def grade(
    scenario: ScenarioLike,
    policy: Gradable,
    *,
    observation: Layout | None = None,
    deterministic: bool = True,
    trained_on: ScenarioLike | None = None,
    progress: Callable[[float], object] | None = None,
) -> Grade:
    """Grade a policy exactly. For a policy that samples or has memory, use `grade_by_rollouts`.

    Args:
        policy: A `Solution`; barriers by class, or by class and kind, used all year; anything with
            Stable-Baselines3's `predict`; a function from a batch of observations to probabilities
            of reporting; or "optimal", "rule" (the myopic baseline), "always", "never" or "blind"
            (the context-free baseline).
        observation: The layout that the policy expects. By default it is the environment's, if
            `scenario` is one. Otherwise it is the one that the policy recorded, or that fits its
            `observation_space`, or else "one-hot".
        deterministic: False grades a Stable-Baselines3 model as it samples.
        trained_on: The scenario that the policy was trained on. Its context's ranges scale the
            driver's entries in the observations. By default a model uses its own training record,
            and a function uses `scenario`.
        progress: Called with each newly graded share of a context's drivers.
    """
    observation = layout_for(policy, scenario, observation)
    scenario = load_scenario(scenario)
    records = TrainingRecords.of(scenario, trained_on)
    scenario_baselines = baselines(scenario)
    adapted_policy = for_all_drivers(scenario, policy, deterministic)
    grades = []
    share = 1 / len(scenario_baselines.drivers)
    for driver in scenario_baselines.drivers.scenarios:
        grades.append(
            _grade_driver(driver, examine(driver, adapted_policy, observation, records, share))
        )
        if progress:
            progress(share)
    # One driver's scores are taken from logs where a utility overflows, so they are not pooled.
    return _pooled(grades, scenario_baselines) if scenario.context else grades[0]


def _grade_driver(scenario: Scenario, examined: Examined) -> Grade:
    bellman = bellman_operator(scenario.model)
    behaviour = examined.behaviour
    reference = reference_values(scenario)
    best = reference.optimum.backup
    always = reference.always
    if np.array_equal(behaviour.barriers, best.barriers) and not examined.probed:
        values = best.values.copy()
        grid_error = 0.0
    else:
        values = bellman.value_of(behaviour)
        grid_error = bellman.grid_error(behaviour, best)
    _check_not_below_optimum(bellman, values, reference, grid_error)
    captured = reference.share_gained(bellman, values, always)
    classes = len(scenario.scale)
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
        gain_beyond_rule=reference.share_gained(bellman, values, reference.better),
        gain_captured_from_entry=reference.share_gained(
            bellman, values, always, entry_class(scenario)
        ),
    )


def _probing_error(bellman: Bellman, examined: Examined, values: Floats, best: Floats) -> float:
    if not examined.probed or not np.isfinite(values.max()):
        return 0.0
    bounds = map(bellman.value_of, extremes(examined.behaviour, examined.probed, best))
    return max(max(bellman.excess(each, values), bellman.excess(values, each)) for each in bounds)


def _check_not_below_optimum(
    bellman: Bellman, values: Floats, reference: ReferenceValues, grid_error: float
) -> None:
    """Regret is clipped at 0 and the gain at 1. Check that this hides only rounding errors."""
    costs = values, reference.always, reference.optimum.backup.values
    own, always, optimal = (bellman.mean(each, reference.always) for each in costs)
    slack = (1e-8 + 100 * float(reference.optimum.error)) * always + 10 * grid_error
    if not own >= optimal - slack:
        raise ConvergenceError(
            "This policy's cost came out undefined or below the optimum, so one of the two is "
            "wrong. Check that the severity distribution and any utility are smooth, or report "
            "this scenario."
        )


def _pooled(grades: list[Grade], scenario_baselines: Baselines) -> Grade:
    grid = scenario_baselines.drivers
    middle = grades[len(grades) // 2]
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
    regret = float(grid.weight @ drivers.regret)
    gain = float(grid.weight @ drivers.gain)
    probing = float(grid.weight @ [each.integration_error for each in grades])
    values = grid.weight @ [x.values for x in grades]
    optimal, entry_gain = scenario_baselines.from_entry
    entry_regret = max(float(values[grid.scenarios[0].scale.entry]) - optimal, 0.0)
    return Grade(
        regret=regret,
        gain_captured=_share(regret, gain),
        gain=gain,
        barriers=middle.barriers,
        values=values,
        optimal_barriers=middle.optimal_barriers,
        integration_error=probing + context_error(grid, drivers.regret),
        behaviour=middle.behaviour,
        deterministic=middle.deterministic,
        gain_beyond_rule=_share(regret, min(scenario_baselines.rule_regret, gain)),
        gain_beyond_blind=_share(regret, scenario_baselines.blind_regret),
        worst_tenth=worst_tenth(drivers.gain_captured, drivers.weight),
        drivers=drivers,
        gain_captured_from_entry=_share(entry_regret, entry_gain),
    )


def _share(regret: float, baseline_regret: float) -> float | None:
    return 1 - regret / baseline_regret if baseline_regret else None


def worst_tenth(captured: Floats, weight: Floats) -> float | None:
    """The mean score of the tenth of drivers who capture least. NaN marks a driver without gain."""
    scored = np.flatnonzero(~np.isnan(captured))
    if not len(scored):
        return None
    order = scored[np.argsort(captured[scored])]
    reached = np.cumsum(weight[order]) / weight[order].sum()
    shares = np.diff(np.minimum(reached / _WORST_SHARE, 1), prepend=0)
    return float(shares[shares > 0] @ captured[order][shares > 0])
