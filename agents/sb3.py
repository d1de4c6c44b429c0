"""One recipe each for Stable-Baselines3's PPO, A2C and DQN. docs/agents.md gives the reasons."""

import inspect
import math
import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.utils import LinearSchedule

from agents.features import Features
from agents.protocol import Settings, Trained, Watch
from agents.vec_env import BonusMalusVecEnv
from bm_env import InputError, Scenario
from bm_env.env.shaping import CAP
from bm_env.errors import number, refuse_unknown
from bm_env.policy.training_record import TrainedOn

PLAIN_STEPS = 100_000
_ENVIRONMENT = ("observation", "exploring_starts", "shaped", "potential")  # a recipe's keys for it


class _Algorithm:
    """The plain baseline. The recipes change its settings and its environment."""

    def __init__(self, algorithm: Any) -> None:
        self.algorithm, self.name = algorithm, algorithm.__name__.lower()

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        # Even the plain baseline must discount as the driver does, or it solves another problem.
        settings = self.recipe(scenario) | {"gamma": scenario.model.discount, "device": "cpu"}
        fixed = ("policy", "env", "seed", "_init_setup_model")
        arguments = [
            key for key in inspect.signature(self.algorithm).parameters if key not in fixed
        ]
        refuse_unknown(
            changes, dict.fromkeys([*settings, *arguments]), f"{self.name} has no setting"
        )
        return settings

    def recipe(self, scenario: Scenario) -> Settings:
        return {"steps": PLAIN_STEPS}

    def prepare(self, scenario: Scenario, settings: Settings) -> tuple[GymEnv, Settings]:
        """The environment, and the algorithm's own arguments."""
        arguments = {key: value for key, value in settings.items() if key != "steps"}
        return gymnasium.make("BonusMalus-v0", scenario=scenario), arguments

    def callbacks(self) -> list[BaseCallback]:
        return []

    def learn(self, scenario: Scenario, seed: int, settings: Settings, watch: Watch) -> Trained:
        with own_state():
            env, arguments = self.prepare(scenario, settings)
            try:
                model = self.algorithm("MlpPolicy", env, seed=seed, **arguments)
            except (AssertionError, TypeError, ValueError) as error:
                raise InputError(
                    f"{self.name} refuses its settings: {error}. Mend the setting."
                ) from None
            record = TrainedOn.shown_by_environment(model)
            assert record is not None
            record.attach_to(model)
            logs_every = 1 if model.tensorboard_log else None
            model.learn(settings["steps"], [_Watcher(watch), *self.callbacks()], logs_every)
        return Trained(model, int(model.num_timesteps), settings)


class _Recipe(_Algorithm):
    def __init__(self, algorithm: Any, **tuned: object) -> None:
        super().__init__(algorithm)
        self._tuned: Settings = tuned

    def recipe(self, scenario: Scenario) -> Settings:
        return self._tuned | {
            "episode_steps": 2,
            "observation": "one-hot" if len(scenario.scale) <= 100 else "compact",
            "exploring_starts": True,
            "shaped": True,
            "potential": True,
            "net_arch": [64, 64],
        }

    def prepare(self, scenario: Scenario, settings: Settings) -> tuple[BonusMalusVecEnv, Settings]:
        arguments = dict(settings)
        steps, copies = arguments.pop("steps"), arguments.pop("copies")
        if copies == self._tuned["copies"]:  # a short run still gets a fair number of updates
            copies = min(copies, 2 ** int(math.log2(max(steps // 128, 2))))
        options = {key: arguments.pop(key) for key in _ENVIRONMENT}
        env = BonusMalusVecEnv(
            scenario, copies, max_episode_steps=arguments.pop("episode_steps"), **options
        )
        observer = env.native.observer
        top = math.log1p(CAP * env.native.stakes.reach / observer.unit)
        arguments["policy_kwargs"] = {
            "net_arch": arguments.pop("net_arch"),
            "features_extractor_class": Features,
            "features_extractor_kwargs": {
                "loss_column": observer.columns["loss"].start,
                "top": top,
            },
            "optimizer_kwargs": {"fused": True}
            if arguments.get("use_rms_prop") is not True
            else {},
        } | arguments.get("policy_kwargs", {})
        if not callable(rate := arguments["learning_rate"]):
            arguments["learning_rate"] = LinearSchedule(number("learning_rate", rate), 0.0, 1.0)
        return env, arguments


class _OnPolicy(_Recipe):
    def recipe(self, scenario: Scenario) -> Settings:
        settings = super().recipe(scenario)
        if scenario.model.periods > 1:
            # One-step targets would need that many times the updates to see a year ahead.
            # Accidents are that much rarer per step, so longer returns add little noise.
            settings |= {"episode_steps": 4, "gae_lambda": 0.9}
        return settings

    def prepare(self, scenario: Scenario, settings: Settings) -> tuple[BonusMalusVecEnv, Settings]:
        env, arguments = super().prepare(scenario, settings)
        rollout, batch = arguments["n_steps"], arguments.get("batch_size")
        if type(rollout) is int and type(batch) is int:
            arguments["batch_size"] = min(batch, env.num_envs * rollout)
        return env, arguments

    def callbacks(self) -> list[BaseCallback]:
        return [Bootstrap()]


class _OffPolicy(_Recipe):
    def prepare(self, scenario: Scenario, settings: Settings) -> tuple[BonusMalusVecEnv, Settings]:
        env, arguments = super().prepare(scenario, settings)
        arguments.setdefault("buffer_size", max(min(settings["steps"], 1_000_000), env.num_envs))
        return env, arguments


RECIPES = {
    "ppo": _OnPolicy(
        PPO,
        steps=1_500_000,
        copies=512,
        learning_rate=6e-3,
        n_steps=4,
        batch_size=1024,
        n_epochs=4,
        gae_lambda=0.0,
        ent_coef=0.03,
    ),
    "dqn": _OffPolicy(
        DQN,
        steps=2_000_000,
        copies=256,
        learning_rate=3e-3,
        batch_size=512,
        train_freq=1,
        gradient_steps=1,
        target_update_interval=8192,
        exploration_final_eps=1.0,
    ),
    "a2c": _OnPolicy(
        A2C,
        steps=2_000_000,
        copies=512,
        learning_rate=3e-3,
        n_steps=2,
        gae_lambda=0.0,
        ent_coef=0.03,
        normalize_advantage=True,
        use_rms_prop=False,
    ),
}
# The library's defaults, on the bare environment.
PLAIN = {name: _Algorithm(recipe.algorithm) for name, recipe in RECIPES.items()}


@contextmanager
def own_state() -> Iterator[None]:
    """Networks this small are quickest on one thread. SB3 also seeds the global generators."""
    threads, python, numpy = torch.get_num_threads(), random.getstate(), np.random.get_state()  # noqa: NPY002
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002


class _Watcher(BaseCallback):
    def __init__(self, watch: Watch) -> None:
        super().__init__()
        self._watch = watch

    def _on_step(self) -> bool:
        self._watch(self.num_timesteps, lambda: self.model)
        return True


class Bootstrap(BaseCallback):
    """Adds the value after a time limit, as SB3 does, but for all copies in one pass.

    SB3 calls the network once for each finished episode, which with two-step episodes is most of
    the training time.
    """

    def _on_step(self) -> bool:
        infos, model = self.locals["infos"], self.model
        cut = [copy for copy, info in enumerate(infos) if info["TimeLimit.truncated"]]
        if cut:
            last = np.array([infos[copy]["terminal_observation"] for copy in cut])
            with torch.no_grad():
                values = model.policy.predict_values(torch.as_tensor(last, device=model.device))  # type: ignore[operator]
            self.locals["rewards"][cut] += model.gamma * values.cpu().numpy().ravel()  # type: ignore[attr-defined]
            for copy in cut:
                infos[copy]["TimeLimit.truncated"] = False
        return True
