"""Restarts of episodes on the bare track.

Most drivers reach one class within a few years, so restarts are needed to visit the others. A
contract with a horizon is never cut short, since its late years need their visits too.
"""

from typing import Any

import numpy as np
from gymnasium.vector import VectorWrapper

from agents.benchmark_tracks.bare_env import BareVectorEnv
from bm_env.arrays import Flags, Ints, Observations


class RandomRestarts(VectorWrapper):
    """Truncates episodes at random, after `mean_steps` on average."""

    def __init__(self, env: BareVectorEnv, mean_steps: int, seed: int) -> None:
        super().__init__(env)
        self._rng = np.random.default_rng([seed, 3])
        self._probability = 0 if "years_left" in env.columns else 1 / mean_steps

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        restarted = self._truncate(observations, info["class"])
        return observations, rewards, terminated, truncated | restarted, info

    def _truncate(self, observations: Observations, classes: Ints) -> Flags:
        return self._rng.random(self.num_envs) < self._probability


class TowardsRareClasses(RandomRestarts):
    """Restarts an episode at a renewal, with the probability visits(class) / visits(entry class).

    The agent then spends few steps in well-visited classes, and has many attempts at the rare ones.
    """

    def __init__(self, env: BareVectorEnv, seed: int) -> None:
        super().__init__(env, 1, seed)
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
        return renewed & (self._rng.random(self.num_envs) < probability) & (self._probability > 0)
