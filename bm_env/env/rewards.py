"""Converts costs to rewards, and measures how much reward a contract puts at stake."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from bm_env.arrays import Floats, frozen
from bm_env.model.states import Model

REWARD_FLOOR = -1e30  # a utility saturates here, which leaves room for sums in float32
_LOG_FLOOR = math.log(-REWARD_FLOOR)


def reward_of(model: Model, cost: Any) -> Any:
    """The reward for one cost, or for an array of costs."""
    driver = model.scenario.driver
    if driver.utility is not None:
        return np.maximum(model.utility_of(cost), REWARD_FLOOR)
    if driver.risk_aversion:
        power = np.minimum(driver.risk_aversion * cost, _LOG_FLOOR + 1)
        return np.maximum(-np.exp(power), REWARD_FLOOR)
    return -cost


class Stakes:
    """The magnitudes by which wrappers and learners scale rewards and losses: `env.stakes`.

    All are computed from the contract's premiums and transition rules, without a solver.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    @cached_property
    def _accident_free_reward(self) -> Floats:
        return reward_of(self._model, self._model.premium)

    @cached_property
    def mean_premium_reward(self) -> float:
        """The reward of an accident-free step, averaged over the states."""
        return float(self._accident_free_reward[: self._model.size].mean())

    @cached_property
    def largest(self) -> float:
        """The most reward that any report puts at stake, or else that of a premium. Never 0."""
        return float(self._by_state.max() or np.abs(self._accident_free_reward).max() or 1)

    @cached_property
    def accident_free(self) -> Floats:
        """By state, the discounted reward of paying premiums and never having an accident."""
        total = self._accident_free_reward.copy()
        successor = self._model.accident_free
        factor = self._model.discount
        total[self._model.size :] = 0
        for _ in range(48):  # each round doubles the years summed
            total += factor * total[successor]
            successor = successor[successor]
            factor = factor * factor
            if factor < 1e-17:
                break
        return frozen(total)

    @cached_property
    def _by_state(self) -> Floats:
        """By state, the most reward that a report puts at stake if no other accident follows."""
        model = self._model
        future = self.accident_free
        later = model.discount * np.abs(future[model.reported] - future[model.held]).max(axis=0)
        now = self._accident_free_reward - reward_of(
            model, model.premium + model.weight * model.deductible
        )
        return now + later

    @cached_property
    def reach(self) -> float:
        """The largest loss that costs no more than those stakes."""
        model = self._model
        low = np.full(len(model.premium), math.log(1e-6 * (model.premium.max() or 1)))
        for width in 40 / 2.0 ** np.arange(1, 13):
            cost = model.premium + model.weight * np.exp(low + width)
            reward = reward_of(model, cost)
            below_stake = (self._accident_free_reward - reward < self._by_state) & (
                reward > REWARD_FLOOR
            )
            low += width * below_stake
        return float(np.exp(low.max()) if self._by_state.any() else model.premium.max() or 1)

    def explored_loss(self, share: Floats) -> Floats:
        """Quantiles of the loss in an exploring start, from 0 to twice `reach`.

        The distribution is nearly log-uniform, because barriers differ widely.
        """
        return self.reach / 20 * np.expm1(share * math.log(41))
