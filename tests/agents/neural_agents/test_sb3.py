"""What needs Stable-Baselines3: the adapter, the recipes and the callback."""

import warnings

import gymnasium
import numpy as np
import pytest
import torch
from helpers import SPAIN
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import bm_env
import solvers
from agents.training import load_policy, policy_file, train
from agents.vec_env import BonusMalusVecEnv
from bm_env import InputError
from bm_env.scenario.ids import IDS
from experiments.callbacks import RegretCallback

ID = "bm_env:BonusMalus-v0"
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "track", "steps"),
    [
        ("q-learning", "aided", 10**6),
        ("ppo", "aided", 40_000),
        ("a2c", "aided", 150_000),
        ("dqn", "aided", 60_000),
        ("ppo", "bare", 40_000),
        ("dqn", "bare", 60_000),
    ],
)
def test_agents_learn_and_keep_their_grade_when_reloaded(agent, track, steps, tmp_path):
    trained = train(agent, BUSY, track=track, steps=steps)
    grade = solvers.grade(BUSY, trained.policy)
    accident_free = solvers.solve(BUSY.replace(frequency=0))
    assert solvers.grade(BUSY, accident_free).gain_captured < 0.9 < grade.gain_captured
    suffix, content = policy_file(trained.policy)
    (tmp_path / f"policy{suffix}").write_bytes(content)
    assert (
        solvers.grade(BUSY, load_policy(tmp_path / f"policy{suffix}", BUSY)).regret == grade.regret
    )


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["ppo", "dqn"])
def test_three_step_episodes_learn_the_endless_value(agent):
    """Taken for an ending, the time limit would leave the value at under half of this."""
    scenario = BUSY.replace(base_premium=0.2, losses=bm_env.Exponential(0.1), frequency=0.1)
    model = train(agent, scenario, steps=50_000, episode_steps=3, shaped=False, copies=64).policy
    seen = torch.as_tensor(bm_env.Observer(scenario).encode(range(5), 0))
    with torch.no_grad():
        values = model.q_net(seen).amax(1) if agent == "dqn" else model.policy.predict_values(seen)
    assert model.gamma == 0.8
    np.testing.assert_allclose(-values.ravel(), solvers.solve(scenario).values, rtol=0.1)


@pytest.mark.slow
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


@pytest.mark.parametrize("agent", ["ppo", "dqn"])
@pytest.mark.parametrize("track", [{"plain": True}, {"track": "bare"}, {"track": "aided"}])
@pytest.mark.parametrize("steps", [1, 203])
def test_no_network_goes_past_its_budget(agent, track, steps):
    trained = train(agent, BUSY.replace(periods=2, horizon=3), steps=steps, **track)
    assert 0.99 * steps <= trained.steps <= steps


def test_plain_is_the_librarys_defaults_with_the_drivers_discount():
    model = train("ppo", SPAIN.replace(periods=4), plain=True, steps=64, n_steps=64).policy
    assert (model.learning_rate, model.n_envs, model.gae_lambda) == (3e-4, 1, 0.95)
    assert model.gamma == pytest.approx(1.05**-0.25)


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


@pytest.mark.slow
def test_a_model_without_its_history_is_graded_by_rollouts(cli):
    PPO("MlpPolicy", BonusMalusVecEnv("spain_unknown_risk", 2, hide_history=True), seed=0).save("m")
    assert "hide_history" in cli("grade", "spain_unknown_risk", "m.zip", code=2)[1]
    grade = cli("grade", "spain_unknown_risk", "m.zip", "--hide-history", "--json")
    low, high = grade["gain_captured_interval"]
    assert low < grade["gain_captured"] < high < 1


@pytest.mark.slow
def test_make_vec_env_in_spawned_workers():
    envs = make_vec_env(ID, 1, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "spawn"})
    assert envs.reset().shape == (1, 7)
    assert envs.render().shape == (272, 480, 3)
    envs.close()


@pytest.mark.parametrize("made", [False, True])
def test_reset_infos_are_those_of_dummy_vec_env(made):
    options = {"scenario": BUSY, "max_episode_steps": 2, "exploring_starts": True}
    ours = (
        BonusMalusVecEnv(gymnasium.make_vec(ID, 1, **options))
        if made
        else BonusMalusVecEnv(num_envs=1, **options)
    )
    theirs = DummyVecEnv([lambda: gymnasium.make(ID, **options)])
    for env in (ours, theirs):
        env.seed(0), env.reset()
    for step in range(12):
        assert ours.reset_infos == theirs.reset_infos
        np.testing.assert_equal(*(env.step(np.array([step % 2])) for env in (ours, theirs)))


def test_indices_touch_only_the_chosen_copies():
    envs, hold = BonusMalusVecEnv("spain", 3), np.zeros(3, int)
    envs.reset(), envs.step(hold), envs.step(hold)
    [(observation, info)] = envs.env_method("reset", indices=[1])
    assert observation.shape == (7,) and info["class"] == 4
    assert [info["class"] for info in envs.step(hold)[3]] == [1, 3, 1]
    with pytest.raises(InputError, match="indices"):
        envs.set_attr("note", 1, indices=0)
    with pytest.raises(InputError, match="indices"):
        envs.env_method("close", indices=[0])


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("layout", ["one-hot", "compact"])
def test_the_checker_passes_with_warnings_as_errors(name, layout):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make(name, observation=layout))


def test_the_adapter_takes_the_keys_of_replace_and_passes_on_regrets():
    assert BonusMalusVecEnv(frequency=0.2).native.scenario.accidents.frequency == 0.2
    single = solvers.RegretMeter(gymnasium.make(ID, scenario=BUSY))
    envs = BonusMalusVecEnv(solvers.RegretMeter(gymnasium.make_vec(ID, 1, scenario=BUSY)))
    single.reset(seed=0), envs.seed(0), envs.reset()
    regrets = [envs.step(np.ones(1, int))[3][0]["regret"] for _ in range(20)]
    assert any(regrets) and regrets == [single.step(1)[4]["regret"] for _ in range(20)]
    with pytest.raises(InputError, match="BonusMalusVecEnv"):
        solvers.RegretMeter(envs)


def test_nested_info_reaches_only_the_copies_that_have_it():
    inner = gymnasium.make_vec("BonusMalusSpain-v0", 3, max_episode_steps=2)
    envs = BonusMalusVecEnv(gymnasium.wrappers.vector.RecordEpisodeStatistics(inner))
    envs.reset()
    paid = envs.step(np.ones(3, int))[1]
    envs.env_method("reset", indices=[1])
    _, rewards, _, infos = envs.step(np.ones(3, int))
    assert ["episode" in info for info in infos] == [True, False, True]
    assert infos[2]["episode"]["r"] == pytest.approx(paid[2] + rewards[2])


@pytest.mark.parametrize("name", ["scenario", "frequency", "exploring_starts"])
def test_set_attr_refuses_what_would_have_no_effect(name):
    with pytest.raises(bm_env.InputError, match="curriculum"):
        BonusMalusVecEnv("spain", 2).set_attr(name, 1)


def test_the_vec_env_refuses_a_new_scenario():
    with pytest.raises(bm_env.InputError, match="curriculum"):
        BonusMalusVecEnv("spain", 2).scenario = bm_env.load_scenario("brazil")


def test_save_best_keeps_a_file_that_is_in_the_way(tmp_path):
    (tmp_path / "best.zip").write_text("a week of training")
    model = PPO("MlpPolicy", BonusMalusVecEnv("spain", 4), n_steps=4, batch_size=16)
    model.learn(32, RegretCallback("spain", every=16, save_best=tmp_path / "best"))
    assert [path.read_text() for path in tmp_path.glob("earlier/*/*")] == ["a week of training"]
