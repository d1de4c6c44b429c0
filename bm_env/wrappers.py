"""Rewards that are easier to learn from, and have the same optimal policy.

Raw rewards are mostly premiums, which swamp the few units that a decision is worth. So:

- They are centred by potential-based shaping (Ng, Harada and Russell, 1999). The potential is the
  discounted sum of premiums if no accident ever happens, so a quiet step earns 0 and a report is
  charged at once for the premiums that it adds on that path.
- They are divided by twice the largest such charge, which keeps TD errors below 1.
- They are capped at four times that charge, far above any barrier, so that one huge held loss
  cannot wreck an update.

All three numbers are fixed, and read off the contract's premiums. None comes from a solver.
"""

from typing import Any

import gymnasium
import numpy as np

from bm_env.errors import InputError

CAP = 4.0


class _Shaping:
    def __init__(self, env: Any, potential: bool) -> None:
        if not hasattr(env.unwrapped, "_last_move"):
            raise InputError("Reward shaping needs a BonusMalus environment, or its native vector.")
        dynamics = env.unwrapped._dynamics
        self._potential, self._discount = dynamics.accident_free, dynamics.model.discount
        self._stake = float(dynamics.stakes.max() or np.abs(dynamics.quiet_reward).max() or 1)
        self._centre = None if potential else dynamics.quiet_reward[: dynamics.model.size].mean()

    def __call__(self, env: Any, reward: Any) -> Any:
        before, after, stepped = env.unwrapped._last_move()
        shaped = reward + self._discount * self._potential[after] - self._potential[before]
        capped = np.maximum(shaped / self._stake, -CAP)
        if self._centre is not None:  # take the potential out again, and keep the cap
            rise = self._discount * self._potential[after] - self._potential[before]
            capped = capped - (rise + self._centre) / self._stake
        return stepped * capped / 2


class ShapedReward(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Centred, scaled and capped rewards for a single environment. Observations do not change.

    With `potential=False` they are centred on the mean premium instead. An agent must then find
    out for itself what a claim does to later premiums.
    """

    def __init__(self, env: gymnasium.Env[Any, Any], potential: bool = True) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, potential=potential)
        super().__init__(env)
        self._shape = _Shaping(env, potential)

    def step(self, action: Any) -> Any:
        observation, reward, *rest = self.env.step(action)
        return observation, float(self._shape(self.env, reward)), *rest


class VectorShapedReward(gymnasium.vector.VectorWrapper):
    """`ShapedReward` for the native vector environment."""

    def __init__(self, env: Any, potential: bool = True) -> None:
        super().__init__(env)
        self._shape = _Shaping(env, potential)

    def step(self, actions: Any) -> Any:
        observations, rewards, *rest = self.env.step(actions)
        return observations, self._shape(self.env, rewards), *rest
