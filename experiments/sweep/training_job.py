"""The job that trains an agent, grades it, and describes the chain that it induces."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from threadpoolctl import threadpool_limits

import bm_env
import solvers
from agents import training
from agents.benchmark_tracks.own_function import Learner
from agents.protocol import Watchers, ignore
from agents.training import OLDER_NAMES, Track
from bm_env import Policy, Scenario
from bm_env.arrays import Floats
from bm_env.env.dynamics import AnyMove
from bm_env.errors import collected_warnings, warn
from bm_env.policy.observation import Layout
from experiments.own_code import files_of_built_in
from experiments.records import indicators
from experiments.records.as_json import as_stored
from experiments.records.diagnosis import Diagnosis, diagnose
from experiments.records.results import Checkpoint, FinishedRun, Identity, Run, RunDrivers, map_axes
from experiments.sweep import logging_policy
from experiments.sweep.jobs import Job, ShowProgress, Success, in_fresh_processes, versions
from solvers.grader.black_box import NeedsRollouts
from solvers.grader.regret import regrets_in

_ROLLOUTS = 20_000  # for a policy that has no exact grade
_CHECKPOINTS = 12
_CHECKPOINTS_OF_CONTEXT = 5  # each grades many drivers
# SB3 seeds global generators, so two runs must not share a process at once.
_ONE_AT_A_TIME = threading.Lock()
# An agent's runs keep the ids that they had under its older name.
_NAME_IN_IDS = {name: older for older, name in OLDER_NAMES.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainingJob(Job):
    activity = "training"

    label: str
    track: Track
    plain: bool
    chosen: frozenset[str]  # the settings that the user gave
    from_entry: bool = False  # whether the suite scores this task from the entry class

    @cached_property
    def key(self) -> str:
        is_implied = self.track == training.track_of(None, self.plain)
        return self._key(_name_in_ids(self.agent), self.plain, None if is_implied else self.track)

    def identity(self) -> Identity:
        return self._identity(self.label, self.plain)

    def has_method_of(self, run: FinishedRun) -> bool:
        theirs = _name_in_ids(run.agent), run.on_track, run.plain
        return theirs == (_name_in_ids(self.agent), self.track, self.plain)

    def is_default(self, setting: str) -> bool:
        return setting not in self.chosen

    def run(self, progress: ShowProgress) -> Success:
        # An agent may plan for its budget, and a user's own agent shows no policy until it ends.
        # So each of the suite's budgets gets its own training run, and these make up the curve.
        budgets = self.budgets or (self.settings["steps"],)
        if self.code is None:
            success = _success(
                self, [_train(self, steps, progress, self.agent) for steps in budgets]
            )
            files = files_of_built_in(training.module_of(self.agent, self.plain, self.track))
            return Success(replace(success.run, package_files=files), success.policy)
        works = [partial(_train, self.without_code(), steps, ignore) for steps in budgets]
        trainings, identified = in_fresh_processes(self, works)
        success = _success(self, trainings)
        return Success(identified(success.run), success.policy)


def _name_in_ids(agent: str) -> str:
    return _NAME_IN_IDS.get(agent, agent)


class _TrainingMonitor:
    """Watches a training run, and records its regret at checkpoints and its cumulative regret."""

    def __init__(
        self, scenario: Scenario, total: int, due: list[float], show: ShowProgress
    ) -> None:
        self._scenario = scenario
        self._regrets = regrets_in(scenario)
        self._total = total
        self._due = due
        self._show = show
        self.curve: list[Checkpoint] = []
        # The cumulative regret. It is NaN until a step is seen: a user's aided agent shows none.
        self.cumulative_regret = np.nan
        self.seconds = 0.0  # spent here, and not on training

    def policy(self, steps: int, policy: Callable[[], Policy]) -> None:
        self._show(min(steps / self._total, 1))
        if self._due and self._due[0] <= steps < self._total:
            self._due = [later for later in self._due if later > steps]
            began = time.perf_counter()
            self.curve.append(Checkpoint(steps, solvers.grade(self._scenario, policy()).regret))
            self.seconds += time.perf_counter() - began

    def moves(self, move: AnyMove) -> None:
        began = time.perf_counter()
        self.cumulative_regret = (
            0.0 if math.isnan(self.cumulative_regret) else self.cumulative_regret
        ) + self._regrets.total(move)
        self.seconds += time.perf_counter() - began


@dataclass(frozen=True)
class _Training:
    """The results of one training run. A user's policy may not outlive its process."""

    grade: solvers.Grade | solvers.RolloutGrade
    steps: int
    seconds: float
    curve: list[Checkpoint]
    cumulative_regret: float
    warnings: list[str]
    policy: tuple[str, bytes] | None
    diagnosis: Diagnosis | None


def _train(job: TrainingJob, steps: int, progress: ShowProgress, agent: str | Learner) -> _Training:
    # What an agent prints must not end up in --json output.
    to_stderr = contextlib.redirect_stdout(sys.stderr)
    last = steps == job.settings["steps"]
    with _ONE_AT_A_TIME, threadpool_limits(1), to_stderr, job.case.scenario.compiled() as scenario:
        log = logging_policy.log(scenario, steps, job.seed) if job.track == "offline" else None
        checkpoints = _CHECKPOINTS if scenario.context is None else _CHECKPOINTS_OF_CONTEXT
        due = [] if job.budgets else list(np.geomspace(steps / 100, steps, checkpoints)[:-1])
        monitor = _TrainingMonitor(scenario, steps, due, progress)
        began = time.perf_counter()
        # Aided episodes draw a new driver every few steps. Solving each would dwarf the training.
        metered = scenario.context is None or job.track == "bare"
        watchers = (
            Watchers(monitor.policy, monitor.moves if metered else ignore) if last else Watchers()
        )
        settings = job.settings | {"steps": steps}
        with collected_warnings() as training_warnings:
            trained = training.train_with(
                settings, agent, scenario, job.seed, job.plain, job.track, watchers, log
            )
        seconds = time.perf_counter() - began - monitor.seconds
        # Collect these separately, since the agent may have silenced warnings.
        with collected_warnings() as grading_warnings:
            grade = _graded(scenario, trained.policy, job)
            diagnosis = None
            if last and isinstance(grade, solvers.Grade):
                diagnosis = diagnose(scenario, trained.policy, grade, _layout(job))
        policy = trained.policy
        by_class = isinstance(trained.policy, list | tuple | np.ndarray)
        if by_class and isinstance(grade, solvers.Grade) and scenario.context is None:
            rows = scenario.model.class_index if grade.behaviour.steady else slice(None)
            policy = bm_env.BarrierPolicy(scenario, grade.behaviour.barriers[rows])
        file = training.policy_file(policy) if last else None
    warnings = [*training_warnings, *grading_warnings]
    return _Training(
        grade,
        trained.steps,
        seconds,
        monitor.curve,
        monitor.cumulative_regret,
        warnings,
        file,
        diagnosis,
    )


def _layout(job: TrainingJob) -> Layout | None:
    return None if job.track == "aided" else "one-hot"


def _graded(
    scenario: Scenario, policy: Policy, job: TrainingJob
) -> solvers.Grade | solvers.RolloutGrade:
    layout = _layout(job)
    try:
        return solvers.grade(scenario, policy, observation=layout)
    except NeedsRollouts:
        # Only its observation space can show that a policy was trained without the history.
        may_hide = job.track == "aided" and hasattr(policy, "observation_space")
        control = solvers.grade_by_rollouts(scenario, "always", episodes=_ROLLOUTS, seed=job.seed)
        if max(map(abs, control.gain_captured_interval or [0])) > 0.25:  # its true score is 0
            warn(
                "Rare, costly losses decide the score on this scenario, and rollouts may miss "
                "them. The estimate and its interval can be far too high."
            )
        return solvers.grade_by_rollouts(
            scenario,
            policy,
            episodes=_ROLLOUTS,
            seed=job.seed,
            observation=layout,
            hide_history=None if may_hide else False,
        )


def _success(job: TrainingJob, trainings: list[_Training]) -> Success:
    last = trainings[-1]
    grade = trainings[-1].grade
    by_budget = dict(zip(job.budgets, trainings, strict=False))
    curve = [Checkpoint(steps, each.grade.regret) for steps, each in by_budget.items()][:-1]
    run = Run(
        **vars(job.identity()),
        track=job.track,
        barriers=np.zeros(0),
        regret=grade.regret,
        gain_captured=grade.gain_captured,
        gain_beyond_rule=grade.gain_beyond_rule,
        gain_captured_from_entry=grade.gain_captured_from_entry,
        cost_of_learning=last.cumulative_regret,
        gain_at={str(steps): _score(job, each.grade) for steps, each in by_budget.items()} or None,
        integration_error=np.nan,
        barrier_error=np.nan,
        deterministic=grade.deterministic,
        checked=True,
        steps=last.steps,
        seconds=last.seconds,
        curve=[*curve, *last.curve, Checkpoint(last.steps, grade.regret)],
        chain=None,
        reporting=np.zeros(0),
        versions=versions(),
        warnings=list(dict.fromkeys(text for each in trainings for text in each.warnings)) or None,
    )
    if last.diagnosis is not None:
        run = replace(run, **vars(last.diagnosis))
    if isinstance(grade, solvers.Grade):
        run = _with_exact_figures(run, grade, job)
    else:
        run = replace(
            run, gain_captured_interval=list(grade.gain_captured_interval or [None, None])
        )
    return Success(as_stored(run), last.policy)


def _score(job: TrainingJob, grade: solvers.Grade | solvers.RolloutGrade) -> float | None:
    return grade.gain_captured_from_entry if job.from_entry else grade.gain_captured


def _with_exact_figures(run: Run, grade: solvers.Grade, job: TrainingJob) -> Run:
    with threadpool_limits(1), job.case.scenario.compiled() as scenario:
        chain = indicators.induced(scenario.middle_driver(), grade.behaviour, job.seed)
    run = replace(
        run,
        barriers=grade.barriers,
        integration_error=grade.integration_error,
        barrier_error=indicators.barrier_error(grade),
        chain=chain,
        reporting=_reporting(grade).round(3),
    )
    if grade.drivers is None:
        return run
    return replace(
        run,
        worst_tenth=_or_nan(grade.worst_tenth),
        gain_beyond_blind=_or_nan(grade.gain_beyond_blind),
        drivers=RunDrivers(grade.drivers.regret, grade.drivers.barriers),
    )


def _or_nan(score: float | None) -> float:
    return np.nan if score is None else score


def _reporting(grade: solvers.Grade) -> Floats:
    """(classes, losses): the probability of reporting the first kind in a year's first period."""
    classes, losses = map_axes(grade.optimal_barriers)
    if grade.behaviour.cells is None:
        return (losses > grade.barriers[classes, None]).astype(float)
    cells = grade.behaviour.cells[0]
    rows = (slice(*cells.state.searchsorted([state, state + 1])) for state in classes)
    return np.array([cells.probability[row][cells.high[row].searchsorted(losses)] for row in rows])
