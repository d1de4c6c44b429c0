"""The logging policy of the offline track and of `evaluate`. Changing it needs new baselines.

Its probability of reporting is logistic in the loss. Logged probabilities give its thresholds away,
so the thresholds of each class lie below the optimal barriers by a random factor.
"""

import weakref
from collections.abc import Callable

import numpy as np
from scipy import special

from bm_env.arrays import Floats, Observations
from bm_env.policy.observation import Observer
from bm_env.scenario.scenario import Scenario
from solvers.grader.grading import grade
from solvers.optimum.methods import solve

_FACTORS = 0.35, 0.85
_MIN_GAIN_CAPTURED = 0.25
_CURVES: "weakref.WeakKeyDictionary[Scenario, tuple[Floats, Floats]]" = weakref.WeakKeyDictionary()


def logging_policy(scenario: Scenario) -> Callable[[Observations], Floats]:
    """The logging policy, for compact observations. It never reports without an accident."""
    if scenario not in _CURVES:
        _CURVES[scenario] = _curves(scenario.middle_driver())
    return _logistic(scenario, *_CURVES[scenario])


def _curves(driver: Scenario) -> tuple[Floats, Floats]:
    """The logistic curves' thresholds and widths, by state and kind.

    Where errors are very costly, the curves are narrowed.
    """
    model = driver.model
    unit = Observer(driver).unit
    optimal_barriers = np.minimum(solve(driver).state_barriers, 1e6 * unit)
    factors = np.random.default_rng(0).uniform(*_FACTORS, len(driver.scale))
    for spread in (1, 1 / 2, 1 / 4, 1 / 8):
        thresholds = optimal_barriers * factors[model.class_index[: model.size], None] ** spread
        widths = spread / 2 * np.maximum(thresholds, 0.01 * unit)
        score = grade(driver, _logistic(driver, thresholds, widths), observation="compact")
        if score.gain_captured is None or score.gain_captured >= _MIN_GAIN_CAPTURED:
            break
    return thresholds, widths


def _logistic(
    scenario: Scenario, thresholds: Floats, widths: Floats
) -> Callable[[Observations], Floats]:
    observer = Observer(scenario, "compact")

    def report_probabilities(observations: Observations) -> Floats:
        has_accident = observations[:, observer.columns["accident"].start] > 0
        seen = observer.decode(observations[has_accident])
        probabilities = np.zeros(len(observations))
        cells = observer.states(seen), seen.kind
        probabilities[has_accident] = special.expit((seen.loss - thresholds[cells]) / widths[cells])
        return probabilities

    return report_probabilities
