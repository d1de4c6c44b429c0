"""One run: train an agent, grade it, and describe the chain that it induces."""

import contextlib
import hashlib
import platform
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata

import numpy as np
from threadpoolctl import threadpool_limits

import bm_env
import solvers
from agents import own_agent, training
from agents.protocol import Settings
from bm_env import Policy, Scenario
from bm_env.arrays import Floats
from experiments.records import indicators
from experiments.records.as_json import Json, as_stored, to_json
from experiments.records.assumed import Assumed
from experiments.records.results import Checkpoint, Failure, Identity, Run, SolvedCase, map_axes
from solvers.grader.grading import rule_regret

_CHECKPOINTS = 12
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

    @cached_property
    def key(self) -> str:
        """Changes with anything that could change the result. It names the run's files."""
        settings, code = sorted(self.settings.items()), self.source.text if self.source else ""
        parts = [self.case.key, self.agent, self.plain, settings, self.seed, code]
        implied = self.track == training.track_of(None, self.plain)  # stored ids name no track
        return digest(parts if implied else [*parts, self.track])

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
            return failure(job, f"{type(error).__name__}: {error}")


def _run(job: Job, scenario: Scenario, progress: Callable[[float], object] | None) -> Outcome:
    total = job.settings["steps"]
    due = list(np.geomspace(total / 100, total, _CHECKPOINTS)[:-1])
    curve: list[Checkpoint] = []
    grading = 0.0

    def watch(steps: int, policy: Callable[[], Policy]) -> None:
        nonlocal due, grading
        if progress:
            progress(min(steps / total, 1))
        if due and due[0] <= steps < total:
            due, began = [later for later in due if later > steps], time.perf_counter()
            curve.append(Checkpoint(steps, solvers.grade(scenario, policy()).regret))
            grading += time.perf_counter() - began

    began = time.perf_counter()
    trained = training.train_with(
        job.settings, job.agent, scenario, job.seed, job.plain, job.track, watch
    )
    seconds = time.perf_counter() - began - grading
    layout = "one-hot" if job.track == "bare" else None
    grade = solvers.grade(scenario, trained.policy, observation=layout)
    run = Run(
        **vars(job.identity()),
        track=job.track,
        barriers=grade.barriers,
        regret=grade.regret,
        gain_captured=grade.gain_captured,
        gain_beyond_rule=grade.gain_beyond_rule,
        integration_error=grade.integration_error,
        barrier_error=indicators.barrier_error(grade),
        deterministic=grade.deterministic,
        checked=True,
        steps=trained.steps,
        seconds=seconds,
        curve=[*curve, Checkpoint(trained.steps, grade.regret)],
        chain=indicators.induced(scenario, grade.behaviour, job.seed),
        reporting=_reporting(grade).round(3),
        versions=versions(),
    )
    return Success(as_stored(run), training.policy_file(trained.policy))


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
        solution, scale = solvers.solve(scenario), scenario.scale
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
            gain=solvers.grade(scenario, solution).gain,
            rule_regret=rule_regret(scenario),
            always=indicators.induced(scenario, "always", 1_000_001),
            optimal=indicators.induced(scenario, solution, 1_000_002),
            price_of_not_knowing=price,
        )
    return as_stored(solved)
