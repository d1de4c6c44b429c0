"""Recording a policy into a log."""

import numpy as np
import pytest
from helpers import SPAIN
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bm_env
import solvers
from bm_env import Observer, load_scenario

NAMES = "observations actions rewards next_observations terminated truncated probabilities losses"
SMALL = SPAIN.replace(frequency=0.7, horizon=4, losses=bm_env.Exponential(60))


def smooth(scenario, centre):
    observer = Observer(scenario)
    return lambda rows: special.expit((observer.decode(rows).loss - centre) / 15)


def assert_same(one, other):
    for name in NAMES.split():
        assert getattr(one, name).dtype == getattr(other, name).dtype
        assert np.array_equal(getattr(one, name), getattr(other, name)), name
    for name in "discount", "columns", "source", "fingerprint":
        assert getattr(one, name) == getattr(other, name)


@given(
    st.sampled_from(["spain", "morocco", "france", "spain_unknown_risk", "BonusMalusDrivers-v0"]),
    st.integers(1, 600),
    st.integers(0, 100),
)
def test_episodes_join_up_and_the_seed_fixes_them(name, steps, seed):
    scenario = load_scenario(name)
    policy = np.full(len(scenario.scale), 100.0)
    log = solvers.record(scenario, policy, steps=steps, seed=seed, epsilon=0.3)
    assert_same(log, solvers.record(scenario, policy, steps=steps, seed=seed, epsilon=0.3))
    seen, after = map(Observer(scenario).decode, (log.observations, log.next_observations))
    going_on = ~(log.terminated | log.truncated)[:-1]
    assert len(log) == steps and not (log.terminated & log.truncated).any()
    assert np.array_equal(log.next_observations[:-1][going_on], log.observations[1:][going_on])
    assert (seen.class_index[log.starts] == scenario.scale.entry).all()
    assert seen.loss == pytest.approx(log.losses, rel=1e-5)
    assert log.probabilities == pytest.approx(
        np.where(log.actions == (log.losses > 100), 0.85, 0.15)
    )
    if scenario.driver.horizon:
        assert np.array_equal(log.terminated, after.years_left == 0)
    else:
        assert not log.terminated.any()


def test_a_cut_episode_keeps_its_final_observation():
    log = solvers.record(SPAIN, "always", steps=30_000)
    assert SPAIN.model.discount ** log.starts[1] <= 1e-6
    last = log.truncated
    reached = SPAIN.scale.moves[log.packed[last, 0].astype(int), log.actions[last]]
    assert np.array_equal(log.next_observations[last, :5].argmax(axis=1), reached)


@pytest.mark.usefixtures("fewer_probes")
@pytest.mark.parametrize("scenario", [SMALL, SMALL.replace(horizon=None, interest=0.5, periods=3)])
def test_discounted_rewards_agree_with_the_grade(scenario):
    policy = smooth(scenario, 30)
    log = solvers.record(scenario, policy, steps=400_000, seed=1, epsilon=0.1)
    episodes = log.rewards[: log.starts[-1]].reshape(-1, log.starts[1])
    returns = episodes @ log.discount ** np.arange(log.starts[1])
    truth = solvers.grade(scenario, lambda x: 0.9 * policy(x) + 0.05).values[scenario.scale.entry]
    assert abs(returns.mean() + truth) < 3.5 * stats.sem(returns) < 0.01 * truth
    assert (1 / log.probabilities).mean() == pytest.approx(2, rel=0.02)  # there are two actions
