"""How far a policy is from optimal: integrated over the loss law and solved, without rollouts."""

import weakref
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from bm_env.arrays import Floats, log_difference
from bm_env.loading import ScenarioLike, load_scenario
from bm_env.scenario import Scenario
from solvers.averse import Averse
from solvers.behaviour import Behaviour, of_barriers
from solvers.bellman import ConvergenceError, Sweep
from solvers.policies import behaviour_of, examine, extremes
from solvers.solution import operator, optimise


@dataclass(frozen=True, eq=False)
class Grade:
    """J is a policy's mean value over the classes, and `always` reports all above the deductible.

    Attributes:
        regret: J(policy) - J(optimal). It is inf if the policy's cost is.
        gain_captured: 1 is optimal, 0 no better than `always`. None if there is no gain.
        gain: J(always) - J(optimal).
        barriers: By class, the threshold that reports as often as the policy does.
        values: The policy's cost by class.
        integration_error: How far the regret moves if, between neighbouring probes, the policy
            is as good or as bad as at either. Barriers need no probes.
        deterministic: Whether a model was graded on its likeliest action, or as it samples. None
            for a policy that offers no such choice.
    """

    regret: float
    gain_captured: float | None
    gain: float
    barriers: Floats
    values: Floats
    optimal_barriers: Floats
    integration_error: float
    behaviour: Behaviour = field(repr=False)  # `chain` and `sample` take it, to save probing again
    deterministic: bool | None = None


@dataclass(frozen=True)
class Yardsticks:
    best: Sweep
    always: Floats  # its values
    error: float  # of the best values, relative


# Training grades one scenario many times.
_KEPT: "weakref.WeakKeyDictionary[Scenario, Yardsticks]" = weakref.WeakKeyDictionary()


def yardsticks(scenario: Scenario) -> Yardsticks:
    if scenario not in _KEPT:
        bellman = operator(scenario.model)
        always = bellman.value_of(behaviour_of(scenario, "always"))
        best, _, error = optimise(bellman)
        _KEPT[scenario] = Yardsticks(best, always, error)
    return _KEPT[scenario]


def grade(
    scenario: ScenarioLike,
    policy: Any,
    *,
    observation: str | None = None,
    deterministic: bool = True,
) -> Grade:
    """Grade a policy exactly. One that samples or has memory is refused: see `grade_by_rollouts`.

    Args:
        policy: A `Solution`; barriers by class, or by class and kind, used all year; anything with
            Stable-Baselines3's `predict`; a function from a batch of observations to
            probabilities of reporting; or "optimal", "always" or "never".
        observation: The layout that the policy expects. By default the one that it recorded, or
            that fits its `observation_space`, or else "one-hot".
        deterministic: False grades a Stable-Baselines3 model as it samples.
    """
    scenario = load_scenario(scenario)
    bellman = operator(scenario.model)
    examined = examine(scenario, policy, observation, deterministic)
    behaviour, probed = examined.behaviour, examined.probed
    best, always = yardsticks(scenario).best, yardsticks(scenario).always
    optimal = np.array_equal(behaviour.barriers, best.barriers) and not probed
    values = best.values.copy() if optimal else bellman.value_of(behaviour)

    # A driver with a utility has values in logs. Compare them in units of J(always).
    in_logs = isinstance(bellman, Averse)
    log_unit = float(special.logsumexp(always)) if in_logs and always.max() > -np.inf else 0.0

    def mean(costs: Floats) -> float:
        with np.errstate(over="ignore"):
            return float(np.mean(np.exp(costs - log_unit) if in_logs else costs))

    def above(costs: Floats, lower: Floats) -> float:
        """How far one mean lies above another, in money."""
        if in_logs:
            with np.errstate(over="ignore"):
                totals = special.logsumexp(costs), special.logsumexp(lower)
                return float(np.exp(log_difference(*totals)) / len(costs))
        return max(mean(costs) - mean(lower), 0.0)

    gain = mean(always) - mean(best.values)
    captured = None
    if gain > 1e3 * bellman.rounding * mean(always):
        captured = min((mean(always) - mean(values)) / gain, 1.0)
    error = 0.0
    if probed and np.isfinite(values.max()):
        bounds = [bellman.value_of(each) for each in extremes(behaviour, probed, best.barriers)]
        error = max(abs(above(*pair)) for b in bounds for pair in ((b, values), (values, b)))
    if scenario.continuous and not (optimal or behaviour.steady):
        # Barriers that move with time are integrated on the grid. The optimal ones show how well.
        gridded = bellman.value_of(of_barriers(scenario.model, best.barriers))
        error = abs(mean(gridded) - mean(best.values))
    # The clips on regret and gain are for rounding alone, and must hide no more than that.
    years = scenario.driver.horizon or 1 / (1 - bellman.discount)
    slack = (1e-8 + 100 * years * bellman.worst_rounding) * mean(always)
    if scenario.continuous:
        slack += 10 * (error + yardsticks(scenario).error * best.values.max())
    if not mean(values) >= mean(best.values) - slack:
        raise ConvergenceError(
            "This policy's cost came out undefined or below the optimum, so one of the two is "
            "wrong. Check that the loss law and any utility are smooth, or report this scenario."
        )
    classes = len(scenario.scale)
    return Grade(
        regret=above(values, best.values),
        gain_captured=captured,
        gain=0.0 if captured is None else above(always, best.values),
        barriers=behaviour.barriers[:classes, 0].copy(),
        values=bellman.money(values),
        optimal_barriers=best.barriers[:classes, 0].copy(),
        integration_error=error,
        behaviour=behaviour,
        deterministic=examined.deterministic,
    )
