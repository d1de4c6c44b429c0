"""The finite MDP, solved by plain value iteration and compared with the environment's steps."""

import re

import gymnasium
import numpy as np
import pytest
from features import BASE, FEATURES
from helpers import SPAIN, assert_chi_square, scenarios
from hypothesis import given, settings
from scipy import stats

import bm_env
import solvers
from bm_env import InputError

CASES = FEATURES | {"losses of 0": BASE.replace(losses=stats.poisson(1.0), base_premium=1)}


def shortfall(scenario, bins):
    """How far the MDP's optimal return from the start lies below the true one, and that cost."""
    mdp = solvers.to_mdp(scenario, bins=bins)
    for matrix in mdp.transitions:
        np.testing.assert_allclose(matrix.sum(axis=1), 1, rtol=1e-12)
    values = np.zeros(len(mdp.rewards))
    while True:
        later = np.column_stack([matrix @ values for matrix in mdp.transitions])
        previous, values = values, (mdp.rewards + mdp.discount * later).max(axis=1)
        if np.allclose(values, previous, rtol=1e-13, atol=0):
            break
    cost = solvers.solve(scenario).values[scenario.scale.entry]
    return -cost - mdp.start @ values, abs(cost)


@pytest.mark.parametrize(("bins", "limit"), [(48, 0.04), (200, 0.002)])
def test_spain_is_as_close_as_the_reference_says(bins, limit):
    assert 0 < shortfall(SPAIN, bins)[0] < limit


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow) if "kinds" in x else x for x in CASES]
)
def test_each_feature_has_nearly_the_true_optimum_and_never_a_better_one(name):
    error, cost = shortfall(CASES[name], 16 if name == "kinds counted apart" else 60)
    exact = name in ("amounts", "losses of 0")
    assert -1e-9 * cost < error < (1e-9 if exact else 5e-4) * cost


@settings(max_examples=15)
@given(scenarios(periods=(1, 2)))
def test_drawn_scenarios_have_nearly_the_true_optimum(scenario):
    scenario = scenario.replace(risk_aversion=min(scenario.driver.risk_aversion, 0.004))
    error, cost = shortfall(scenario, 60)
    assert -1e-9 * cost < error < 5e-4 * cost


@pytest.mark.parametrize("name", ["kinds and periods", "unknown risk", "amounts", "losses of 0"])
def test_the_environments_steps_are_steps_of_the_mdp(name):
    count = 20_000
    envs = gymnasium.make_vec("BonusMalus-v0", count, scenario=CASES[name], observation="compact")
    mdp = solvers.to_mdp(envs, bins=8)
    states = mdp.state_of(envs.reset(seed=0)[0])
    assert_chi_square(np.bincount(states, minlength=len(mdp.start)), mdp.start)
    for step in range(6):
        action = step % 2
        rows, rewards, *_ = envs.step(np.full(count, action))
        errors = rewards - mdp.rewards[states, action]
        assert abs(errors.mean()) <= 4.5 * stats.sem(errors) + 1e-9
        following = mdp.state_of(rows)
        assert (mdp.transitions[action][states, following] > 0).all()
        states = following
    assert mdp.state_of(rows[0]) == states[0]


def test_a_size_that_does_not_fit_is_refused_with_the_largest_that_does(monkeypatch):
    with pytest.raises(InputError, match=r"Give bins=\d+ or fewer"):
        solvers.to_mdp(bm_env.load_scenario("france").replace(periods=12))
    monkeypatch.setattr("bm_env.limits.TRANSITIONS", 50_000)
    with pytest.raises(InputError) as refusal:
        solvers.to_mdp(SPAIN, bins=10**12)
    most = int(re.search(r"bins=(\d+)", str(refusal.value))[1])
    assert 45_000 < sum(x.nnz for x in solvers.to_mdp(SPAIN, bins=most).transitions) <= 50_000
    with pytest.raises(InputError, match=f"bins={most} "):
        solvers.to_mdp(SPAIN, bins=most + 1)


def test_a_context_and_continuous_time_are_refused():
    with pytest.raises(InputError, match="one driver"):
        solvers.to_mdp(SPAIN.replace(context={"frequency": [0.1, 1]}))
    with pytest.raises(InputError, match="whole periods"):
        solvers.to_mdp(SPAIN.replace(periods="continuous"))
