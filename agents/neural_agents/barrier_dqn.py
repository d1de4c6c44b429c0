"""`barrier-dqn`: Stable-Baselines3's DQN with a network that outputs barriers.

docs/learning.md gives the reasons for its configuration, which is the same on every task.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule, LinearSchedule, polyak_update
from stable_baselines3.common.vec_env import DummyVecEnv

from agents.benchmark_tracks import offline_log
from agents.benchmark_tracks.bare_env import Budget, EnvMaker
from agents.neural_agents import reward_scaling
from agents.neural_agents.barrier_network import BarrierDQNPolicy
from agents.neural_agents.buffers import DecisionReplay
from agents.neural_agents.configurations import Prepared, Tuned
from agents.neural_agents.vec_env import BonusMalusVecEnv
from agents.protocol import Settings, Watchers
from agents.scaling_record import keep_scaling
from bm_env import Log, Observer, Scenario
from bm_env.errors import number

_SETTINGS = {
    "copies": 256,
    "net_arch": [64, 64],
    "learning_rate": 4e-3,
    "batch_size": 512,
    "train_freq": 1,
    "gradient_steps": 2,
    "target_update_interval": 2048,
    "learning_starts": 0,
    "exploration_initial_eps": 0.0,
    "exploration_final_eps": 0.0,
    "return_years": 1,
}
_MAX_BUFFER_SIZE = 4_000_000  # steps
_MIN_HELD_LOSSES = 2000
_PHASE_STEPS = 100  # the length of a phase, in steps of each parallel environment


class _AlwaysReportPhases(BaseCallback):
    """Reports every loss in three phases out of four, once enough were held to learn m.

    G is learned only from reports, and only several reports in a row reach the highest malus
    classes. `barrier_network` defines m and G.
    """

    def __init__(self) -> None:
        super().__init__()
        self._held = 0

    def _on_step(self) -> bool:
        model = self.locals["self"]
        has_accident = model._last_obs[:, model.policy.columns["accident"].start] > 0
        self._held += int((self.locals["actions"][has_accident] == 0).sum())
        model.q_net.reports_all = (
            self._held >= _MIN_HELD_LOSSES and self.n_calls // _PHASE_STEPS % 4 > 0
        )
        return True

    def _on_training_end(self) -> None:
        self.locals["self"].q_net.reports_all = False


class BarrierDQN(Tuned):
    """The `barrier-dqn` agent. With the aided track's exploring starts, it needs no steering."""

    policy = BarrierDQNPolicy

    def __init__(self, aided: bool) -> None:
        super().__init__(DQN, **_SETTINGS, **({"episode_years": 3} if aided else {}))
        self.name = "barrier-dqn"
        self._aided = aided

    def callbacks(self, watchers: Watchers) -> list[BaseCallback]:
        return [_AlwaysReportPhases()]

    def prepare(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Prepared:
        budget = Budget(settings["steps"], watchers.moves)
        make_env = EnvMaker(scenario, budget, seed, self._aided)
        scaler = reward_scaling.measure(make_env, min(settings["steps"] // 10, 20_000), seed)
        bare = make_env(self._num_envs(settings))
        if self._aided:
            episodes = reward_scaling.Rescaled(bare, scaler, settings["episode_years"], seed)
        else:
            episodes = reward_scaling.TowardsRareClasses(bare, scaler, seed)
        arguments = dqn_arguments(settings, bare.columns, scaler)
        return Prepared(BonusMalusVecEnv(episodes), arguments, budget.spent)


class _SpacesOnlyEnv(gymnasium.Env[Any, Any]):
    """SB3 reads its spaces from an environment. This one cannot be stepped."""

    def __init__(self, observation_space: spaces.Box) -> None:
        self.observation_space = observation_space
        self.action_space = spaces.Discrete(2)


class OfflineBarrierDQN(BarrierDQN):
    """`barrier-dqn` with a replay buffer filled from a log, and as many updates as online."""

    def __init__(self, log: Log | None) -> None:
        super().__init__(aided=False)
        self._log = log

    def prepare(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Prepared:
        log = offline_log.require_log(self._log)
        space = Observer(scenario).space
        env = DummyVecEnv([lambda: _SpacesOnlyEnv(space)] * self._num_envs(settings))
        arguments = {"buffer_size": len(log)} | settings
        return Prepared(env, dqn_arguments(arguments, log.columns, _scaler_for(log)), len(log))

    def fit(self, model: Any, spent: int, settings: Settings, watchers: Watchers) -> None:
        log = offline_log.require_log(self._log)
        rewards = _scaler_for(log).scaled(log.rewards)
        ended = log.terminated | log.truncated
        # The log is cut into one stream for each parallel environment.
        vector_steps = (
            np.arange(len(log) // model.n_envs * model.n_envs).reshape(model.n_envs, -1).T
        )
        ended[vector_steps[-1]] = True
        infos = np.array([{}, {"TimeLimit.truncated": True}])
        for rows in vector_steps:
            before, after = log.unpack(log.packed[rows]), log.unpack(log.next_packed[rows])
            step_infos = infos[(ended[rows] & ~log.terminated[rows]).astype(int)]
            model.replay_buffer.add(
                before, after, log.actions[rows], rewards[rows], ended[rows], step_infos
            )

        model.set_logger(Logger(None, []))
        schedule = model.lr_schedule
        period = max(model.target_update_interval // model.n_envs, 1)
        for done in range(len(vector_steps)):
            model.lr_schedule = ConstantSchedule(schedule(1 - done / len(vector_steps)))
            model.train(model.gradient_steps, model.batch_size)
            if done % period == 0:
                polyak_update(model.q_net.parameters(), model.q_net_target.parameters(), model.tau)
        model.lr_schedule = schedule
        keep_scaling(model, _scaler_for(log).scaling)


def _scaler_for(log: Log) -> reward_scaling.WarmUpEstimates:
    period = np.zeros(len(log))
    if "period" in log.columns:
        period = log.entries("period")[:, 0].astype(float)
    losses = log.entries("loss")[:, 0].astype(float)
    return reward_scaling.fit_scaler(
        log.rewards, log.accidents, log.actions > 0, losses, period, log.discount
    )


def dqn_arguments(
    settings: Settings, columns: Mapping[str, slice], scaler: reward_scaling.WarmUpEstimates
) -> Settings:
    arguments = {
        key: each for key, each in settings.items() if key in inspect.signature(DQN).parameters
    }
    if not callable(rate := arguments["learning_rate"]):
        arguments["learning_rate"] = LinearSchedule(number("learning_rate", rate), 0.0, 1.0)
    network = {
        "columns": columns,
        "net_arch": settings["net_arch"],
        "optimizer_kwargs": {"fused": True},
    }
    arguments["policy_kwargs"] = network | arguments.get("policy_kwargs", {})
    replay = {
        "flag": columns["accident"].start,
        "longest": max(round(number("return_years", settings["return_years"]) * scaler.periods), 1),
        "gamma": settings["gamma"],
        "floor": float(scaler.scaled(np.array(scaler.floor))) + 1e-4,
    }
    defaults = {"replay_buffer_class": DecisionReplay, "replay_buffer_kwargs": replay}
    return defaults | {"buffer_size": min(settings["steps"], _MAX_BUFFER_SIZE)} | arguments
