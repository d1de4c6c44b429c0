"""The logs of the offline track and of `evaluate`, and the grade of the policy that makes them."""

from dataclasses import replace

import solvers
from bm_env import Log, Scenario
from solvers.grader.logging_policy import logging_policy


def grade(scenario: Scenario) -> solvers.Grade:
    return solvers.grade(scenario, logging_policy(scenario), observation="compact")


def log(scenario: Scenario, steps: int, seed: int) -> Log:
    """A log of this policy. It omits its origin, since a learner must not know the scenario."""
    recorded = solvers.record(scenario, "logging", steps=steps, seed=seed)
    return replace(recorded, source="", fingerprint="", definition="")
