"""Rewards that are easier to learn from, and have the same optimal policy.

Raw rewards are mostly premiums, which swamp the few units that a decision is worth. So:

- They are centred by potential-based shaping (Ng, Harada and Russell, 1999). The potential is the
  discounted sum of premiums if no accident ever happens, so an accident-free step earns 0 and a
  report is charged at once for the premiums that it adds on that path.
- They are divided by twice the largest such charge, which keeps TD errors below 1.
- They are capped at four times that charge, far above any barrier, so that one huge held loss
  cannot wreck an update.

All three numbers are constants computed from the contract's premiums, without a solver.
"""

from typing import Any

import gymnasium
import numpy as np

from bm_env.arrays import Floats
from bm_env.env.dynamics import AnyMove
from bm_env.env.reward_scaling import RewardScaling
from bm_env.env.single import BonusMalusEnv
from bm_env.env.vector import BonusMalusVectorEnv
from bm_env.errors import InputError

CAP = 4.0
_CHANGE_REWARDS = (
    gymnasium.RewardWrapper,
    gymnasium.wrappers.NormalizeReward,
    gymnasium.vector.VectorRewardWrapper,
    gymnasium.wrappers.vector.NormalizeReward,
)


def check_one_step(steps: int, wrapper: str) -> None:
    """Refuse several steps at once, since `last_move` shows only the last of them."""
    if steps > 1:
        raise InputError(
            f"A wrapper inside {wrapper} takes several steps at once. Put {wrapper} inside it."
        )


class _Shaping:
    def __init__(self, env: Any, potential: bool) -> None:
        if not isinstance(env.unwrapped, BonusMalusEnv | BonusMalusVectorEnv):
            raise InputError(
                "Reward shaping needs a BonusMalus environment, or its native vector environment. "
                "It reads the contract, so the bare track does not allow it."
            )
        inner = env
        while inner is not env.unwrapped:
            if isinstance(inner, (*_CHANGE_REWARDS, ShapedReward, VectorShapedReward)):
                raise _changed_by(type(inner).__name__)
            inner = inner.env
        stakes = env.unwrapped.stakes
        self._potential = stakes.accident_free
        self._discount = env.unwrapped.discount
        self._stake = stakes.largest
        self._centre = None if potential else stakes.mean_premium_reward
        self.scaling = RewardScaling(
            scale=2 * self._stake,
            centre=self._centre or 0.0,
            potential=bool(potential),
            max_charge=CAP * self._stake,
            stake=self._stake,
        )

    def step(self, env: Any, action: Any) -> tuple[Any, ...]:
        """`env.step(action)`, with the reward shaped."""
        base = env.unwrapped
        taken = base.steps_taken
        observation, reward, *rest = env.step(action)
        if base.steps_taken == taken:  # a wrapper spent the step on a reset
            return observation, reward, *rest
        check_one_step(base.steps_taken - taken, "reward shaping")
        move = base.last_move
        if env is not base and np.any(abs(reward - move.reward) > 1e-6 * abs(move.reward)):
            raise _changed_by("a wrapper inside it")
        return observation, self._shaped(move), *rest

    def _shaped(self, move: AnyMove) -> Floats:
        next_potential = self._discount * self._potential[move.after]
        potential = self._potential[move.before]
        capped = np.maximum((move.reward + next_potential - potential) / self._stake, -CAP)
        if self._centre is not None:  # take the potential out again, and keep the cap
            capped = capped - (next_potential - potential + self._centre) / self._stake
        return np.where(move.stepped, capped / 2, 0.0)


def _changed_by(wrapper: str) -> InputError:
    return InputError(
        f"Reward shaping needs the environment's own rewards, and {wrapper} changes them. "
        "Apply shaping only once, and put that wrapper outside it."
    )


class ShapedReward(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Centred, scaled and capped rewards for a single `env`. Observations do not change.

    With `potential=False` they are centred on the mean premium instead. An agent must then find out
    for itself what a claim does to later premiums. `reward_scaling` records the change.
    """

    __module__ = "bm_env.wrappers"  # stored specs name the wrapper by its module

    def __init__(self, env: gymnasium.Env[Any, Any], potential: bool = True) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, potential=potential)
        super().__init__(env)
        self._shaping = _Shaping(env, potential)
        self.reward_scaling = self._shaping.scaling

    def step(self, action: Any) -> Any:
        observation, reward, *rest = self._shaping.step(self.env, action)
        return observation, float(reward), *rest


class VectorShapedReward(gymnasium.vector.VectorWrapper):
    """`ShapedReward` for a native vector environment `env`. `potential` has the same meaning."""

    def __init__(self, env: Any, potential: bool = True) -> None:
        super().__init__(env)
        self._shaping = _Shaping(env, potential)
        self.reward_scaling = self._shaping.scaling

    def step(self, actions: Any) -> Any:
        return self._shaping.step(self.env, actions)
