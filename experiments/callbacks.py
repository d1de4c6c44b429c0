"""Exact grades in Stable-Baselines3's logs."""

from stable_baselines3.common.callbacks import BaseCallback

import solvers
from bm_env.errors import whole
from bm_env.loading import ScenarioLike, load_scenario
from experiments.indicators import of_grade


class RegretCallback(BaseCallback):
    """Logs grade/regret, grade/gain_captured and grade/barrier_error `every` so many steps.

    They go to the model's logger, and so to TensorBoard if it has a `tensorboard_log`. They are
    also kept in `history`. The callback only watches: it never stops or steers the training.
    """

    def __init__(
        self, scenario: ScenarioLike, every: int = 10_000, observation: str | None = None
    ) -> None:
        super().__init__()
        self.scenario, self.observation = load_scenario(scenario), observation
        self.every = whole("every", every)
        self.history: list[dict[str, float | None]] = []
        self._graded_at = 0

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
        grade = of_grade(solvers.grade(self.scenario, self.model, observation=self.observation))
        figures = {key: grade[key] for key in ("regret", "gain_captured", "barrier_error")}
        self.history.append({"steps": self.num_timesteps} | figures)
        for key, value in figures.items():
            if value is not None:
                self.logger.record(f"grade/{key}", value)
        self.logger.dump(self.num_timesteps)
