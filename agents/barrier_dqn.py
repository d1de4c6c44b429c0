"""`barrier-dqn`: Stable-Baselines3's DQN with a network that outputs barriers.

docs/learning.md gives the reasons for its configuration, which is the same on every task.
"""

import inspect
from collections.abc import Mapping

import numpy as np
from stable_baselines3 import DQN
from stable_baselines3.common.utils import LinearSchedule

from agents import rescaling
from agents.bare_env import Budget, EnvMaker
from agents.barrier_network import BarrierDQNPolicy
from agents.buffers import DecisionReplay
from agents.protocol import Settings, Watchers
from agents.sb3 import Prepared, Tuned
from agents.vec_env import BonusMalusVecEnv
from bm_env import Scenario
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
_MOST_STORED = 4_000_000  # steps


class BarrierDQN(Tuned):
    """On the aided track its episodes have exploring starts, and are shorter."""

    policy = BarrierDQNPolicy

    def __init__(self, aided: bool) -> None:
        super().__init__(DQN, **_SETTINGS, episode_years=3 if aided else 8)
        self.name, self._aided = "barrier-dqn", aided

    def prepare(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Prepared:
        budget = Budget(settings["steps"], watchers.moves)
        make_env = EnvMaker(scenario, budget, seed, self._aided)
        sizes = rescaling.measure(make_env, min(settings["steps"] // 10, 20_000), seed)
        bare = make_env(self._copies(settings))
        env = BonusMalusVecEnv(rescaling.Rescaled(bare, sizes, settings["episode_years"], seed))
        return Prepared(env, dqn_arguments(settings, bare.columns, sizes), budget.spent)


def dqn_arguments(
    settings: Settings, columns: Mapping[str, slice], sizes: rescaling.Sizes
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
        "longest": max(round(number("return_years", settings["return_years"]) * sizes.periods), 1),
        "gamma": settings["gamma"],
        "floor": float(sizes.scaled(np.array(sizes.floor))) + 1e-4,
    }
    ours = {"replay_buffer_class": DecisionReplay, "replay_buffer_kwargs": replay}
    return ours | {"buffer_size": min(settings["steps"], _MOST_STORED)} | arguments
