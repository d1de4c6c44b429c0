"""The logging policy of the offline track and of `evaluate`. Changing it needs new baselines.

Its probability of reporting is logistic in the loss. Logged probabilities give its thresholds away,
so each class's lie below the optimal barriers by a random factor.
"""

import weakref
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

import solvers
from bm_env import Log, Observer, Scenario
from bm_env.arrays import Floats, Observations

_FACTORS = 0.35, 0.85
_MIDDLING = 0.25  # the gain that it should capture at least
_CURVES: "weakref.WeakKeyDictionary[Scenario, tuple[Floats, Floats]]" = weakref.WeakKeyDictionary()


def policy(scenario: Scenario) -> Callable[[Observations], Floats]:
    """It takes compact observations. Without an accident it never reports."""
    if scenario not in _CURVES:
        _CURVES[scenario] = _curves(scenario.middle_driver())
    return _logistic(scenario, *_CURVES[scenario])


def _curves(driver: Scenario) -> tuple[Floats, Floats]:
    """Thresholds and widths by state and kind. Where errors are very costly, they are narrowed."""
    model = driver.model
    unit = Observer(driver).unit
    best = np.minimum(solvers.solve(driver).state_barriers, 1e6 * unit)
    factors = np.random.default_rng(0).uniform(*_FACTORS, len(driver.scale))
    for blur in (1, 1 / 2, 1 / 4, 1 / 8):
        thresholds = best * factors[model.class_index[: model.size], None] ** blur
        widths = blur / 2 * np.maximum(thresholds, 0.01 * unit)
        score = solvers.grade(driver, _logistic(driver, thresholds, widths), observation="compact")
        if score.gain_captured is None or score.gain_captured >= _MIDDLING:
            break
    return thresholds, widths


def _logistic(
    scenario: Scenario, thresholds: Floats, widths: Floats
) -> Callable[[Observations], Floats]:
    observer = Observer(scenario, "compact")

    def chances(observations: Observations) -> Floats:
        hit = observations[:, observer.columns["accident"].start] > 0
        seen = observer.decode(observations[hit])
        found = np.zeros(len(observations))
        cells = observer.states(seen), seen.kind
        found[hit] = special.expit((seen.loss - thresholds[cells]) / widths[cells])
        return found

    return chances


def grade(scenario: Scenario) -> solvers.Grade:
    return solvers.grade(scenario, policy(scenario), observation="compact")


def log(scenario: Scenario, steps: int, seed: int) -> Log:
    """It does not say where it comes from, since a learner is told nothing of the scenario."""
    recorded = solvers.record(
        scenario, policy(scenario), steps=steps, seed=seed, observation="compact"
    )
    return replace(recorded, source="", fingerprint="")
