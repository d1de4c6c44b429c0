"""Our configurations of Stable-Baselines3's PPO, A2C and DQN, for each track.

docs/learning.md gives the reasons.
"""

import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.utils import LinearSchedule

from agents.benchmark_tracks.bare_env import Budget, EnvMaker
from agents.neural_agents import reward_scaling
from agents.neural_agents.buffers import AccidentReplay, AccidentRollouts
from agents.neural_agents.features import Features
from agents.neural_agents.restarts import RandomRestarts
from agents.neural_agents.vec_env import BonusMalusVecEnv
from agents.protocol import Settings, Trained, Watchers
from agents.scaling_record import keep_scaling
from agents.seeding import seeded
from bm_env import InputError, Observer, Scenario
from bm_env.env.shaping import CAP
from bm_env.env.vector import BonusMalusVectorEnv
from bm_env.errors import number, refuse_unknown, shown
from bm_env.policy.training_record import TrainedOn
from bm_env.terms.context import TRAITS

PLAIN_STEPS = 100_000
# the settings that go to the environment
_ENV_SETTINGS = ("observation", "exploring_starts", "shaped", "potential")
_MAX_REPLAY_ENTRIES = 1 << 26  # the most entries of observations in a replay buffer


@dataclass(frozen=True)
class Prepared:
    env: GymEnv
    arguments: Settings  # the arguments of the algorithm's constructor
    spent: int = 0  # the steps used while preparing
    callbacks: Sequence[BaseCallback] = ()


class Plain:
    """The library's defaults on the bare track. Subclasses change settings and environment."""

    policy: Any = "MlpPolicy"

    def __init__(self, algorithm: Any, **tuned: object) -> None:
        self.algorithm = algorithm
        self.name = algorithm.__name__.lower()
        self._tuned: Settings = tuned

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        # Even the plain baseline must discount as the driver does, or it solves another problem.
        settings = self.hyperparameters(scenario) | {
            "gamma": scenario.model.discount,
            "device": "cpu",
        }
        fixed = ("policy", "env", "seed", "_init_setup_model")
        arguments = [
            key for key in inspect.signature(self.algorithm).parameters if key not in fixed
        ]
        refuse_unknown(
            changes, dict.fromkeys([*settings, *arguments]), f"{self.name} has no setting"
        )
        return settings

    def hyperparameters(self, scenario: Scenario) -> Settings:
        return {"steps": PLAIN_STEPS} | self._tuned

    def prepare(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Prepared:
        arguments = dict(settings)
        make_env = EnvMaker(scenario, Budget(arguments.pop("steps"), watchers.moves), seed)
        return Prepared(make_env(), arguments)

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        with one_thread(), seeded(seed):  # SB3 seeds the global generators, and would keep them
            prepared = self.prepare(scenario, seed, settings, watchers)
            try:
                model = self.algorithm(self.policy, prepared.env, seed=seed, **prepared.arguments)
            except (AssertionError, TypeError, ValueError) as error:
                raise InputError(
                    f"{self.name} refuses its settings: {error}. Fix the setting."
                ) from None
            # A bare environment leaves no record on the model.
            record = TrainedOn.of_model(model) or TrainedOn.of(Observer(scenario))
            record.attach_to(model)
            self.fit(model, prepared, settings, watchers)
        record.attach_to_model(model)
        keep_scaling(model)
        return Trained(model, prepared.spent + int(model.num_timesteps), settings)

    def fit(self, model: Any, prepared: Prepared, settings: Settings, watchers: Watchers) -> None:
        remaining = (settings["steps"] - prepared.spent) // model.n_envs * model.n_envs
        callbacks = [
            *_as_callbacks(watchers.sb3_callback),
            *prepared.callbacks,
            _BudgetCallback(watchers, prepared.spent, remaining),
        ]
        model.learn(remaining, callbacks, 1 if model.tensorboard_log else None)


class Tuned(Plain):
    """What the configurations of both tracks share."""

    def hyperparameters(self, scenario: Scenario) -> Settings:
        steps = 1_000_000 if scenario.context is None else 2_000_000
        return {"steps": steps, "net_arch": [64, 64]} | self._tuned

    def _callbacks(self) -> list[BaseCallback]:
        return [] if self.algorithm is DQN else [Bootstrap()]

    def _num_envs(self, settings: Settings) -> int:
        steps = settings["steps"]
        num_envs = settings["copies"]
        if num_envs == self._tuned["copies"]:  # a short run still gets a fair number of updates
            num_envs = min(num_envs, 2 ** int(math.log2(max(steps // 128, 2))))
        return min(num_envs, steps)

    def _arguments(
        self,
        settings: Settings,
        env: BonusMalusVecEnv,
        columns: Mapping[str, slice],
        top: float,
        periods: int,
    ) -> Settings:
        known = inspect.signature(self.algorithm).parameters
        arguments = {key: value for key, value in settings.items() if key in known}
        counts = [columns[name] for name in ("claims", "period") if name in columns]
        arguments["policy_kwargs"] = {
            "net_arch": settings["net_arch"],
            "activation_fn": torch.nn.ReLU,
            "features_extractor_class": Features,
            "features_extractor_kwargs": {
                "loss_column": columns["loss"].start,
                "top": top,
                "count_columns": [at for each in counts for at in range(each.start, each.stop)],
                "driver_columns": sum(name in columns for name in TRAITS),
            },
            "optimizer_kwargs": {} if arguments.get("use_rms_prop") is True else {"fused": True},
        } | arguments.get("policy_kwargs", {})
        if not callable(rate := arguments["learning_rate"]):
            arguments["learning_rate"] = LinearSchedule(number("learning_rate", rate), 0.0, 1.0)
        flag = columns["accident"].start
        if self.algorithm is DQN:
            return _with_replay(arguments, settings["steps"], env, flag, periods)
        return _with_rollouts(arguments, env, flag, periods)


def _with_replay(
    arguments: Settings, steps: int, env: BonusMalusVecEnv, flag: int, periods: int
) -> Settings:
    max_steps = _MAX_REPLAY_ENTRIES // math.prod(env.observation_space.shape or ())
    defaults: Settings = {"buffer_size": max(min(steps, 200_000, max_steps), env.num_envs)}
    if not arguments.keys() & {"replay_buffer_class", "replay_buffer_kwargs", "n_steps"}:
        defaults["replay_buffer_class"] = AccidentReplay
        defaults["replay_buffer_kwargs"] = {
            "flag": flag,
            "longest": periods,
            "gamma": arguments["gamma"],
        }
    return defaults | arguments


def _with_rollouts(arguments: Settings, env: BonusMalusVecEnv, flag: int, periods: int) -> Settings:
    defaults: Settings = {}
    if not arguments.keys() & {"rollout_buffer_class", "rollout_buffer_kwargs"}:
        defaults["rollout_buffer_class"] = AccidentRollouts
        defaults["rollout_buffer_kwargs"] = {"flag": flag, "value_lambda": 1 - 1 / periods}
    rollout = arguments["n_steps"]
    batch = arguments.get("batch_size")
    if type(rollout) is int and type(batch) is int:
        arguments = arguments | {"batch_size": min(batch, env.num_envs * rollout)}
    return defaults | arguments


class _AidedTuned(Tuned):
    def hyperparameters(self, scenario: Scenario) -> Settings:
        periods = scenario.model.periods
        # Weighted starts favour bonus classes, which a context's high-risk drivers seldom reach.
        uniform_starts = (
            periods == 1 and scenario.context is not None and scenario.context.frequency
        )
        return {
            "episode_steps": periods + 1 if self.algorithm is DQN else min(periods + 1, 4),
            "observation": "one-hot" if len(scenario.scale) <= 100 else "compact",
            "exploring_starts": True if uniform_starts else "weighted",
            "shaped": True,
            "potential": False,
        } | super().hyperparameters(scenario)

    def prepare(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Prepared:
        options = {key: settings[key] for key in _ENV_SETTINGS}
        env = BonusMalusVecEnv(
            scenario,
            self._num_envs(settings),
            max_episode_steps=settings["episode_steps"],
            **options,
        )
        assert isinstance(env.native, BonusMalusVectorEnv)
        observer = env.native.observer
        top = math.log1p(CAP * env.native.stakes.reach / observer.unit)
        periods = scenario.model.periods
        arguments = self._arguments(settings, env, observer.columns, top, periods)
        return Prepared(env, arguments, 0, [*self._callbacks(), _StepWatcherCallback(watchers)])


class _BareTuned(Tuned):
    """The bare track's configuration. It uses the scenario only to build `make_env`."""

    def prepare(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Prepared:
        budget = Budget(settings["steps"], watchers.moves)
        make_env = EnvMaker(scenario, budget, seed)
        _, scaler = reward_scaling.warm_up(make_env, min(settings["steps"] // 10, 20_000), seed)
        bare = make_env(self._num_envs(settings))
        episodes = RandomRestarts(bare, settings["episode_years"] * scaler.periods, seed)
        env = BonusMalusVecEnv(reward_scaling.Rescaled(episodes, scaler))
        arguments = self._arguments(settings, env, bare.columns, scaler.top, scaler.periods)
        return Prepared(env, arguments, budget.spent, self._callbacks())


_PPO = {
    "copies": 256,
    "learning_rate": 3e-3,
    "n_steps": 4,
    "batch_size": 256,
    "n_epochs": 3,
    "gae_lambda": 0.0,
    "ent_coef": 0.1,
}
_A2C = {
    "copies": 256,
    "learning_rate": 3e-3,
    "n_steps": 4,
    "gae_lambda": 0.0,
    "ent_coef": 0.03,
    "normalize_advantage": True,
    "use_rms_prop": False,
}
_DQN = {
    "copies": 256,
    "learning_rate": 3e-3,
    "batch_size": 512,
    "train_freq": 1,
    "gradient_steps": 2,
    "target_update_interval": 2048,
    "exploration_final_eps": 1.0,
}
AIDED = {
    "ppo": _AidedTuned(PPO, **_PPO),
    "dqn": _AidedTuned(DQN, **_DQN),
    "a2c": _AidedTuned(A2C, **_A2C),
}
BARE = {
    "ppo": _BareTuned(PPO, **_PPO, episode_years=20),
    "dqn": _BareTuned(DQN, **_DQN, episode_years=20),
    "a2c": _BareTuned(A2C, **_A2C, episode_years=20),
}
PLAIN = {name: Plain(agent.algorithm) for name, agent in AIDED.items()}


@contextmanager
def one_thread() -> Iterator[None]:
    """Networks this small are fastest on one thread."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _as_callbacks(given: object) -> list[BaseCallback]:
    """A user's `callback`, in any form that Stable-Baselines3's `learn` takes."""
    if given is None:
        return []
    if isinstance(given, list | tuple):
        return [callback for each in given for callback in _as_callbacks(each)]
    if isinstance(given, BaseCallback):
        return [given]
    if callable(given) and not isinstance(given, type):
        return [ConvertCallback(given)]
    raise InputError(
        f"callback is {shown(given)}. Give an instance of a Stable-Baselines3 callback, or a list "
        "of them."
    )


class _BudgetCallback(BaseCallback):
    """Calls the watchers, and stops at the budget, where SB3 would finish its rollout."""

    def __init__(self, watchers: Watchers, spent: int, remaining: int) -> None:
        super().__init__()
        self._watchers = watchers
        self._spent = spent
        self._remaining = remaining

    def _on_step(self) -> bool:
        model = self.model
        steps = self.num_timesteps
        self._watchers.policy(self._spent + steps, lambda: model)
        if steps < self._remaining:
            return True
        # A complete rollout may still be learned from. The library then stops by itself.
        return isinstance(model, OnPolicyAlgorithm) and steps % (model.n_steps * model.n_envs) == 0


class _StepWatcherCallback(BaseCallback):
    """Passes each step of the environment to the step watcher."""

    def __init__(self, watchers: Watchers) -> None:
        super().__init__()
        self._watchers = watchers

    def _on_step(self) -> bool:
        self._watchers.moves(self.training_env.get_attr("last_move", 0)[0])
        return True


class Bootstrap(BaseCallback):
    """Bootstraps truncated episodes as SB3 does, but for all parallel environments in one pass.

    SB3 calls the network once for each finished episode, which with two-step episodes is most of
    the training time.
    """

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        model = self.model
        truncated = [
            env_index for env_index, info in enumerate(infos) if info["TimeLimit.truncated"]
        ]
        if truncated:
            last = np.array([infos[env_index]["terminal_observation"] for env_index in truncated])
            with torch.no_grad():
                values = model.policy.predict_values(torch.as_tensor(last, device=model.device))  # type: ignore[operator]
            self.locals["rewards"][truncated] += model.gamma * values.cpu().numpy().ravel()  # type: ignore[attr-defined]
            for env_index in truncated:
                infos[env_index]["TimeLimit.truncated"] = False
        return True
