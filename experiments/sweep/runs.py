"""One run: train an agent, grade it, and describe the chain that it induces."""

import contextlib
import hashlib
import math
import platform
import sys
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import metadata
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import bm_env
import solvers
from agents import own_agent, training
from agents.protocol import Settings, Trained, Watchers, ignore
from bm_env import Policy, Scenario
from bm_env.arrays import Floats
from bm_env.env.dynamics import Move
from experiments.records import indicators
from experiments.records.as_json import Json, as_stored, to_json
from experiments.records.assumed import Assumed
from experiments.records.results import (
    CaseDrivers,
    Checkpoint,
    Failure,
    Identity,
    Run,
    RunDrivers,
    SolvedCase,
    map_axes,
)
from solvers.grader.grading import rule_regret
from solvers.grader.regret import regrets_in

_CHECKPOINTS = 12
_CHECKPOINTS_OF_CONTEXT = 5  # each grades many drivers
# SB3 seeds global generators, so two runs must not share a process at once.
_ONE_AT_A_TIME = threading.Lock()


def digest(content: object) -> str:
    return hashlib.sha256(to_json(content).encode()).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class Case:
    """A scenario at one point of the grid."""

    label: str
    scenario: Scenario
    parameters: Json

    @cached_property
    def key(self) -> str:
        return digest(self.scenario.to_dict() | {"name": None})


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs, data included."""

    case: Case
    agent: str
    label: str
    plain: bool
    settings: Settings
    seed: int
    source: own_agent.Source | None = None  # of a user's own agent
    track: str = "aided"
    budgets: tuple[int, ...] = ()  # in the suite, the steps of each training; the last is the run's

    @cached_property
    def key(self) -> str:
        """Changes with anything that could change the result. It names the run's files."""
        settings, code = sorted(self.settings.items()), self.source.text if self.source else ""
        parts = [self.case.key, self.agent, self.plain, settings, self.seed, code]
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
    run: Run
    policy: tuple[str, bytes] | None  # the suffix and content of its file


Outcome = Success | Failure


def failure(job: Job, error: str) -> Failure:
    return Failure(**vars(job.identity()), error=error)


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "bm-env": bm_env.__version__}
    for name in ("numpy", "scipy", "gymnasium", "numba", "torch", "stable-baselines3"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def execute(job: Job, progress: Callable[[float], object] | None = None) -> Outcome:
    """Run a job on one core. `progress` gets the share of its steps that is done."""
    # What an agent prints must not end up in --json output.
    with _ONE_AT_A_TIME, threadpool_limits(1), contextlib.redirect_stdout(sys.stderr):
        try:
            with job.case.scenario.compiled() as scenario, contextlib.ExitStack() as own:
                if job.source is not None:
                    own_agent.use_source(job.agent, job.source)
                    own.enter_context(own_agent.watching_imports(job.source))
                return _run(job, scenario, progress)
        except bm_env.InputError as error:
            return failure(job, str(error))
        except (Exception, SystemExit) as error:  # one failed run must not stop the rest
            return failure(job, f"{type(error).__name__}: {error}{_place_in(job.source, error)}")


def _place_in(source: own_agent.Source | None, error: BaseException) -> str:
    """The last line of a user's own agent on the way to an error."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        module, name = frame.f_globals.get("__name__"), Path(frame.f_code.co_filename).name
        if source and module in source.files:
            return f" ({name}, line {line})"
    return ""


class _Progress:
    """What is seen of a training from outside: its regret now and then, and its cost so far."""

    def __init__(
        self, scenario: Scenario, total: int, due: list[float], show: Callable[[float], object]
    ) -> None:
        self._scenario, self._regrets = scenario, regrets_in(scenario)
        self._total, self._due, self._show = total, due, show
        self.curve: list[Checkpoint] = []
        self.cost = np.nan  # until a move is seen: an aided agent of the user's own shows none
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


def _run(job: Job, scenario: Scenario, progress: Callable[[float], object] | None) -> Outcome:
    def train(steps: int, watchers: Watchers) -> Trained:
        settings = job.settings | {"steps": steps}
        return training.train_with(
            settings, job.agent, scenario, job.seed, job.plain, job.track, watchers
        )

    def graded(trained: Trained) -> solvers.Grade:
        layout = "one-hot" if job.track == "bare" else None
        return solvers.grade(scenario, trained.policy, observation=layout)

    # An agent may plan for its budget, and one of the user's own shows nothing before its end.
    # So each of the suite's smaller budgets gets a training of its own, and the curve is theirs.
    grades = {}
    for steps in job.budgets[:-1]:
        grades[steps] = graded(train(steps, Watchers()))
        if job.source is not None:
            own_agent.use_source(job.agent, job.source)
    curve = [Checkpoint(steps, grade.regret) for steps, grade in grades.items()]

    total = job.settings["steps"]
    checkpoints = _CHECKPOINTS if scenario.context is None else _CHECKPOINTS_OF_CONTEXT
    due = [] if job.budgets else list(np.geomspace(total / 100, total, checkpoints)[:-1])
    seen, began = _Progress(scenario, total, due, progress or ignore), time.perf_counter()
    # Aided episodes have a new driver every few steps, and to solve each would dwarf the training.
    metered = scenario.context is None or job.track == "bare"
    trained = train(total, Watchers(seen.policy, seen.moves if metered else ignore))
    seconds = time.perf_counter() - began - seen.seconds
    grades[total] = grade = graded(trained)
    run = Run(
        **vars(job.identity()),
        track=job.track,
        barriers=grade.barriers,
        regret=grade.regret,
        gain_captured=grade.gain_captured,
        gain_beyond_rule=grade.gain_beyond_rule,
        cost_of_learning=seen.cost,
        gain_at={str(steps): grades[steps].gain_captured for steps in job.budgets} or None,
        integration_error=grade.integration_error,
        barrier_error=indicators.barrier_error(grade),
        deterministic=grade.deterministic,
        checked=True,
        steps=trained.steps,
        seconds=seconds,
        curve=[*curve, *seen.curve, Checkpoint(trained.steps, grade.regret)],
        chain=indicators.induced(_middle_driver(scenario), grade.behaviour, job.seed),
        reporting=_reporting(grade).round(3),
        versions=versions(),
    )
    if grade.drivers is not None:
        run = replace(
            run,
            worst_tenth=_or_nan(grade.worst_tenth),
            gain_beyond_blind=_or_nan(grade.gain_beyond_blind),
            drivers=RunDrivers(grade.drivers.regret, grade.drivers.barriers),
        )
    return Success(as_stored(run), training.policy_file(trained.policy))


def _or_nan(score: float | None) -> float:
    return np.nan if score is None else score


def _middle_driver(scenario: Scenario) -> Scenario:
    if scenario.context is None:
        return scenario
    return scenario.replace(**{name: scenario.traits[name] for name in scenario.context.ranges})


def _reporting(grade: solvers.Grade) -> Floats:
    """(classes, losses): the probability of reporting the first kind in a year's first period."""
    classes, losses = map_axes(grade.optimal_barriers)
    if grade.behaviour.cells is None:
        return (losses > grade.barriers[classes, None]).astype(float)
    cells = grade.behaviour.cells[0]
    rows = (slice(*cells.state.searchsorted([state, state + 1])) for state in classes)
    return np.array([cells.probability[row][cells.high[row].searchsorted(losses)] for row in rows])


def solve_case(case: Case) -> SolvedCase:
    with case.scenario.compiled() as scenario:
        driver = _middle_driver(scenario)
        solution, scale = solvers.solve(driver), scenario.scale
        price = None
        if scenario.driver.prior_strength:
            price = solvers.price_of_not_knowing(scenario).tolist()
        solved = SolvedCase(
            label=case.label,
            parameters=case.parameters,
            definition=scenario.to_dict(),
            assumed=Assumed.of(scenario),
            classes=list(scale.classes),
            levels=scale.levels,
            premiums=scale.premiums,
            more_barriers=solution.state_barriers.size > len(scale),
            barriers=solution.barriers,
            values=solution.values,
            gain=solvers.grade(scenario, "always").gain,
            rule_regret=rule_regret(scenario),
            always=indicators.induced(driver, "always", 1_000_001),
            optimal=indicators.induced(driver, solution, 1_000_002),
            price_of_not_knowing=price,
            drivers=_case_drivers(scenario) if scenario.context else None,
        )
    return as_stored(solved)


def _case_drivers(scenario: Scenario) -> CaseDrivers:
    blind = solvers.grade(scenario, "blind")
    assert blind.drivers is not None
    return CaseDrivers(
        frequency=blind.drivers.frequency,
        loss_factor=blind.drivers.loss_factor,
        weight=blind.drivers.weight,
        gain=blind.drivers.gain,
        barriers=blind.drivers.optimal_barriers,
        blind_regret=blind.drivers.regret,
        blind_barriers=blind.barriers,
    )
