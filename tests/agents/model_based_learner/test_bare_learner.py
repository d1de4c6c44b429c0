"""The model-based learner on the bare track."""

import numpy as np
import pytest
from helpers import SPAIN, generated, scenarios
from hypothesis import given, settings
from scipy import stats

import bm_env
import solvers
from agents.training import train
from bm_env import Kind, load_scenario

BUSY = SPAIN.replace(frequency=0.5, base_premium=1000)


@pytest.mark.parametrize(
    "changes",
    [
        {"periods": 3},
        {"deductibles": [0, 20, 40, 60, 80]},
        {"risk_aversion": 0.002},
        {"losses": [30, 30, 80, 150, 400, 900, 5000]},
        {"losses": stats.nbinom(0.2, 0.0005)},  # many losses are 0
        {"kinds": [Kind(name="dent", share=0.7), Kind(name="injury", share=0.3, compulsory=True)]},
    ],
    ids=lambda changes: next(iter(changes)),
)
@pytest.mark.slow
def test_lspi_learns_from_ordinary_driving(changes):
    scenario = BUSY.replace(**changes)
    trained = train("lspi", scenario, track="bare", steps=60_000, copies=60)
    assert trained.steps == 60_000
    assert solvers.grade(scenario, trained.policy).gain_captured > 0.97


@pytest.mark.slow
def test_lspi_learns_a_short_contract_where_its_episodes_lead():
    # No episode has a cheap class in its first year, so only the entry class can be judged.
    scenario = BUSY.replace(horizon=6, prior_strength=4)
    policy = train("lspi", scenario, track="bare", steps=60_000, copies=60).policy
    own, best, always = (
        solvers.grade(scenario, each).values[scenario.scale.entry]
        for each in (policy, "optimal", "always")
    )
    assert own - best < 0.03 * (always - best)


def test_lspi_knows_nothing_before_it_has_seen_it():
    with pytest.warns(bm_env.InputWarning, match="more steps"):
        policy = train("lspi", load_scenario("belgium"), track="bare", steps=1).policy
    assert not policy.state_barriers.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In 60 steps")
@settings(max_examples=15)
@given(scenarios(periods=(1, 2)))
def test_lspi_gives_barriers_on_any_scale(scenario):
    policy = train("lspi", scenario, track="bare", steps=60).policy
    assert isinstance(policy, bm_env.BarrierPolicy) and np.isfinite(policy.state_barriers).all()


@pytest.mark.slow
@given(generated(seeds=16))
def test_it_learns_a_generated_task_from_few_steps(scenario):
    policy = train("model-based", scenario, track="bare", steps=10_000).policy
    assert solvers.grade(scenario, policy).gain_captured_from_entry > 0.8
