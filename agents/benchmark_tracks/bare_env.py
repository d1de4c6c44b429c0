"""The bare track's `make_env`, which is all that a learner is given.

Its environments are not Gymnasium wrappers, because a wrapper's `env` and `unwrapped` would expose
the scenario.
"""

import os
from typing import Any, Literal, NoReturn, overload

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers import TimeLimit

from agents.protocol import Info, StepWatcher, ignore
from bm_env import InputError, Scenario
from bm_env.arrays import Flags, Floats, Observations
from bm_env.env.single import EPISODE_STEPS, BonusMalusEnv
from bm_env.env.vector import BonusMalusVectorEnv
from bm_env.errors import shown
from bm_env.native import native

_SPARE_ENVIRONMENTS = 10_000  # beyond those that the budget could step once each
_ONE_PROCESS_MESSAGE = (
    "On the bare track, environments cannot be copied or sent to another process, where their "
    "steps would go uncounted. Use make_env(n), or Stable-Baselines3's DummyVecEnv."
)


class Budget:
    """The step budget that all environments of one run share. `on_step` is called with each step.

    A reset shows a fresh accident and loss, so it is a sample too. The budget allows as many resets
    as steps.
    """

    def __init__(self, steps: int, on_step: StepWatcher = ignore) -> None:
        self.steps = steps
        self.spent = 0
        self.on_step = on_step
        self._process = os.getpid()
        self._restarts = 0
        self._first_starts = 0

    def spend(self, count: int) -> None:
        if os.getpid() != self._process:
            raise InputError(_ONE_PROCESS_MESSAGE)
        if self.spent + count > self.steps:
            raise InputError(
                f"The learner went past its budget of {self.steps:,} steps. One step of n "
                "parallel environments counts as n steps. If the learner collects rollouts, as "
                "PPO does, round its steps down to whole rollouts."
            )
        self.spent += count

    def start_episodes(self, count: int, first: bool) -> None:
        """Count resets against the budget.

        An environment's `first` reset is free, unless environments are made only to be reset.
        """
        if os.getpid() != self._process:
            raise InputError(_ONE_PROCESS_MESSAGE)
        if first and self._first_starts + count <= self.steps + _SPARE_ENVIRONMENTS:
            self._first_starts += count
        elif self._restarts + count <= self.steps:
            self._restarts += count
        else:
            raise InputError(
                f"The learner started more episodes than its budget of {self.steps:,} steps. Each "
                "reset shows a new accident and loss, so resets count too, except each "
                "environment's first. One reset of n parallel environments counts as n resets."
            )

    def __reduce__(self) -> NoReturn:
        raise InputError(_ONE_PROCESS_MESSAGE)


class EnvMaker:
    """`make_env()` gives a single environment, and `make_env(n)` gives n parallel ones."""

    def __init__(self, scenario: Scenario, budget: Budget, seed: int, aided: bool = False) -> None:
        """If `aided`, the vector environments have exploring starts."""
        self._scenario = scenario
        self._budget = budget
        self._starts: Literal["weighted", False] = "weighted" if aided else False
        self._seeds = np.random.default_rng([seed, 2])

    def __repr__(self) -> str:
        return "<make_env: for a scenario instead, give --track aided>"

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"make_env has no {name}. On the bare track a learner is given this function, and no "
            "scenario. Call it for an environment, or use --track aided."
        )

    @overload
    def __call__(self) -> "BareEnv": ...

    @overload
    def __call__(self, num_envs: int) -> "BareVectorEnv": ...

    def __call__(self, num_envs: int | None = None, **options: object) -> "BareEnv | BareVectorEnv":
        if options:
            raise InputError(
                f"On the bare track environments have no option {', '.join(options)}. "
                "Call make_env() or make_env(n)."
            )
        seed = int(self._seeds.integers(2**32))
        if num_envs is None:
            return BareEnv(BonusMalusEnv(self._scenario), self._budget, seed)
        env = BonusMalusVectorEnv(num_envs, self._scenario, exploring_starts=self._starts)
        return BareVectorEnv(env, self._budget, seed)


class BareEnv(gymnasium.Env[Observations, Any]):
    def __init__(self, env: BonusMalusEnv, budget: Budget, seed: int) -> None:
        self._base = env
        self._env = TimeLimit(env, EPISODE_STEPS)
        self._budget = budget
        self._first_seed: int | None = seed  # makes a run repeatable if the learner gives no seed
        self.discount = env.discount
        self.columns = dict(env.observer.columns)
        # A new space, since the environment's own names its scenario.
        self.observation_space: spaces.Space[Any] = env.observer.space
        self.action_space = spaces.Discrete(2, seed=seed)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        _refuse_options(options)
        self._budget.start_episodes(1, first=self._first_seed is not None)
        seed = self._first_seed if seed is None else native(seed)
        self._first_seed = None
        super().reset(seed=seed)
        return self._env.reset(seed=seed)

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, Info]:
        self._budget.spend(1)
        observation, reward, terminated, truncated, info = self._env.step(action)
        self._budget.on_step(self._base.last_move)
        return observation, float(reward), terminated, truncated, info


class BareVectorEnv(VectorEnv[Observations, Any, Any]):
    def __init__(self, env: BonusMalusVectorEnv, budget: Budget, seed: int) -> None:
        self._env = env
        self._budget = budget
        self._first_seed: int | None = seed
        self.discount = env.discount
        self.columns = dict(env.observer.columns)
        self.num_envs = env.num_envs
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_observation_space = env.observer.space
        self.single_action_space = spaces.Discrete(2, seed=seed)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        _refuse_options(options, "reset_mask")
        mask = (options or {}).get("reset_mask")
        count = self.num_envs if mask is None else int(np.count_nonzero(mask))
        self._budget.start_episodes(count, first=self._first_seed is not None)
        seed = self._first_seed if seed is None else seed
        self._first_seed = None
        return self._env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> tuple[Observations, Floats, Flags, Flags, Info]:
        self._budget.spend(self.num_envs)
        outcome = self._env.step(actions)
        self._budget.on_step(self._env.last_move)
        return outcome


def _refuse_options(options: Info | None, *allowed: str) -> None:
    for key in options or {}:
        if key not in allowed:
            raise InputError(
                f"On the bare track every episode starts in the entry class. Leave the option "
                f"{shown(key)} out."
            )
