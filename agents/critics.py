"""A trained agent's value estimates, converted to the environment's own rewards."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.scaling_record import scaling_of
from bm_env import InputError, Observer, RewardScaling
from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.env.reward_scaling import is_capped, offsets
from bm_env.env.rewards import Stakes
from bm_env.errors import shown, warn
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.policy.situations import ReadObservations, read_observations
from bm_env.policy.training_record import TrainedOn, normaliser_of

_MAX_ENTRIES = 1 << 21  # of the observations in one call of a network


class NoCritic(InputError):
    """This policy has no value estimates that can be put in the environment's rewards."""


class Critic:
    """The value estimates of a `policy` that was trained on the `scenario`, in its own rewards.

    The policy is a Q-table or a Stable-Baselines3 model. `scaling` says how its rewards were
    changed. By default it is the one that was saved with it, or that its environment applies.

    Attributes:
        observer: The `Observer` of the observations that it was trained on.
        has_q_values: False for PPO and A2C, whose critic estimates only V.
    """

    def __init__(
        self, policy: Any, scenario: ScenarioLike, *, scaling: RewardScaling | None = None
    ) -> None:
        self._policy = policy
        self._is_table = hasattr(policy, "scaled_q_values")
        network = getattr(policy, "policy", None)
        self.has_q_values = self._is_table or hasattr(network, "q_net")
        has_values = hasattr(network, "predict_values") and not hasattr(network, "lstm_actor")
        if not (self.has_q_values or has_values):
            raise NoCritic(
                f"A {type(policy).__name__} has no critic. The agents q-learning, dqn, "
                "barrier-dqn, ppo and a2c have one. For true values, use solvers.oracle."
            )
        self.observer = _observer_of(policy, scenario)
        if scaling is not None and not isinstance(scaling, RewardScaling):
            raise InputError(f"scaling is {shown(scaling)}. Give a bm_env.RewardScaling.")
        found = scaling or scaling_of(policy)
        if found is None:
            raise NoCritic(
                "It is not known how this policy's rewards were scaled. It was saved without that "
                "record, or its environment has a wrapper that may change rewards, or a "
                "VecNormalize whose training and norm_reward are now off. Give Critic the "
                "scaling: bm_env.RewardScaling() if the rewards were not changed."
            )
        self.scaling = found
        model = self.observer.scenario.model
        if found.stake and not math.isclose(found.stake, Stakes(model).largest, rel_tol=1e-6):
            raise NoCritic(
                "This policy was trained on other rewards: the premiums, deductibles, discount or "
                "utility differ. Give the scenario that it was trained on."
            )
        discount = getattr(policy, "gamma", model.discount)
        if not math.isclose(discount, model.discount, rel_tol=1e-6):
            if found.potential or (found.centre and discount >= 1):
                raise NoCritic(_other_discount(discount, model.discount, "cannot be converted"))
            warn(_other_discount(discount, model.discount, "are those of another return"))
        self._offsets = offsets(found, model, discount)

    def values(self, observations: ArrayLike) -> Floats:
        """Its estimates of V at the `observations`. With Q-values, V is Q of the greedy action."""
        read = read_observations(self.observer, observations)
        estimates = self._estimates(read)
        if self.has_q_values and len(estimates):
            actions = self._actions(read, estimates)
            estimates = np.take_along_axis(estimates, actions[:, None], axis=1)
        return estimates[:, 0].reshape(read.shape)[()]

    def q_values(self, observations: ArrayLike) -> Floats:
        """Its estimates of Q at the `observations`: of holding (column 0), and of reporting."""
        if not self.has_q_values:
            name = type(self._policy).__name__
            raise NoCritic(f"The critic of {name} estimates only V, and not Q. Use values.")
        read = read_observations(self.observer, observations)
        return self._estimates(read).reshape(*read.shape, 2)

    def is_capped(self, observations: ArrayLike) -> Flags:
        """For each of the `observations` and each action, whether training capped its reward.

        There the estimate of Q cannot be compared with the true one, which is lower.
        """
        read = read_observations(self.observer, observations)
        model = self.observer.scenario.model
        return is_capped(self.scaling, model, read.situations).reshape(*read.shape, 2)

    def _actions(self, read: ReadObservations, q_values: Floats) -> Ints:
        return self._policy.predict(read.rows)[0] if self._is_table else q_values.argmax(axis=1)

    def _estimates(self, read: ReadObservations) -> Floats:
        """(observations, 2) for Q, or (observations, 1) for V."""
        state = read.situations.state
        scaled = np.empty((len(state), 1 + self.has_q_values))
        size = max(_MAX_ENTRIES // self.observer.size, 1)
        for start in range(0, len(state), size):
            scaled[start : start + size] = self._scaled(read.rows[start : start + size])
        estimates = self.scaling.scale * scaled + self._offsets[state, None]
        estimates[state >= self.observer.scenario.model.size] = 0  # the contract has ended
        return estimates

    def _scaled(self, rows: Observations) -> Floats:
        if self._is_table:
            return self._policy.scaled_q_values(rows)
        import torch

        if (statistics := normaliser_of(self._policy)) is not None:
            rows = statistics.normalize_obs(rows)
        network = self._policy.policy
        network.set_training_mode(False)
        with torch.no_grad():
            tensor = torch.tensor(rows, dtype=torch.float32, device=network.device)
            estimates = (
                network.q_net(tensor) if self.has_q_values else network.predict_values(tensor)
            )
        return estimates.double().cpu().numpy()


def _observer_of(policy: Any, source: ScenarioLike) -> Observer:
    scenario = load_scenario(source)
    record = TrainedOn.of_model(policy)
    if record is not None and not record.hide_history:
        observer = Observer(scenario, record.observation)
        is_same = not record.differences(observer) and record.ranges == observer.ranges
        if is_same and policy.observation_space.shape == (observer.size,):
            return observer
    raise NoCritic(
        f"This policy was not trained on the plain observations of {scenario.name}, so its "
        "estimates are not of these states. Give the scenario that it was trained on."
    )


def _other_discount(gamma: float, discount: float, consequence: str) -> str:
    return (
        f"The model's gamma is {gamma:g}, and the scenario's discount is {discount:.7g}, so its "
        f"estimates {consequence}. Train with gamma=env.unwrapped.discount."
    )
