"""One run: train an agent, grade it, and describe the chain that it induces."""

import contextlib
import hashlib
import math
import platform
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib import metadata

import numpy as np
from threadpoolctl import threadpool_limits

import bm_env
import solvers
from agents import training
from agents.own_agent import Learner
from agents.protocol import Settings, Watchers, ignore
from bm_env import Policy, Scenario
from bm_env.arrays import Floats
from bm_env.env.dynamics import Move
from bm_env.errors import collected_warnings, warn
from experiments.records import indicators
from experiments.records.as_json import Json, as_stored, to_json
from experiments.records.results import (
    Checkpoint,
    Failure,
    Finished,
    Identity,
    Run,
    RunCode,
    RunDrivers,
    map_axes,
)
from experiments.sweep import logging_policy, package_files
from experiments.sweep.own_code import OwnCode, Result, RunFailed
from solvers.grader.black_box import NeedsRollouts
from solvers.grader.regret import regrets_in

_LIBRARIES = ("numpy", "scipy", "gymnasium", "numba", "torch", "stable-baselines3")
_ROLLOUTS = 20_000  # for a policy that has no exact grade
_CHECKPOINTS = 12
_CHECKPOINTS_OF_CONTEXT = 5  # each grades many drivers
# SB3 seeds global generators, so two runs must not share a process at once.
_ONE_AT_A_TIME = threading.Lock()


def digest(content: object) -> str:
    return hashlib.sha256(to_json(content).encode()).hexdigest()[:16]


def case_key(definition: Json) -> str:
    return digest(definition | {"name": None})


@dataclass(frozen=True, eq=False)
class Case:
    """A scenario at one point of the grid."""

    label: str
    scenario: Scenario
    parameters: Json

    @cached_property
    def key(self) -> str:
        return case_key(self.scenario.to_dict())


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs, data included."""

    case: Case
    agent: str
    label: str
    plain: bool
    settings: Settings
    seed: int
    track: str = "aided"
    code: OwnCode | None = None  # of a user's own agent
    chosen: frozenset[str] = frozenset()  # the settings that the user gave
    budgets: tuple[int, ...] = ()  # in the suite, the steps of each training; the last is the run's
    # What the job does, if that is not to train an agent.
    work: "Callable[[Job, Callable[[float], object]], Success] | None" = None

    def without_code(self) -> "Job":
        return replace(self, code=None)

    @cached_property
    def key(self) -> str:
        """Changes with anything that could change the result, except a user's own code."""
        settings = sorted(self.settings.items())
        parts = [self.case.key, self.agent, self.plain, settings, self.seed, ""]  # as in stored ids
        implied = self.track == training.track_of(None, self.plain)  # stored ids name no track
        return digest([*parts, *([] if implied else [self.track]), *self.budgets])

    def identity(self) -> Identity:
        return as_stored(
            Identity(
                id=self.key,
                scenario=self.case.label,
                parameters=self.case.parameters,
                agent=self.agent,
                label=self.label,
                plain=self.plain,
                seed=self.seed,
                settings=self.settings,
            )
        )


@dataclass(frozen=True)
class Success:
    run: Finished
    policy: tuple[str, bytes] | None  # the suffix and content of its file


Outcome = Success | Failure


def failure(job: Job, error: str) -> Failure:
    return Failure(**vars(job.identity()), error=error)


def run_id(job: Job, code: RunCode | None) -> str:
    """The id that names the run's files. It is random if the code is unknown, to prevent reuse."""
    if job.code is None:
        return job.key
    return digest([job.key, code or uuid.uuid4().hex])


def versions(names: Iterable[str] = _LIBRARIES) -> dict[str, str]:
    found = {"python": platform.python_version(), "bm-env": bm_env.__version__}
    for name in names:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = found.get(name) or metadata.version(name)
    return found


def execute(job: Job, progress: Callable[[float], object] | None = None) -> Outcome:
    """Run a job on one core. `progress` gets the share of its steps that is done."""
    try:
        return (job.work or _run)(job, progress or ignore)
    except (bm_env.InputError, RunFailed) as error:
        return failure(job, str(error))
    except (Exception, SystemExit) as error:  # one failed run must not stop the rest
        return failure(job, f"{type(error).__name__}: {error}")


class _Progress:
    """Watches a training run, and records its regret at checkpoints and its cumulative regret."""

    def __init__(
        self, scenario: Scenario, total: int, due: list[float], show: Callable[[float], object]
    ) -> None:
        self._scenario, self._regrets = scenario, regrets_in(scenario)
        self._total, self._due, self._show = total, due, show
        self.curve: list[Checkpoint] = []
        self.cost = np.nan  # until a step is seen: a user's own aided agent shows none
        self.seconds = 0.0  # spent here, and not on training

    def policy(self, steps: int, policy: Callable[[], Policy]) -> None:
        self._show(min(steps / self._total, 1))
        if self._due and self._due[0] <= steps < self._total:
            self._due, began = [later for later in self._due if later > steps], time.perf_counter()
            self.curve.append(Checkpoint(steps, solvers.grade(self._scenario, policy()).regret))
            self.seconds += time.perf_counter() - began

    def moves(self, move: Move) -> None:
        began = time.perf_counter()
        self.cost = (0.0 if math.isnan(self.cost) else self.cost) + self._regrets.total(move)
        self.seconds += time.perf_counter() - began


@dataclass(frozen=True)
class _Training:
    """The results of one training run. A user's policy may not outlive its process."""

    grade: solvers.Grade | solvers.RolloutGrade
    steps: int
    seconds: float
    curve: list[Checkpoint]
    cost: float
    warnings: list[str]
    policy: tuple[str, bytes] | None


def _train(
    job: Job, steps: int, progress: Callable[[float], object], agent: str | Learner
) -> _Training:
    # What an agent prints must not end up in --json output.
    quiet, last = contextlib.redirect_stdout(sys.stderr), steps == job.settings["steps"]
    with _ONE_AT_A_TIME, threadpool_limits(1), quiet, job.case.scenario.compiled() as scenario:
        log = logging_policy.log(scenario, steps, job.seed) if job.track == "offline" else None
        checkpoints = _CHECKPOINTS if scenario.context is None else _CHECKPOINTS_OF_CONTEXT
        due = [] if job.budgets else list(np.geomspace(steps / 100, steps, checkpoints)[:-1])
        seen, began = _Progress(scenario, steps, due, progress), time.perf_counter()
        # Aided episodes have a new driver every few steps. To solve each would dwarf the training.
        metered = scenario.context is None or job.track == "bare"
        watchers = Watchers(seen.policy, seen.moves if metered else ignore) if last else Watchers()
        settings = job.settings | {"steps": steps}
        with collected_warnings() as of_training:
            trained = training.train_with(
                settings, agent, scenario, job.seed, job.plain, job.track, watchers, log
            )
        seconds = time.perf_counter() - began - seen.seconds
        with collected_warnings() as of_grade:  # apart, as the agent may have silenced warnings
            grade = _graded(scenario, trained.policy, job)
        policy, by_class = trained.policy, isinstance(trained.policy, list | tuple | np.ndarray)
        if by_class and isinstance(grade, solvers.Grade) and scenario.context is None:
            rows = scenario.model.class_index if grade.behaviour.steady else slice(None)
            policy = bm_env.BarrierPolicy(scenario, grade.behaviour.barriers[rows])
        file = training.policy_file(policy) if last else None
    warnings = [*of_training, *of_grade]
    return _Training(grade, trained.steps, seconds, seen.curve, seen.cost, warnings, file)


def _graded(scenario: Scenario, policy: Policy, job: Job) -> solvers.Grade | solvers.RolloutGrade:
    layout = None if job.track == "aided" else "one-hot"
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


def _run(job: Job, progress: Callable[[float], object]) -> Success:
    # An agent may plan for its budget, and one of the user's own shows nothing before its end.
    # So each of the suite's smaller budgets gets a training of its own, and the curve is theirs.
    budgets = job.budgets or (job.settings["steps"],)
    if job.code is None:
        success = _success(job, [_train(job, steps, progress, job.agent) for steps in budgets])
        files = package_files.of_built_in(training.module_of(job.agent, job.plain, job.track))
        return Success(replace(success.run, package_files=files), success.policy)
    works = [partial(_train, job.without_code(), steps, ignore) for steps in budgets]
    trainings, identified = in_fresh_processes(job, works)
    success = _success(job, trainings)
    return Success(identified(success.run), success.policy)


def in_fresh_processes(
    job: Job, works: Sequence[Callable[[Learner], Result]]
) -> tuple[list[Result], Callable[[Finished], Finished]]:
    """Do each piece of work with the user's function, so that nothing of one reaches the next.

    Returns the results, and a function that records in a run which code it was made with.
    """
    assert job.code is not None
    done = [job.code.run(work, job.seed) for work in works]
    files = dict(sorted(pair for each in done for pair in (each.files or {}).items()))
    # A file that was edited between two training runs has no single hash.
    known = all(each.files is not None and each.files.items() <= files.items() for each in done)
    code = RunCode(files, job.code.fingerprint) if known else None
    used = versions([*_LIBRARIES, *done[-1].libraries])
    inside = {
        name: digest for each in reversed(done) for name, digest in each.package_files.items()
    }

    def identified(run: Finished) -> Finished:
        warnings = [*(run.warnings or []), *(text for each in done for text in each.warnings)]
        return replace(
            run,
            id=run_id(job, code),
            code=code,
            package_files=inside,
            versions=used,
            warnings=list(dict.fromkeys(warnings)) or None,
        )

    return [each.result for each in done], identified


def _success(job: Job, trainings: list[_Training]) -> Success:
    last, grade = trainings[-1], trainings[-1].grade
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
        cost_of_learning=last.cost,
        gain_at={str(steps): each.grade.gain_captured for steps, each in by_budget.items()} or None,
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
    if isinstance(grade, solvers.Grade):
        run = _with_exact_figures(run, grade, job)
    else:
        run = replace(
            run, gain_captured_interval=list(grade.gain_captured_interval or [None, None])
        )
    return Success(as_stored(run), last.policy)


def _with_exact_figures(run: Run, grade: solvers.Grade, job: Job) -> Run:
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
