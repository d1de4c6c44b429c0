"""`barrier-dqn`: Stable-Baselines3's DQN with a network that outputs barriers.

docs/learning.md gives the reasons for its configuration, which is the same on every task.
"""

import inspect
from collections.abc import Mapping

import numpy as np
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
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
_ENOUGH_HELD = 2000
_LOWEST_LOG_FACTOR = -7.0


class _ReportMore(BaseCallback):
    """Held losses teach m, which all states share. Once enough were seen, it mostly reports, since
    only reports teach G and lead to the malus classes."""

    def __init__(self) -> None:
        super().__init__()
        self._held = 0

    def _on_step(self) -> bool:
        model = self.locals["self"]
        hit = model._last_obs[:, model.policy.columns["accident"].start] > 0
        self._held += int((self.locals["actions"][hit] == 0).sum())
        if self._held >= _ENOUGH_HELD:
            model.q_net.noise[0] = _LOWEST_LOG_FACTOR
        return True


class BarrierDQN(Tuned):
    """On the aided track its episodes have exploring starts, so they need no steering."""

    policy = BarrierDQNPolicy

    def __init__(self, aided: bool) -> None:
        super().__init__(DQN, **_SETTINGS, **({"episode_years": 3} if aided else {}))
        self.name, self._aided = "barrier-dqn", aided

    def callbacks(self, watchers: Watchers) -> list[BaseCallback]:
        return [_ReportMore()]

    def prepare(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Prepared:
        budget = Budget(settings["steps"], watchers.moves)
        make_env = EnvMaker(scenario, budget, seed, self._aided)
        sizes = rescaling.measure(make_env, min(settings["steps"] // 10, 20_000), seed)
        bare = make_env(self._copies(settings))
        if self._aided:
            episodes = rescaling.Rescaled(bare, sizes, settings["episode_years"], seed)
        else:
            episodes = rescaling.TowardsRareClasses(bare, sizes, seed)
        arguments = dqn_arguments(settings, bare.columns, sizes)
        return Prepared(BonusMalusVecEnv(episodes), arguments, budget.spent)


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
