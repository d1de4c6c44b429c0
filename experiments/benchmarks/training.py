"""The environment's share of PPO's training time."""

import time
from collections.abc import Iterator
from typing import Any

import gymnasium

from agents.protocol import Watchers
from bm_env import ShapedReward, load_scenario
from experiments.benchmarks.timing import Measurement, seconds, versus

_STEPS = 200_000


def _train(dummy: bool) -> tuple[float, float]:
    """The total training time, and the time spent in the environment, in seconds."""
    from stable_baselines3.common.vec_env import DummyVecEnv

    from agents.neural_agents import configurations

    def single() -> ShapedReward:
        env = gymnasium.make("BonusMalus-v0", exploring_starts="weighted", max_episode_steps=2)
        return ShapedReward(env, potential=False)

    scenario = load_scenario("spain")
    agent = configurations.AIDED["ppo"]
    prepared = agent.prepare(scenario, 0, agent.defaults(scenario, {}), Watchers())
    env: Any = prepared.env
    env = DummyVecEnv([single] * env.num_envs) if dummy else env
    inside = 0.0
    step = env.step

    def timed_step(actions: Any) -> Any:
        nonlocal inside
        began = time.perf_counter()
        result = step(actions)
        inside += time.perf_counter() - began
        return result

    env.step = timed_step
    with configurations.one_thread():
        model = configurations.PPO("MlpPolicy", env, seed=0, **prepared.arguments)
        return seconds(lambda: model.learn(_STEPS, configurations.Bootstrap())), inside


def rows() -> Iterator[Measurement]:
    ours, inside = _train(dummy=False)
    theirs, inside_theirs = _train(dummy=True)
    share = 100 * inside / ours
    work = "PPO, spain: time in the environment"
    peer = "DummyVecEnv"
    yield Measurement(
        work, "%", share, peer, 100 * inside_theirs / theirs, None, "under 10", share < 10
    )
    yield versus("PPO, spain: 200,000 steps", "s", ours, peer, theirs)
