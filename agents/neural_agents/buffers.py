"""Stable-Baselines3's buffers, for a problem in which most steps hold no decision.

They read only the observation's accident flag. Saved models refer to them by this module's name.
"""

import math
from collections.abc import Generator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer, RolloutBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples, RolloutBufferSamples

from bm_env import InputError
from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.errors import warn
from bm_env.logs.packing import one_hot, pack
from bm_env.policy.observation import LOSS_TOP

_OTHER_SCENARIO = (
    "This model was trained on other rewards. To train it further, give it an environment of its "
    "own scenario, with no wrapper that changes rewards or observations."
)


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
        self._flag = flag
        self._longest = min(longest, self.buffer_size)
        self._gamma = gamma
        shape = self.buffer_size, self.n_envs
        self._returns = np.zeros(shape, dtype=np.float32)
        self._lengths = np.zeros(shape, dtype=int)
        self._runs_on = np.zeros(shape, dtype=bool)
        # A ring buffer of indices into those arrays. An overwritten entry is still a valid step.
        self._accidents = np.zeros(self._lengths.size, dtype=int)
        self._seen = 0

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
        self._returns[row] = 0
        self._lengths[row] = 0
        self._runs_on[row] = True
        ages = np.arange(self._longest)
        rows = (row - ages) % self.buffer_size
        running = self._runs_on[rows]  # (ages, environments)
        self._returns[rows] += running * np.outer(self._gamma**ages, self._scaled(reward))
        self._lengths[rows] += running
        self._runs_on[rows] = running & ~done & (next_obs[:, self._flag] == 0)
        self._runs_on[rows[-1]] = False

        cells = row * self.n_envs + np.flatnonzero(obs[:, self._flag])
        self._accidents.put(self._seen + np.arange(len(cells)), cells, mode="wrap")
        self._seen += len(cells)

    def _cells(self, batch_size: int) -> Ints:
        draw = np.random.randint
        cells = draw(self.size() * self.n_envs, size=batch_size)
        if self._seen:
            known = self._accidents[: self._seen]
            cells[: batch_size // 2] = known[draw(len(known), size=batch_size // 2)]
        return cells

    def _unpacked(self, stored: Observations) -> Observations:
        return stored

    def _scaled(self, reward: Floats) -> Floats:
        return reward

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        first = rows, env_indices = np.divmod(self._cells(batch_size), self.n_envs)
        lengths = self._lengths[first]
        last = (rows + lengths - 1) % self.buffer_size, env_indices
        parts = (
            self._normalize_obs(self._unpacked(self.observations[first]), env),
            self.actions[first],
            self._normalize_obs(self._unpacked(self.next_observations[last]), env),
            (self.dones[last] * (1 - self.timeouts[last]))[:, None],
            self._normalize_reward(self._returns[first][:, None], env),
            (self._gamma**lengths).astype(np.float32)[:, None],
        )
        return ReplayBufferSamples(*(torch.as_tensor(part, device=self.device) for part in parts))


class DecisionReplay(AccidentReplay):
    """An `AccidentReplay` for one-hot observations that can keep a whole training in memory.

    It stores the class as a number. It also draws held losses and rarely visited classes more often
    than they occur, which biases no target, since the choice does not depend on what came next.

    Args:
        floor: A held loss with a reward this low is never drawn, since it would swamp the batch.
        scaling: The `centre` and `scale` of a `RewardScaling` to apply to the rewards that it gives
            out. Saved with the model, it lets training go on in the plain environment.
        premium_rewards: By class index, the reward of a year's first period without an accident.
            Any other reward there is refused, since the scaling would not fit it.
        period: The index of the period in the observation, if it has one.
        loss_unit: The observation's unit of losses. Another one is refused too, since it shows
            other deductibles or transition rules.
    """

    def __init__(
        self,
        size: int,
        space: spaces.Box,
        *args: Any,
        flag: int,
        floor: float,
        scaling: Mapping[str, float] | None = None,
        premium_rewards: Sequence[tuple[int, float]] = (),
        period: int | None = None,
        loss_unit: float | None = None,
        **kwargs: Any,
    ) -> None:
        packed = spaces.Box(0, np.inf, (space.shape[0] - flag + 1,), np.float32)
        super().__init__(size, packed, *args, flag=1, **kwargs)
        self._classes = flag
        self._floor = floor
        self._scaling = scaling
        self._premium_rewards = np.full(flag, np.nan)
        for class_index, reward in premium_rewards:
            self._premium_rewards[class_index] = reward
        self._period = period
        self._unchecked_unit = loss_unit
        self._rng = np.random.default_rng(int(torch.randint(2**62, ())))  # follows SB3's seed
        self._pool = np.zeros(0, dtype=int)
        self._draws = 0

    def add(self, obs: Observations, next_obs: Observations, *rest: Any, **named: Any) -> None:
        row = self.pos
        super().add(pack(obs, self._classes), pack(next_obs, self._classes), *rest, **named)
        self._check_rewards(obs, self.observations[row, :, 0].astype(int), self.rewards[row])
        if self._unchecked_unit:
            self._check_unit(self._unchecked_unit, next_obs, named.get("infos") or rest[-1])

    def _check_unit(self, unit: float, next_obs: Observations, infos: list[dict[str, Any]]) -> None:
        for entry, info in zip(next_obs[:, self._classes + 1], infos, strict=True):
            if info.get("loss") and entry < LOSS_TOP:
                if not math.isclose(
                    math.log1p(info["loss"] / unit), entry, rel_tol=1e-5, abs_tol=1e-9
                ):
                    raise InputError(_OTHER_SCENARIO)
                self._unchecked_unit = None

    def _scaled(self, reward: Floats) -> Floats:
        if not self._scaling:
            return reward
        return (reward - self._scaling["centre"]) / self._scaling["scale"]

    def _check_rewards(self, obs: Observations, class_index: Ints, reward: Floats) -> None:
        pays_premium = obs[:, self._classes] == 0
        if self._period is not None:
            pays_premium &= obs[:, self._period] == 0
        expected = self._premium_rewards[class_index]
        if (pays_premium & (np.abs(reward - expected) > 1e-5 * np.abs(expected))).any():
            raise InputError(_OTHER_SCENARIO)
        if not self._scaling and pays_premium.any() and (reward[pays_premium] <= self._floor).all():
            warn(
                "These rewards are not scaled as the model expects, so training will ruin it. A "
                "barrier-dqn from release 1.2.0 cannot be trained further: train a new one."
            )

    def _unpacked(self, stored: Observations) -> Observations:
        return one_hot(stored, self._classes)

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        if self._scaling and env is not None and env.norm_reward:
            raise InputError(
                "barrier-dqn scales its own rewards. Leave VecNormalize out, or give it "
                "norm_obs=False and norm_reward=False."
            )
        return super().sample(batch_size, env)

    def _cells(self, batch_size: int) -> Ints:
        # weighting every step is slow, so one draw serves many batches
        if len(self._pool) < batch_size:
            self._draws += 1
            self._pool = self._drawn(batch_size * min(self._draws, 100))
        cells = self._pool[:batch_size]
        self._pool = self._pool[batch_size:]
        return cells

    def _drawn(self, count: int) -> Ints:
        rows = slice(self.size())
        class_index, has_accident = self.observations[rows, :, :2].reshape(-1, 2).T.astype(int)
        outcome = has_accident * (1 + self.actions[rows].ravel())  # no accident, held or reported
        group = outcome * self._classes + class_index
        counts = np.bincount(group, minlength=3 * self._classes).reshape(3, -1)
        shares = np.sqrt(counts)
        # An outcome with few steps gets less than its third, or the network would learn their
        # noise.
        shares *= np.minimum(counts.sum(axis=1, keepdims=True), 2000) / (
            shares.sum(axis=1, keepdims=True) + 1e-9
        )
        weights = (shares / np.maximum(counts, 1)).ravel()[group]
        is_ruinous = (outcome == 1) & (self.rewards[rows].ravel() <= self._floor)
        totals = np.cumsum(weights * ~is_ruinous + 1e-30)
        cells = totals.searchsorted(np.sort(self._rng.random(count)) * totals[-1])
        return self._rng.permutation(cells)


class AccidentRollouts(RolloutBuffer):
    """An epoch uses every accident, and as many other steps, which train only the critic.

    Args:
        flag: The index of the accident flag in the observation.
        value_lambda: The smallest lambda for the value targets. Advantages keep `gae_lambda`.
    """

    def __init__(self, *args: Any, flag: int, value_lambda: float, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._flag = flag
        self._value_lambda = value_lambda

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Flags) -> None:
        own = self.gae_lambda
        self.gae_lambda = max(own, self._value_lambda)
        super().compute_returns_and_advantage(last_values, dones)
        returns = self.returns
        self.gae_lambda = own
        super().compute_returns_and_advantage(last_values, dones)
        self.returns = returns
        self.advantages *= self.observations[..., self._flag]

    def get(self, batch_size: int | None = None) -> Generator[RolloutBufferSamples, None, None]:
        if not self.generator_ready:
            next(super().get(1))  # this call flattens the arrays
        shuffled = np.random.permutation
        has_accident = self.observations[:, self._flag] > 0
        others = shuffled(np.flatnonzero(~has_accident))[
            : max(has_accident.sum(), len(has_accident) // 4, 2)
        ]
        chosen = shuffled(np.append(np.flatnonzero(has_accident), others))
        for batch in np.array_split(chosen, math.ceil(len(chosen) / (batch_size or len(chosen)))):
            yield self._get_samples(batch)
