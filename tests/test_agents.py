import importlib.util
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
import torch
from helpers import SPAIN
from stable_baselines3 import PPO
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv

import bm_env
import solvers
from agents.training import load_policy, policy_file, train
from agents.vec_env import BonusMalusVecEnv
from experiments.callbacks import RegretCallback

# Here accidents matter so much that the accident-free premiums are a poor guide.
BUSY = SPAIN.replace(frequency=1.5, losses=bm_env.Exponential(60), discount=0.8)


@pytest.mark.parametrize("horizon", [None, 2, 3])
def test_the_adapter_acts_like_dummy_vec_env(horizon):
    options = {"scenario": BUSY.replace(horizon=horizon), "max_episode_steps": 3}
    ours = BonusMalusVecEnv(num_envs=1, **options)
    theirs = DummyVecEnv([lambda: gymnasium.make("BonusMalus-v0", **options)])
    for env in (ours, theirs):
        env.seed(7)
        env.set_options({"class": 1})
    assert (ours.reset() == theirs.reset()).all()
    previous = None
    for step in range(30):
        got, expected = ours.step(np.array([step % 2])), theirs.step(np.array([step % 2]))
        np.testing.assert_equal(got, expected)
        assert got[1].flags.writeable and got[1] is not previous
        previous = got[1]


@pytest.mark.parametrize(
    "scenario",
    [
        SPAIN,
        BUSY.replace(deductibles=[0, 5, 10, 20, 40], periods=3),
        BUSY.replace(horizon=4, prior_strength=2, discount=1),
        BUSY.replace(risk_aversion=0.02),
        BUSY.replace(
            kinds=[bm_env.Kind("a", share=0.7), bm_env.Kind("b", share=0.3, compulsory=True)]
        ),
        BUSY.replace(scale=bm_env.Scale.from_table([90, 50, 120], [[3, 2], [2, 3], [1, 2]])),
    ],
)
def test_lspi_finds_the_barriers(scenario):
    policy = train("lspi", scenario, steps=600_000).policy
    assert solvers.grade(scenario, policy).gain_captured > 0.999


@pytest.mark.parametrize(
    ("agent", "steps"),
    [("q-learning", 10**6), ("ppo", 150_000), ("a2c", 300_000), ("dqn", 300_000)],
)
def test_agents_learn_and_keep_their_grade_when_reloaded(agent, steps, tmp_path):
    trained = train(agent, BUSY, steps=steps)
    grade = solvers.grade(BUSY, trained.policy)
    accident_free = solvers.solve(BUSY.replace(frequency=0))
    assert solvers.grade(BUSY, accident_free).gain_captured < 0.9 < grade.gain_captured
    suffix, content = policy_file(trained.policy)
    (tmp_path / f"policy{suffix}").write_bytes(content)
    assert (
        solvers.grade(BUSY, load_policy(tmp_path / f"policy{suffix}", BUSY)).regret == grade.regret
    )


@pytest.mark.parametrize("agent", ["ppo", "dqn"])
def test_three_step_episodes_learn_the_endless_value(agent):
    """Taken for an ending, the time limit would leave the value at under half of this."""
    scenario = BUSY.replace(base_premium=0.2, losses=bm_env.Exponential(0.1), frequency=0.1)
    model = train(agent, scenario, steps=130_000, episode_steps=3, shaped=False, copies=64).policy
    seen = torch.as_tensor(bm_env.Observer(scenario).encode(range(5), 0))
    with torch.no_grad():
        values = model.q_net(seen).amax(1) if agent == "dqn" else model.policy.predict_values(seen)
    assert model.gamma == 0.8
    np.testing.assert_allclose(-values.ravel(), solvers.solve(scenario).values, rtol=0.1)


@pytest.mark.parametrize("agent", ["lspi", "q-learning", "ppo", "dqn"])
def test_a_seed_fixes_the_result_whoever_watches(agent):
    def grading(steps, policy):
        if steps % 1024 == 0:
            solvers.grade(BUSY, policy())
        return False

    runs = [(0, None), (0, grading), (1, None)]
    policies = [train(agent, BUSY, steps=4096, seed=s, watch=w).policy for s, w in runs]
    first, watched, other = (solvers.grade(BUSY, policy).regret for policy in policies)
    assert first == watched != other


def test_plain_is_the_librarys_defaults_with_the_drivers_discount():
    model = train("ppo", SPAIN.replace(periods=4), plain=True, steps=64, n_steps=64).policy
    assert (model.learning_rate, model.n_envs, model.gae_lambda) == (3e-4, 1, 0.95)
    assert model.gamma == pytest.approx(1.05**-0.25)


def test_training_never_loads_the_solvers_and_lspi_needs_no_torch():
    code = """
import sys
from agents.training import train
train("lspi", "spain", steps=999), train("q-learning", "spain", steps=999)
assert not {"solvers", "torch"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_asking_for_ppo_without_the_extra_says_how_to_install_it(cli, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert 'pip install ".[sb3]"' in cli("compare", "spain", "--agent", "ppo", code=2)[1]


def test_the_callback_logs_exact_grades_and_a_users_model_is_graded(tmp_path, cli):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    model = PPO("MlpPolicy", BonusMalusVecEnv("spain", 8), n_steps=16, seed=0)
    model.set_logger(configure(str(tmp_path), ["tensorboard"]))
    callback = RegretCallback("spain", every=200)
    model.learn(512, callback)
    logged = EventAccumulator(str(tmp_path)).Reload()
    regret = solvers.grade("spain", model).regret
    assert [event.step for event in logged.Scalars("grade/barrier_error")] == [200, 400, 512]
    assert logged.Scalars("grade/regret")[-1].value == pytest.approx(regret)
    model.save(tmp_path / "mine")
    assert cli("grade", "spain", "mine.zip", "--json")["regret"] == regret
    assert "trained on" in cli("grade", "brazil", "mine.zip", code=2)[1]


def test_a_model_without_its_history_is_graded_by_rollouts(cli):
    PPO("MlpPolicy", BonusMalusVecEnv("spain_unknown_risk", 2, hide_history=True), seed=0).save("m")
    assert "hide_history" in cli("grade", "spain_unknown_risk", "m.zip", code=2)[1]
    grade = cli("grade", "spain_unknown_risk", "m.zip", "--hide-history", "--json")
    low, high = grade["gain_captured_interval"]
    assert low < grade["gain_captured"] < high < 1
