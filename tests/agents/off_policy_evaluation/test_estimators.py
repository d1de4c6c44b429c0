"""The off-policy estimators, against exact values."""

import numpy as np
import pytest
from helpers import SPAIN
from scipy import special, stats

import bm_env
import solvers
from agents import estimators
from bm_env import Observer

SMALL = SPAIN.replace(frequency=0.7, horizon=4, losses=bm_env.Exponential(60))


def smooth(scenario, centre):
    observer = Observer(scenario)
    return lambda rows: special.expit((observer.decode(rows).loss - centre) / 15)


@pytest.mark.slow
@pytest.mark.usefixtures("fewer_probes")
@pytest.mark.parametrize("name", estimators.ESTIMATORS)
def test_estimators_find_the_targets_value_and_pdis_and_dr_are_unbiased(name):
    behaviour, target, entry = smooth(SMALL, 80), smooth(SMALL, 10), SMALL.scale.entry
    truth, own = (-solvers.grade(SMALL, each).values[entry] for each in (target, behaviour))
    # Small logs show a bias. The odd step makes a last episode that is cut short.
    steps, count = (401, 150) if name in ("pdis", "dr") else (20_001, 20)
    logs = (
        solvers.record(SMALL, behaviour, steps=steps, seed=x, epsilon=0.6) for x in range(count)
    )
    found = [estimators.ESTIMATORS[name](log, target) for log in logs]
    assert abs(np.mean(found) - truth) < 3.5 * stats.sem(found) < abs(own - truth) / 2
