"""Stable-Baselines3's buffers, for a problem in which most steps hold no decision.

Both read only the observation's accident flag. Saved models refer to them by this module's name.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import ReplayBuffer, RolloutBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples, RolloutBufferSamples

from bm_env.arrays import Flags, Floats, Ints, Observations


class AccidentReplay(ReplayBuffer):
    """A replay buffer that fills half of each batch with accidents, and uses multi-step returns.

    A return continues through steps without an accident. The action has no effect in those steps,
    so the longer return is valid for any policy.

    Args:
        flag: The index of the accident flag in the observation.
        longest: The most steps in one return.
    """

    def __init__(self, *args: Any, flag: int, longest: int, gamma: float, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._flag, self._longest, self._gamma = flag, min(longest, self.buffer_size), gamma
        shape = self.buffer_size, self.n_envs
        self._returns = np.zeros(shape, dtype=np.float32)
        self._lengths = np.zeros(shape, dtype=int)
        self._runs_on = np.zeros(shape, dtype=bool)
        # A ring buffer of indices into those arrays. An overwritten entry is still a valid step.
        self._accidents, self._seen = np.zeros(self._lengths.size, dtype=int), 0

    def add(
        self,
        obs: Observations,
        next_obs: Observations,
        action: Ints,
        reward: Floats,
        done: Flags,
        infos: list[dict[str, Any]],
    ) -> None:
        row = self.pos
        super().add(obs, next_obs, action, reward, done, infos)
        self._returns[row], self._lengths[row], self._runs_on[row] = 0, 0, True
        ages = np.arange(self._longest)
        rows = (row - ages) % self.buffer_size
        running = self._runs_on[rows]  # (ages, environments)
        self._returns[rows] += running * np.outer(self._gamma**ages, reward)
        self._lengths[rows] += running
        self._runs_on[rows] = running & ~done & (next_obs[:, self._flag] == 0)
        self._runs_on[rows[-1]] = False

        cells = row * self.n_envs + np.flatnonzero(obs[:, self._flag])
        self._accidents.put(self._seen + np.arange(len(cells)), cells, mode="wrap")
        self._seen += len(cells)

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        draw = np.random.randint
        cells = draw(self.size() * self.n_envs, size=batch_size)
        if self._seen:
            known = self._accidents[: self._seen]
            cells[: batch_size // 2] = known[draw(len(known), size=batch_size // 2)]
        first = rows, copies = np.divmod(cells, self.n_envs)
        lengths = self._lengths[first]
        last = (rows + lengths - 1) % self.buffer_size, copies
        parts = (
            self._normalize_obs(self.observations[first], env),
            self.actions[first],
            self._normalize_obs(self.next_observations[last], env),
            (self.dones[last] * (1 - self.timeouts[last]))[:, None],
            self._normalize_reward(self._returns[first][:, None], env),
            (self._gamma**lengths).astype(np.float32)[:, None],
        )
        return ReplayBufferSamples(*(torch.as_tensor(part, device=self.device) for part in parts))


class AccidentRollouts(RolloutBuffer):
    """An epoch uses every accident, and as many other steps, which train only the critic.

    Args:
        flag: The index of the accident flag in the observation.
        value_lambda: The smallest lambda for the value targets. Advantages keep `gae_lambda`.
    """

    def __init__(self, *args: Any, flag: int, value_lambda: float, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._flag, self._value_lambda = flag, value_lambda

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Flags) -> None:
        own = self.gae_lambda
        self.gae_lambda = max(own, self._value_lambda)
        super().compute_returns_and_advantage(last_values, dones)
        returns, self.gae_lambda = self.returns, own
        super().compute_returns_and_advantage(last_values, dones)
        self.returns = returns
        self.advantages *= self.observations[..., self._flag]

    def get(self, batch_size: int | None = None) -> Generator[RolloutBufferSamples, None, None]:
        if not self.generator_ready:
            next(super().get(1))  # which flattens the arrays
        shuffled = np.random.permutation
        hit = self.observations[:, self._flag] > 0
        others = shuffled(np.flatnonzero(~hit))[: max(hit.sum(), len(hit) // 4, 2)]
        chosen = shuffled(np.append(np.flatnonzero(hit), others))
        for batch in np.array_split(chosen, math.ceil(len(chosen) / (batch_size or len(chosen)))):
            yield self._get_samples(batch)
