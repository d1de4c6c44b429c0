"""Reward and loss scaling for a network on the bare track, estimated from a random warm-up.

The estimates are then fixed, because running statistics would make stored steps stale.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector import VectorWrapper

from agents.benchmark_tracks.bare_env import BareVectorEnv, EnvMaker
from bm_env import RewardScaling
from bm_env.arrays import Flags, Floats, Ints, Observations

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


def measure(make_env: EnvMaker, steps: int, seed: int) -> WarmUpEstimates:
    """Estimate the scaler from at most `steps` steps with random actions."""
    num_envs = max(steps // 500, 1)
    env = make_env(num_envs)
    rng = np.random.default_rng([seed, 1])
    columns = env.columns
    wanted = [columns[name].start for name in ("accident", "loss", "period") if name in columns]
    observations, _ = env.reset()
    rows = [np.zeros((0, 2 + len(wanted)))]
    for _ in range(steps // num_envs):
        actions = rng.integers(2, size=num_envs)
        seen = observations[:, wanted]
        observations, rewards, terminated, truncated, _ = env.step(actions)
        rows.append(np.column_stack([actions, rewards, seen]))
        if (ended := terminated | truncated).any():
            observations, _ = env.reset(options={"reset_mask": ended})
    action, reward, accident, loss, *rest = np.concatenate(rows).T
    period = rest[0] if rest else np.zeros_like(reward)
    return fit_scaler(reward, accident > 0, action > 0, loss, period, env.discount)


def fit_scaler(
    reward: Floats,
    has_accident: Flags,
    reported: Flags,
    loss: Floats,
    period: Floats,
    discount: float,
) -> WarmUpEstimates:
    premiums = reward[~has_accident & (period == 0)]
    if not len(premiums):
        premiums = reward if len(reward) else np.zeros(1)
    spread = float(np.ptp(premiums) or np.abs(premiums).max() or 1)
    periods = round(1 / period[period > 0].min()) if period.any() else 1
    # No claim costs more than the whole spread in every year to come.
    years = 1 / max(1 - discount**periods, 1 / _LONGEST_CONSEQUENCE)
    floor = reward[~has_accident | reported].min(initial=premiums.min()) - years * spread
    held = has_accident & ~reported & (reward > floor)
    top = float(loss[held].max()) if held.any() else math.log(100)
    centre = reward[~has_accident].mean() if (~has_accident).any() else premiums.mean()
    return WarmUpEstimates(float(centre), spread, float(floor), max(top, 0.1), periods)


class Rescaled(VectorWrapper):
    """Centres, scales and clips rewards by the `WarmUpEstimates`, and truncates episodes at random.

    Most drivers reach one class within a few years, so restarts are needed to visit the others.
    """

    def __init__(self, env: BareVectorEnv, scaler: WarmUpEstimates, years: int, seed: int) -> None:
        super().__init__(env)
        self._scaler = scaler
        self.reward_scaling = scaler.scaling
        self._rng = np.random.default_rng([seed, 3])
        # A contract with a horizon ends by itself, and its late years need their visits too.
        self._truncation_probability = (
            0 if "years_left" in env.columns else 1 / (years * scaler.periods)
        )

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        restarted = self._truncate(observations, info["class"])
        return observations, self._scaler.scaled(rewards), terminated, truncated | restarted, info

    def _truncate(self, observations: Observations, classes: Ints) -> Flags:
        return self._rng.random(self.num_envs) < self._truncation_probability


class TowardsRareClasses(Rescaled):
    """Restarts an episode at a renewal, with the probability visits(class) / visits(entry class).

    The agent then spends few steps in well-visited classes, and has many attempts at the rare ones.
    """

    def __init__(self, env: BareVectorEnv, scaler: WarmUpEstimates, seed: int) -> None:
        super().__init__(env, scaler, 1, seed)
        self._period = env.columns.get("period")
        self._visits = np.zeros(env.columns["class"].stop)
        self._entry = 0

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        observations, info = self.env.reset(seed=seed, options=options)
        started = info["class"][info["_class"]]
        self._entry = started[0]
        self._visits[self._entry] += len(started)
        return observations, info

    def _truncate(self, observations: Observations, classes: Ints) -> Flags:
        renewed = np.ones(self.num_envs, dtype=bool)
        if self._period is not None:
            renewed = observations[:, self._period.start] == 0
        np.add.at(self._visits, classes[renewed & (classes != self._entry)], 1)
        probability = self._visits[classes] / self._visits[self._entry]
        return (
            renewed
            & (self._rng.random(self.num_envs) < probability)
            & (self._truncation_probability > 0)
        )
