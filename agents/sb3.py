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
from stable_baselines3.common.utils import LinearSchedule

from agents.experience import Watch
from agents.features import Features
from agents.vec_env import BonusMalusVecEnv
from bm_env import InputError, Scenario
from bm_env.dynamics import Dynamics
from bm_env.errors import number
from bm_env.training_record import TrainedOn
from bm_env.wrappers import CAP

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "a2c": A2C, "dqn": DQN}
PLAIN_STEPS = 100_000

_RECIPES: dict[str, dict[str, Any]] = {
    "ppo": {
        "steps": 1_500_000,
        "copies": 512,
        "learning_rate": 6e-3,
        "n_steps": 4,
        "batch_size": 1024,
        "n_epochs": 4,
        "gae_lambda": 0.0,
        "ent_coef": 0.03,
    },
    "a2c": {
        "steps": 2_000_000,
        "copies": 512,
        "learning_rate": 3e-3,
        "n_steps": 2,
        "gae_lambda": 0.0,
        "ent_coef": 0.03,
        "normalize_advantage": True,
        "use_rms_prop": False,
    },
    "dqn": {
        "steps": 2_000_000,
        "copies": 256,
        "learning_rate": 3e-3,
        "batch_size": 512,
        "train_freq": 1,
        "gradient_steps": 1,
        "target_update_interval": 8192,
        "exploration_final_eps": 1.0,
    },
}


def keys(name: str) -> list[str]:
    """The arguments of the algorithm that a setting may override."""
    fixed = ("policy", "env", "seed", "_init_setup_model")
    return [key for key in inspect.signature(ALGORITHMS[name]).parameters if key not in fixed]


def defaults(name: str, scenario: Scenario, plain: bool) -> dict[str, Any]:
    # Even the plain baseline must discount as the driver does, or it solves another problem.
    common = {"gamma": scenario.model.discount, "device": "cpu"}
    if plain:
        return {"steps": PLAIN_STEPS} | common
    layout = "one-hot" if len(scenario.scale) <= 100 else "compact"
    training = {"episode_steps": 2, "observation": layout, "exploring_starts": True, "shaped": True}
    if scenario.model.periods > 1 and name != "dqn":
        # One-step targets would need that many times the updates to see a year ahead. Accidents
        # are that much rarer per step, so longer returns add little noise.
        training |= {"episode_steps": 4, "gae_lambda": 0.9}
    return _RECIPES[name] | training | {"potential": True, "net_arch": [64, 64]} | common


def learn(
    name: str, scenario: Scenario, seed: int, settings: Mapping[str, Any], watch: Watch, plain: bool
) -> tuple[Any, int]:
    arguments = dict(settings)
    steps = arguments.pop("steps")
    with own_state():
        if plain:
            env: Any = gymnasium.make("BonusMalus-v0", scenario=scenario)
        else:
            env = apply_recipe(name, scenario, steps, arguments)
        try:
            model = ALGORITHMS[name]("MlpPolicy", env, seed=seed, **arguments)
        except (AssertionError, TypeError, ValueError) as error:
            raise InputError(f"{name} refuses its settings: {error}. Mend the setting.") from None
        record = TrainedOn.shown_by_environment(model)
        assert record is not None
        record.attach_to(model)
        callbacks: list[BaseCallback] = [_Watcher(watch)]
        if name != "dqn" and not plain:
            callbacks.append(Bootstrap())
        model.learn(
            steps, callback=callbacks, log_interval=None if not model.tensorboard_log else 1
        )
    return model, model.num_timesteps


def apply_recipe(name: str, scenario: Scenario, steps: int, arguments: dict[str, Any]) -> Any:
    """Build the environment, and turn the recipe's own settings into the algorithm's arguments."""
    copies = arguments.pop("copies")
    if copies == _RECIPES[name]["copies"]:  # a short run still gets a fair number of updates
        copies = min(copies, 2 ** int(math.log2(max(steps // 128, 2))))
    options = {
        key: arguments.pop(key)
        for key in ("observation", "exploring_starts", "shaped", "potential")
    }
    env = BonusMalusVecEnv(
        scenario, copies, max_episode_steps=arguments.pop("episode_steps"), **options
    )
    observer = env.native.observer
    top = math.log1p(CAP * Dynamics(scenario).reach / observer.unit)
    arguments["policy_kwargs"] = {
        "net_arch": arguments.pop("net_arch"),
        "features_extractor_class": Features,
        "features_extractor_kwargs": {"loss_column": observer.columns["loss"].start, "top": top},
        "optimizer_kwargs": {"fused": True} if arguments.get("use_rms_prop") is not True else {},
    } | arguments.get("policy_kwargs", {})
    if not callable(rate := arguments["learning_rate"]):
        arguments["learning_rate"] = LinearSchedule(number("learning_rate", rate), 0.0, 1.0)
    if name == "ppo" and type(arguments["n_steps"]) is type(arguments["batch_size"]) is int:
        arguments["batch_size"] = min(arguments["batch_size"], copies * arguments["n_steps"])
    if name == "dqn":
        arguments.setdefault("buffer_size", max(min(steps, 1_000_000), copies))
    return env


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
