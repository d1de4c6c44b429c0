"""Grades in Stable-Baselines3's logs."""

import copy
import math
import os
from pathlib import Path
from typing import Any

from gymnasium.vector import VectorEnv
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecFrameStack, VecNormalize

import solvers
from agents.neural_agents import model_file
from agents.neural_agents.vec_env import BonusMalusVecEnv
from bm_env.errors import whole
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.policy.observation import Layout
from experiments.output.ownership import prepare, write_files
from experiments.records.diagnosis import critic_of, greedy_oracle
from experiments.records.indicators import barrier_error
from solvers.grader.agent_interface import Wrap
from solvers.grader.black_box import NeedsRollouts

LoggedFigures = dict[str, float | None]


class RegretCallback(BaseCallback):
    """Grades the model on `scenario` at intervals of `every` steps during training.

    It logs grade/regret, grade/gain_captured and grade/barrier_error to the model's logger, and so
    to TensorBoard if the model has a `tensorboard_log`. It also keeps them in `history`. The
    callback never stops or steers the training.

    It also logs grade/value_bias and grade/value_error, as `Oracle.critic_errors` defines them for
    the greedy policy. They are None in `history` if `Critic` refuses the model, and `Critic` then
    says why.

    If the model cannot be graded exactly, the callback uses `grade_by_rollouts`, with the same
    accidents each time. Then grade/regret_margin, the half-width of the 95% interval, replaces the
    barrier error.

    Args:
        observation, deterministic: As in `grade`.
        episodes, wrap: As in `grade_by_rollouts`. `VecFrameStack` and `VecNormalize` need no
            `wrap`: they are copied from the model's environment.
        save_best: A .zip file in which to keep the model with the lowest regret so far. That regret
            is `best_regret`.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        every: int = 10_000,
        observation: Layout | None = None,
        *,
        deterministic: bool = True,
        episodes: int = 2_000,
        wrap: Wrap | None = None,
        save_best: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        self.scenario = load_scenario(scenario)
        self.observation = observation
        self.every = whole("every", every)
        self.history: list[LoggedFigures] = []
        self.best_regret = math.inf
        self._deterministic = deterministic
        self._episodes = whole("episodes", episodes, 2)
        self._wrap = wrap
        self._exact = wrap is None
        self._graded_at = 0
        self._best_file: Path | None = None
        if save_best is not None:
            self._best_file = Path(f"{os.fspath(save_best).removesuffix('.zip')}.zip")
            prepare(self._best_file.parent)

    def _on_training_start(self) -> None:
        self._graded_at = self.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps - self._graded_at >= self.every:
            self._log()
        return True

    def _on_training_end(self) -> None:
        self._log()

    def _log(self) -> None:
        self._graded_at = self.num_timesteps
        regret, figures = self._grade()
        if regret < self.best_regret or not self.history:
            self.best_regret = regret
            if (file := self._best_file) is not None:
                content = model_file.to_bytes(self.model)
                write_files(file.parent, {file.name: content}, f"save_best {file.name}")
        figures = {"regret": regret} | figures
        self.history.append({"steps": self.num_timesteps} | figures)
        for key, value in figures.items():
            if value is not None:
                self.logger.record(f"grade/{key}", value)
        self.logger.dump(self.num_timesteps)

    def _grade(self) -> tuple[float, LoggedFigures]:
        options: dict[str, Any] = {
            "observation": self.observation,
            "deterministic": self._deterministic,
        }
        if self._exact:
            try:
                exact = solvers.grade(self.scenario, self.model, **options)
            except NeedsRollouts:
                self._exact = False
            else:
                return exact.regret, {
                    "gain_captured": exact.gain_captured,
                    "barrier_error": barrier_error(exact),
                    **self._critic_errors(exact),
                }
        wrap = self._wrap or _frame_stack_of(self.training_env)
        estimate = solvers.grade_by_rollouts(
            self.scenario, self.model, episodes=self._episodes, wrap=wrap, **options
        )
        margin = estimate.regret_interval[1] - estimate.regret
        return estimate.regret, {
            "gain_captured": estimate.gain_captured,
            "barrier_error": None,
            "regret_margin": margin,
            "value_bias": None,
            "value_error": None,
        }

    def _critic_errors(self, grade: solvers.Grade) -> LoggedFigures:
        critic = critic_of(self.model, self.scenario)
        if critic is None:
            return {"value_bias": None, "value_error": None}
        oracle = greedy_oracle(self.scenario, self.model, grade, critic.observer.layout)
        return oracle.critic_errors(critic.values)._asdict()


def _frame_stack_of(env: VecEnv) -> Wrap | None:
    """The environment's frame stacks and normalisers in their order, if it has a frame stack."""
    layers: list[VecEnvWrapper] = []
    while isinstance(env, VecEnvWrapper):
        layers.insert(0, env)
        env = env.venv
    if not any(isinstance(layer, VecFrameStack) for layer in layers):
        return None

    def wrap(envs: VectorEnv[Any, Any, Any]) -> VecEnv:
        wrapped: VecEnv = BonusMalusVecEnv(envs)
        for layer in layers:
            if isinstance(layer, VecFrameStack):
                wrapped = VecFrameStack(wrapped, layer.stacked_obs.n_stack)
            elif isinstance(layer, VecNormalize):
                frozen = copy.deepcopy(layer)  # the copy does not include the environment
                frozen.set_venv(wrapped)
                frozen.training = False
                wrapped = frozen
        return wrapped

    return wrap
