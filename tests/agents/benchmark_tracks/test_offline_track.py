"""Agents that learn from a log."""

import warnings

import pytest
from helpers import SPAIN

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
