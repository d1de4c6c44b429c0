"""`barrier-dqn`: Stable-Baselines3's DQN with a network that outputs barriers.

docs/learning.md gives the reasons for its configuration, which is the same on every task.
"""

import inspect
import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule, LinearSchedule, polyak_update
from stable_baselines3.common.vec_env import DummyVecEnv

from agents.benchmark_tracks import offline_log
from agents.benchmark_tracks.bare_env import Budget, EnvMaker
from agents.neural_agents import reward_scaling
from agents.neural_agents.barrier_network import BarrierDQNPolicy, Exploration
from agents.neural_agents.buffers import DecisionReplay
from agents.neural_agents.configurations import Prepared, Tuned
from agents.neural_agents.network_costs import has_one_distribution
from agents.neural_agents.restarts import RandomRestarts, TowardsRareClasses
from agents.neural_agents.vec_env import BonusMalusVecEnv
from agents.protocol import Settings, Watchers
from agents.step_costs import StepCosts, Steps, steps_of
from bm_env import InputError, Log, Observer, Scenario
from bm_env.errors import number

_VECTOR_STEPS_PER_TARGET = 8
_SETTINGS = {
    "copies": 256,
    "net_arch": [64, 64],
    "learning_rate": 4e-3,
    "batch_size": 256,
    "train_freq": 1,
    "gradient_steps": 2,
    "target_update_interval": 256 * _VECTOR_STEPS_PER_TARGET,
    "learning_starts": 0,
    "exploration_initial_eps": 0.0,
    "exploration_final_eps": 0.0,
    "return_years": 1,
}
_MAX_BUFFER_SIZE = 4_000_000  # steps
_MIN_VECTOR_STEPS = 1500  # so that a short run's values still look years ahead
_PHASE_STEPS = 100  # the length of a phase, in steps of each parallel environment
_PHASES: tuple[Exploration, ...] = "noisy", "report", "hold", "report"


class _Schedule(BaseCallback):
    """Takes the exploration through its phases, and measures the costs again as steps come in."""

    def __init__(self, warm_up: Steps) -> None:
        super().__init__()
        self._warm_up = warm_up
        self._due = 1

    def _on_training_start(self) -> None:
        _measure(self.model, self._warm_up)

    def _on_step(self) -> bool:
        self.locals["self"].q_net.exploration = _PHASES[self.n_calls // _PHASE_STEPS % len(_PHASES)]
        if self.n_calls >= self._due:
            self._due = math.ceil(1.5 * self.n_calls) + 10
            _measure(self.model, self._warm_up)
        return True

    def _on_training_end(self) -> None:
        self.locals["self"].q_net.exploration = "noisy"


def _measure(model: Any, warm_up: Steps | None) -> None:
    """Give the network the costs that the replay buffer and the warm-up show."""
    buffer = model.replay_buffer
    columns = model.policy.columns

    def stored(array: NDArray[Any]) -> NDArray[Any]:
        return array[: buffer.size()].reshape(-1, *array.shape[2:])

    actions = stored(buffer.actions)[:, 0]
    rewards = stored(buffer.rewards)
    steps = steps_of(columns, stored(buffer.observations), actions, rewards)
    # The loss of an exploring start is artificial, so accidents are counted on arrival in a state.
    arrivals = steps_of(columns, stored(buffer.next_observations), actions, rewards)
    goes_on = stored(buffer.dones) <= stored(buffer.timeouts)
    kind = arrivals.kind[goes_on]
    loss = arrivals.loss[goes_on]
    if warm_up is not None:
        steps = Steps(*map(np.concatenate, zip(warm_up, steps, strict=True)))
        kind = np.append(warm_up.kind, kind)
        loss = np.append(warm_up.loss, loss)
    tables = model.q_net.cost
    costs = StepCosts(steps, len(tables.largest), len(tables.may_hold))
    scaling = model.replay_buffer_kwargs["scaling"]
    tables.update(costs, scaling["centre"], scaling["scale"], kind, loss)


class BarrierDQN(Tuned):
    """The `barrier-dqn` agent. With the aided track's exploring starts, it needs no steering."""

    policy = BarrierDQNPolicy

    def __init__(self, aided: bool) -> None:
        super().__init__(DQN, **_SETTINGS, **({"episode_years": 3} if aided else {}))
        self.name = "barrier-dqn"
        self._aided = aided

    def _num_envs(self, settings: Settings) -> int:
        num_envs = super()._num_envs(settings)
        if settings["copies"] == _SETTINGS["copies"]:
            num_envs = min(num_envs, max(settings["steps"] // _MIN_VECTOR_STEPS, 16))
        return num_envs

    def prepare(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Prepared:
        budget = Budget(settings["steps"], watchers.moves)
        make_env = EnvMaker(scenario, budget, seed, self._aided)
        warm_up, scaler = reward_scaling.warm_up(
            make_env, min(settings["steps"] // 10, 20_000), seed
        )
        bare = make_env(self._num_envs(settings))
        if self._aided:
            episodes = RandomRestarts(bare, settings["episode_years"] * scaler.periods, seed)
        else:
            episodes = TowardsRareClasses(bare, seed)
        arguments = _arguments(settings, bare.num_envs, Observer(scenario), scaler, warm_up)
        return Prepared(BonusMalusVecEnv(episodes), arguments, budget.spent, [_Schedule(warm_up)])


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
        offline_log.warn_if_it_cannot_teach(log)
        space = Observer(scenario).space
        env = DummyVecEnv([lambda: _SpacesOnlyEnv(space)] * self._num_envs(settings))
        arguments = {"buffer_size": len(log)} | settings
        logged = log.columns, log.packed, log.actions, log.rewards
        scaler = reward_scaling.fit_scaler(*logged, log.discount)
        arguments = _arguments(
            arguments, env.num_envs, Observer(scenario), scaler, steps_of(*logged)
        )
        return Prepared(env, arguments, len(log))

    def fit(self, model: Any, prepared: Prepared, settings: Settings, watchers: Watchers) -> None:
        log = offline_log.require_log(self._log)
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
                before, after, log.actions[rows], log.rewards[rows], ended[rows], step_infos
            )
        _measure(model, None)

        model.set_logger(Logger(None, []))
        schedule = model.lr_schedule
        period = max(model.target_update_interval // model.n_envs, 1)
        for done in range(len(vector_steps)):
            model.lr_schedule = ConstantSchedule(schedule(1 - done / len(vector_steps)))
            model.train(model.gradient_steps, model.batch_size)
            if done % period == 0:
                polyak_update(model.q_net.parameters(), model.q_net_target.parameters(), model.tau)
        model.lr_schedule = schedule


def _arguments(
    settings: Settings,
    num_envs: int,
    observer: Observer,
    scaler: reward_scaling.WarmUpEstimates,
    steps: Steps,
) -> Settings:
    """DQN's arguments. Of the `observer`, only the layout of the observation is used."""
    columns = observer.columns
    arguments = {
        key: each for key, each in settings.items() if key in inspect.signature(DQN).parameters
    }
    if not callable(rate := arguments["learning_rate"]):
        arguments["learning_rate"] = LinearSchedule(number("learning_rate", rate), 0.0, 1.0)
    if settings["target_update_interval"] == _SETTINGS["target_update_interval"]:
        # Keep the number of gradient steps between updates. With fewer, the values diverge.
        arguments["target_update_interval"] = num_envs * _VECTOR_STEPS_PER_TARGET
    network = {
        "columns": columns,
        "measured_costs": True,
        "net_arch": settings["net_arch"],
        "optimizer_kwargs": {"fused": True},
    }
    arguments["policy_kwargs"] = network | arguments.get("policy_kwargs", {})
    # Averaging over the next accident needs a return that does not wait for one.
    return_years = 0 if has_one_distribution(columns) else settings["return_years"]
    replay = {
        "flag": columns["accident"].start,
        "longest": max(round(number("return_years", return_years) * scaler.periods), 1),
        "gamma": settings["gamma"],
        "floor": scaler.floor,
        "scaling": {name: getattr(scaler.scaling, name) for name in ("centre", "scale", "floor")},
        "premium_rewards": _premium_rewards(steps),
        "period": columns["period"].start if "period" in columns else None,
        "loss_unit": observer.unit,
    }
    arguments["replay_buffer_kwargs"] = replay | (arguments.get("replay_buffer_kwargs") or {})
    buffer = arguments.setdefault("replay_buffer_class", DecisionReplay)
    if not (isinstance(buffer, type) and issubclass(buffer, DecisionReplay)):
        raise InputError(
            "barrier-dqn reads its costs from its replay buffer. Give a subclass of "
            "agents.buffers.DecisionReplay, or leave replay_buffer_class out."
        )
    return {"buffer_size": min(settings["steps"], _MAX_BUFFER_SIZE)} | arguments


def _premium_rewards(steps: Steps) -> list[tuple[int, float]]:
    """Pairs of a class index and its premium's reward, or none if a log's rewards are noisy."""
    pays_premium = (steps.kind < 0) & steps.is_first_period
    rewards = steps.reward[pays_premium]
    classes, first, which = np.unique(
        steps.class_index[pays_premium], return_index=True, return_inverse=True
    )
    if not np.allclose(rewards, rewards[first][which], rtol=1e-6, atol=0):
        return []
    return list(zip(classes.tolist(), rewards[first].tolist(), strict=True))
