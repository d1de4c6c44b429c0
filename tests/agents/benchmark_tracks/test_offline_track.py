"""Agents that learn from a log."""

import warnings

import numpy as np
import pytest
from helpers import NEEDS_SB3, SPAIN, generated
from hypothesis import given

import bm_env
import solvers
from agents.training import train
from bm_env import InputError
from experiments.sweep import logging_policy


def test_a_log_of_another_scenario_is_noticed(tmp_path):
    log = solvers.record(SPAIN, "rule", steps=3000, epsilon=0.3)
    bm_env.write_log(log, tmp_path / "log.npz")
    with warnings.catch_warnings(action="error"):
        train("lspi", SPAIN.replace(name="mine"), track="offline", log=log)
    for change in {"frequency": 1}, {"base_premium": 500}, {"loss_factor": 2}:
        with pytest.warns(bm_env.InputWarning, match="another scenario"):
            read = bm_env.read_log(tmp_path / "log.npz")
            train("lspi", SPAIN.replace(**change), track="offline", log=read)
    for change, message in ({"interest": 0.1}, "discount"), ({"entry": "2"}, "entry class"):
        with pytest.raises(InputError, match=message):
            train("lspi", SPAIN.replace(**change), track="offline", log=log)
    with pytest.raises(InputError, match="read_log"):
        train("lspi", SPAIN, track="offline", log="log.npz")
    with pytest.raises(InputError, match="--track bare calls"):
        train(lambda make_env, seed: make_env(), SPAIN, track="offline", log=log)
    with pytest.raises(InputError, match="--track offline calls"):
        train(lambda log, seed: [0] * 5, SPAIN)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["lspi", "barrier-dqn"])
@pytest.mark.usefixtures("fewer_probes")
def test_our_agents_beat_the_logging_policy(agent):
    if agent != "lspi":
        pytest.importorskip("stable_baselines3")
    scenario = SPAIN.replace(frequency=0.5)
    trained = train(agent, scenario, track="offline", log=logging_policy.log(scenario, 60_000, 5))
    assert trained.steps == 60_000
    assert solvers.grade(scenario, trained.policy).gain_captured > 0.9
    assert 0.25 < logging_policy.grade(scenario).gain_captured < 0.75


BOTH = pytest.mark.parametrize(
    "agent", ["model-based", pytest.param("barrier-dqn", marks=NEEDS_SB3)]
)


def barriers_from(agent, scenario, log):
    policy = train(agent, scenario, track="offline", log=log).policy
    return policy if agent == "model-based" else policy.policy.barrier_policy(scenario)


def test_logging_names_the_policy_of_the_offline_track(cli):
    named = solvers.record(SPAIN, "logging", steps=2000, seed=4)
    assert np.array_equal(named.probabilities, logging_policy.log(SPAIN, 2000, 4).probabilities)
    assert 0 < named.probabilities.min() < 1 and "logging" in named.source
    cli("record", "spain", "logging", "--steps", 2000, "--seed", 4)
    assert np.array_equal(bm_env.read_log("log.npz").probabilities, named.probabilities)
    with pytest.raises(InputError, match="logging"):
        solvers.record(SPAIN, "loging", steps=10)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(("policy", "steps"), [("rule", 1), ("always", 500), ("never", 500)])
def test_a_log_that_cannot_teach_gets_a_warning_and_is_imitated(agent, policy, steps):
    scenario = SPAIN.replace(frequency=0.5)
    log = solvers.record(scenario, policy, steps=steps)
    with pytest.warns(bm_env.InputWarning, match="too thin"):
        barriers = barriers_from(agent, scenario, log).barriers
    largest_held = log.losses[log.actions == 0].max(initial=0)
    assert barriers == pytest.approx(np.full(5, largest_held), rel=0.01, abs=1e-3)


@pytest.mark.slow
@BOTH
def test_a_few_small_held_losses_do_not_ruin_a_risk_averse_driver(agent):
    scenario = bm_env.load_scenario("ladder_6")
    with warnings.catch_warnings(action="ignore", category=bm_env.InputWarning):
        policy = barriers_from(agent, scenario, logging_policy.log(scenario, 100_000, 100))
    assert solvers.grade(scenario, policy).gain_captured > 0.9


@pytest.mark.slow
def test_a_log_need_not_reach_the_best_class():
    levels = [round(50 * 1.06**k) for k in range(22)]
    scenario = SPAIN.replace(scale=bm_env.step_scale(levels, up=5, entry=20, max_claims=3))
    scenario = scenario.replace(base_premium=600, deductibles=200, frequency=1.2, periods=12)
    log = solvers.record(scenario, "always", steps=100_000, epsilon=0.3)
    assert log.entries("class").min() > 0
    grade = solvers.grade(scenario, barriers_from("model-based", scenario, log))
    assert grade.gain_captured_from_entry > 0.9 and (grade.barriers > 199.9).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This log is too thin")
@given(generated(max_states=500, seeds=8))
def test_a_short_log_of_a_generated_task_is_never_ruinous(scenario):
    policy = barriers_from("model-based", scenario, logging_policy.log(scenario, 10_000, 0))
    assert solvers.grade(scenario, policy).gain_captured_from_entry > -0.1
