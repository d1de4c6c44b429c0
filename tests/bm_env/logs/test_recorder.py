"""`LogRecorder`, against what a loop itself saw."""

from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from helpers import NEEDS_SB3, SPAIN, generated
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bm_env
import solvers
from agents.estimators import ESTIMATORS
from agents.training import train
from bm_env import InputError, InputWarning, LogRecorder

NAMES = "observations", "actions", "rewards", "next_observations", "terminated", "losses"
NAMES += "probabilities", "truncated"
OTHERS = [
    bm_env.load_scenario("BonusMalusDrivers-v0"),
    bm_env.load_scenario("spain_unknown_risk").replace(horizon=5),
    SPAIN.replace(frequency=1, losses=stats.poisson(1), horizon=3, periods=2),
]


def single(scenario=SPAIN, limit=7, **options):
    return gymnasium.make("BonusMalus-v0", scenario=scenario, max_episode_steps=limit, **options)


def vector(kind, mode, scenario, limit):
    if kind == "native":
        options = {"scenario": scenario, "max_episode_steps": limit, "autoreset_mode": mode}
        return gymnasium.make_vec("BonusMalus-v0", 3, **options)
    return kind([partial(single, scenario, limit)] * 3, autoreset_mode=mode)


def assert_log_is(log, steps_by_env):
    """Each step is a list of the arrays in NAMES. The last of each environment is cut off."""
    for steps in steps_by_env:
        steps[-1][-1] = True
    steps = [step for each in steps_by_env for step in each]
    expected = dict(zip(NAMES, map(np.array, zip(*steps, strict=True)), strict=True))
    expected["truncated"] &= ~expected["terminated"]
    for name, values in expected.items():
        assert np.array_equal(getattr(log, name), values), name


def check_vector_loop(env, mode, seed):
    rng = np.random.default_rng([seed, 1])
    recorder = LogRecorder(env)
    seen, info = recorder.reset(seed=seed)
    steps, waiting = [[], [], []], np.zeros(3, dtype=bool)
    for _ in range(40):
        actions, probability, losses = rng.integers(2, size=3), rng.uniform(0.1, 1, 3), info["loss"]
        after, rewards, terminated, truncated, info = recorder.step(
            actions, probability=probability
        )
        done = terminated | truncated
        for i in np.flatnonzero(~waiting):
            final = info["final_obs"][i] if done[i] and "final_obs" in info else after[i]
            outcome = rewards[i], final, terminated[i], losses[i], probability[i], truncated[i]
            steps[i].append([seen[i], actions[i], *outcome])
        seen, waiting = after, done & (mode is AutoresetMode.NEXT_STEP)
        restart = (rng.random(3) < 0.05) & ~waiting | done & (mode is AutoresetMode.DISABLED)
        if restart.any():
            losses = info["loss"]
            seen, info = recorder.reset(options={"reset_mask": restart.copy()})
            info["loss"] = np.where(restart, info["loss"], losses)
            for i in np.flatnonzero(restart):
                steps[i][-1][-1] = True
    assert_log_is(recorder.log(), steps)
    recorder.close()


@pytest.mark.parametrize("mode", list(AutoresetMode), ids=lambda mode: mode.value)
@pytest.mark.parametrize("kind", ["native", SyncVectorEnv], ids=["native", "sync"])
@settings(max_examples=12)
@given(generated() | st.sampled_from(OTHERS), st.integers(1, 15), st.integers(0, 1000))
def test_a_vector_loop_gives_the_steps_that_it_took(kind, mode, scenario, limit, seed):
    check_vector_loop(vector(kind, mode, scenario, limit), mode, seed)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP], ids=str)
def test_environments_in_other_processes(mode):
    check_vector_loop(vector(AsyncVectorEnv, mode, OTHERS[2], 5), mode, 0)


@settings(max_examples=20)
@given(generated() | st.sampled_from(OTHERS), st.integers(1, 15), st.booleans())
def test_a_single_loop_gives_the_steps_that_it_took(scenario, limit, resets_itself):
    rng = np.random.default_rng(1)
    env = single(scenario, limit)
    recorder = LogRecorder(gymnasium.wrappers.Autoreset(env) if resets_itself else env)
    seen, info = recorder.reset(seed=0)
    steps = []
    for _ in range(40):
        action, probability, loss = int(rng.integers(2)), rng.uniform(0.1, 1), info["loss"]
        after, reward, terminated, truncated, info = recorder.step(action, probability=probability)
        steps.append([seen, action, reward, after, terminated, loss, probability, truncated])
        seen = after
        if terminated or truncated:
            seen, *_, info = recorder.step(0) if resets_itself else recorder.reset()
    assert_log_is(recorder.log(), [steps])


def drive(recorder, steps=300, **probability):
    recorder.reset(seed=3)
    for action in np.random.default_rng(1).integers(2, size=steps):
        if any(recorder.step(action, **probability)[2:4]):
            recorder.reset()
    return recorder.log()


def test_wrappers_and_layouts_do_not_change_what_is_recorded():
    plain = drive(LogRecorder(single(frequency=0.5)))
    env = gymnasium.wrappers.NormalizeObservation(single(frequency=0.5, observation="compact"))
    wrapped = drive(LogRecorder(gymnasium.wrappers.NormalizeReward(env)))
    assert all(np.array_equal(getattr(plain, name), getattr(wrapped, name)) for name in NAMES)


def test_without_probabilities_it_serves_learning_and_fqe_and_survives_a_file(tmp_path):
    scenario = SPAIN.replace(frequency=0.5)
    bm_env.write_log(drive(LogRecorder(single(scenario, 20)), 4000), tmp_path / "log.npz")
    log = bm_env.read_log(tmp_path / "log.npz")
    assert log.probabilities is None
    policy = train("model-based", scenario, track="offline", log=log).policy
    assert solvers.grade(scenario, policy).gain_captured > 0.98
    truth = -solvers.grade(scenario, "always").values[scenario.scale.entry]
    assert ESTIMATORS["fqe"](log, lambda seen: 1) == pytest.approx(truth, rel=0.02)
    for name in "pdis", "wis", "dr":
        with pytest.raises(InputError, match="no probabilities"):
            ESTIMATORS[name](log, lambda seen: 1)


def test_a_probability_is_needed_only_at_accidents():
    recorder = LogRecorder(single(frequency=1, limit=100))
    _, info = recorder.reset(seed=0)
    for _ in range(20):
        info = recorder.step(1, probability=0.5 if info["loss"] else None)[4]
    log = recorder.log()
    assert np.array_equal(log.probabilities, np.where(log.accidents, 0.5, 1))
    for _ in range(20):
        recorder.step(1)
    with pytest.warns(InputWarning, match="have no probability"):
        assert len(log := recorder.log()) == 40 and log.probabilities is None


def test_a_loop_that_ignores_truncation_gives_one_long_episode():
    recorder = LogRecorder(single(frequency=0))
    recorder.reset(seed=0)
    for _ in range(20):
        recorder.step(0)
    assert len(recorder.log()) == 20 and recorder.log().starts.tolist() == [0]


def test_refusals_lose_no_step():
    for env, message in [
        (gymnasium.make("CartPole-v1"), "BonusMalus environment"),
        ("spain", "BonusMalus environment"),
        (single(exploring_starts=True), "exploring_starts"),
    ]:
        with pytest.raises(InputError, match=message):
            LogRecorder(env)
    recorder = LogRecorder(single())
    with pytest.raises(InputError, match="Nothing is recorded"):
        recorder.log()
    drive(recorder, 3)
    for probability in 0, -0.1, 1.5, [0.3, 0.7], "high", np.nan:
        with pytest.raises(InputError, match="probability of the action"):
            recorder.step(1, probability=probability)
    with pytest.raises(InputError, match="entry class"):
        recorder.reset(options={"class": 0})
    recorder.unwrapped.step(0)
    with pytest.raises(InputError, match="did not see"):
        recorder.step(0)
    assert len(recorder.log()) == 3
    flipped = gymnasium.wrappers.TransformAction(single(frequency=5), lambda a: 1 - a, None)
    with pytest.raises(InputError, match="changes the actions"):
        drive(LogRecorder(flipped))


@NEEDS_SB3
@pytest.mark.slow
def test_an_agent_is_logged_while_it_trains_on_shaped_rewards():
    from stable_baselines3 import PPO

    from agents.critics import Critic
    from agents.vec_env import BonusMalusVecEnv

    recorder = LogRecorder(gymnasium.make_vec("BonusMalusSpain-v0", 4, max_episode_steps=30))
    envs = BonusMalusVecEnv(recorder, shaped=True)
    model = PPO("MlpPolicy", envs, n_steps=64, gamma=envs.discount).learn(512)
    log = recorder.log()
    assert len(log) == 512 and len(log.starts) == 20 and log.rewards.max() == -70
    assert Critic(model, SPAIN).scaling.potential
