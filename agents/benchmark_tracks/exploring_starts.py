"""Transitions for the NumPy learners, which know a scenario only by observing it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agents.protocol import StepWatcher
from bm_env import Scenario, VectorShapedReward
from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.env.vector import BonusMalusVectorEnv
from bm_env.errors import whole
from bm_env.policy.situations import Situations

_MAX_STATES = 200_000


@dataclass(frozen=True)
class Transitions:
    """A batch of steps.

    `after` is never an exploring start, so its losses follow the true distribution.
    """

    before: Situations
    action: Ints
    reward: Floats
    after: Situations
    terminated: Flags


def table_size(scenario: Scenario) -> int:
    """The number of states. Refuses a scenario that is too large for a tabular learner."""
    scenario.need_one_driver("A table learner, unlike a neural network,")
    key = "the number of states that a table learner can keep"
    return whole(key, scenario.model.size, 1, _MAX_STATES)


def exploring_env(scenario: Scenario, num_envs: int, episode_steps: int) -> BonusMalusVectorEnv:
    return BonusMalusVectorEnv(
        num_envs,
        scenario,
        observation="compact",
        exploring_starts=True,
        max_episode_steps=episode_steps,
        autoreset_mode="SameStep",
    )


def explore(
    env: BonusMalusVectorEnv | VectorShapedReward, steps: int, seed: int, on_step: StepWatcher
) -> Iterator[Transitions]:
    """Batches of steps with random actions."""
    native = env.unwrapped
    assert isinstance(native, BonusMalusVectorEnv)
    observer = native.observer
    num_envs = native.num_envs

    def situations(observations: Observations, info: dict[str, Floats]) -> Situations:
        seen = observer.decode(observations)
        return Situations(observer.states(seen), seen.kind, info["loss"])

    rng = np.random.default_rng([seed, 1])
    current = situations(*env.reset(seed=seed))
    for _ in range(steps // num_envs):
        action = rng.integers(2, size=num_envs)
        observations, reward, terminated, _, info = env.step(action)
        on_step(native.last_move)
        before = current
        current = situations(observations, info)
        after = (
            situations(info["final_obs"], info["final_info"]) if "final_obs" in info else current
        )
        yield Transitions(before, action, reward, after, terminated)


def loss_edges(env: BonusMalusVectorEnv, bins: int) -> Floats:
    """The edges of loss bins, from 0, such that exploring starts fill the bins evenly."""
    return env.stakes.explored_loss(np.linspace(0, 1, bins + 1))
