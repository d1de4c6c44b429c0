"""Reward and loss scaling for a network on the bare track, estimated from a random warm-up.

The estimates are then fixed, because running statistics would make stored steps stale.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from agents.benchmark_tracks.bare_env import EnvMaker
from agents.step_costs import Steps, steps_in, steps_of
from bm_env import RewardScaling
from bm_env.arrays import Floats, Ints, Observations
from bm_env.logs.packing import pack, packed_columns

_LONGEST_CONSEQUENCE = 50  # the years that a claim may cost, if the discount sets no nearer limit
# The unit of scaled rewards, in spreads. A claim costs about this much, so TD errors stay below 1.
_SCALE = 6


@dataclass(frozen=True)
class WarmUpEstimates:
    centre: float  # the mean reward of a step without an accident
    spread: float  # from the lowest premium seen to the highest, in units of reward
    floor: float  # a held loss that takes the reward below this should have been reported
    top: float  # the observation's entry for the largest held loss that stayed above the floor
    periods: int

    def scaled(self, rewards: Floats) -> Floats:
        return (np.maximum(rewards, self.floor) - self.centre) / (_SCALE * self.spread)

    @property
    def scaling(self) -> RewardScaling:
        return RewardScaling(scale=_SCALE * self.spread, centre=self.centre, floor=self.floor)


def warm_up(make_env: EnvMaker, steps: int, seed: int) -> tuple[Steps, WarmUpEstimates]:
    """Take at most `steps` steps with random actions, and estimate the scaling from them."""
    num_envs = max(steps // 500, 1)
    env = make_env(num_envs)
    rng = np.random.default_rng([seed, 1])
    classes = env.columns["class"].stop
    observations, _ = env.reset()
    packed = [pack(observations[:0], classes)]
    actions = [np.zeros(0, dtype=int)]
    rewards = [np.zeros(0)]
    for _ in range(steps // num_envs):
        packed.append(pack(observations, classes))
        actions.append(rng.integers(2, size=num_envs))
        observations, reward, terminated, truncated, _ = env.step(actions[-1])
        rewards.append(reward)
        if (ended := terminated | truncated).any():
            observations, _ = env.reset(options={"reset_mask": ended})
    taken = np.concatenate(packed), np.concatenate(actions), np.concatenate(rewards)
    return steps_of(env.columns, *taken), fit_scaler(env.columns, *taken, env.discount)


def fit_scaler(
    columns: Mapping[str, slice],
    packed: Observations,
    actions: Ints,
    reward: Floats,
    discount: float,
) -> WarmUpEstimates:
    parts = {
        name: packed[:, at.start].astype(float) for name, at in packed_columns(columns).items()
    }
    has_accident = parts["accident"] > 0
    reported = actions > 0
    period = parts.get("period", np.zeros(len(packed)))
    premiums = reward[~has_accident & (period == 0)]
    if not len(premiums):
        premiums = reward if len(reward) else np.zeros(1)
    spread = float(np.ptp(premiums) or np.abs(premiums).max() or 1)
    periods = steps_in(period)
    # No claim costs more than the whole spread in every year to come.
    years = 1 / max(1 - discount**periods, 1 / _LONGEST_CONSEQUENCE)
    floor = reward[~has_accident | reported].min(initial=premiums.min()) - years * spread
    held = has_accident & ~reported & (reward > floor)
    top = float(parts["loss"][held].max()) if held.any() else math.log(100)
    centre = reward[~has_accident].mean() if (~has_accident).any() else premiums.mean()
    return WarmUpEstimates(float(centre), spread, float(floor), max(top, 0.1), periods)


class Rescaled(VectorWrapper):
    """Centres, scales and clips rewards by the `WarmUpEstimates`."""

    def __init__(self, env: VectorEnv[Any, Any, Any], scaler: WarmUpEstimates) -> None:
        super().__init__(env)
        self._scaler = scaler
        self.reward_scaling = scaler.scaling

    def step(self, actions: Any) -> Any:
        observations, rewards, *rest = self.env.step(actions)
        return observations, self._scaler.scaled(rewards), *rest
