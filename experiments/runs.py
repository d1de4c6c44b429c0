"""One run: train an agent, grade it, and describe the chain that it induces."""

import contextlib
import hashlib
import platform
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from importlib import metadata
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import bm_env
import solvers
from agents import own_agent, training
from bm_env import Scenario
from bm_env.arrays import Floats, Ints
from experiments import indicators
from experiments.assumed import Assumed
from experiments.tables import plain, to_json

_CHECKPOINTS = 12
# SB3 seeds global generators, so two runs must not share a process at once.
_ONE_AT_A_TIME = threading.Lock()


def digest(content: Any) -> str:
    return hashlib.sha256(to_json(content).encode()).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class Case:
    """A scenario at one point of the grid."""

    label: str
    scenario: Scenario
    parameters: dict[str, Any]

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
    settings: dict[str, Any]
    seed: int
    source: own_agent.Source | None = None  # of a user's own agent

    @cached_property
    def key(self) -> str:
        """Changes with anything that could change the result. It names the run's files."""
        settings, code = sorted(self.settings.items()), self.source.text if self.source else ""
        return digest([self.case.key, self.agent, self.plain, settings, self.seed, code])

    def identity(self) -> dict[str, Any]:
        return {
            "id": self.key,
            "scenario": self.case.label,
            "parameters": self.case.parameters,
            "agent": self.agent,
            "label": self.label,
            "plain": self.plain,
            "seed": self.seed,
            "settings": self.settings,
        }


@dataclass(frozen=True)
class Outcome:
    """A finished run's record and policy file, or why it failed."""

    record: dict[str, Any] | None = None
    policy: tuple[str, bytes] | None = None
    error: str = ""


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
            return Outcome(error=str(error))
        except (Exception, SystemExit) as error:  # one failed run must not stop the rest
            return Outcome(error=f"{type(error).__name__}: {error}")


def _run(job: Job, scenario: Scenario, progress: Callable[[float], object] | None) -> Outcome:
    total = job.settings["steps"]
    due = list(np.geomspace(total / 100, total, _CHECKPOINTS)[:-1])
    curve, grading = [], 0.0

    def watch(steps: int, policy: Callable[[], Any]) -> None:
        nonlocal due, grading
        if progress:
            progress(min(steps / total, 1))
        if due and due[0] <= steps < total:
            due, began = [later for later in due if later > steps], time.perf_counter()
            curve.append({"steps": steps, "regret": solvers.grade(scenario, policy()).regret})
            grading += time.perf_counter() - began

    began = time.perf_counter()
    trained = training.train(
        job.agent, scenario, seed=job.seed, plain=job.plain, watch=watch, **job.settings
    )
    seconds = time.perf_counter() - began - grading
    grade = solvers.grade(scenario, trained.policy)
    record = indicators.of_grade(grade) | {
        "deterministic": grade.deterministic,
        "steps": trained.steps,
        "seconds": seconds,
        "curve": [*curve, {"steps": trained.steps, "regret": grade.regret}],
        "chain": indicators.induced(scenario, grade.behaviour, job.seed),
        "reporting": _reporting(grade).round(3),
        "versions": versions(),
    }
    return Outcome(plain(record), training.policy_file(trained.policy))


def map_axes(optimal_barriers: Floats) -> tuple[Ints, Floats]:
    """The classes and losses at which a policy is drawn."""
    classes = np.unique(np.linspace(0, len(optimal_barriers) - 1, 200).round().astype(int))
    top = 2 * optimal_barriers[np.isfinite(optimal_barriers)].max(initial=0) or 1
    return classes, (np.arange(80) + 0.5) * top / 80


def _reporting(grade: solvers.Grade) -> Floats:
    """(classes, losses): the probability of reporting the first kind in a year's first period."""
    classes, losses = map_axes(grade.optimal_barriers)
    if grade.behaviour.cells is None:
        return (losses > grade.barriers[classes, None]).astype(float)
    cells = grade.behaviour.cells[0]
    rows = (slice(*cells.state.searchsorted([state, state + 1])) for state in classes)
    return np.array([cells.probability[row][cells.high[row].searchsorted(losses)] for row in rows])


def exact(case: Case) -> dict[str, Any]:
    """What the runs of a case are measured against."""
    with case.scenario.compiled() as scenario:
        return _exact(case, scenario)


def _exact(case: Case, scenario: Scenario) -> dict[str, Any]:
    solution = solvers.solve(scenario)
    record = {
        "label": case.label,
        "parameters": case.parameters,
        "definition": scenario.to_dict(),
        "assumed": asdict(Assumed.of(scenario)),
        "classes": scenario.scale.classes,
        "levels": scenario.scale.levels,
        "premiums": scenario.scale.premiums,
        "more_barriers": solution.state_barriers.size > len(scenario.scale),
        "barriers": solution.barriers,
        "values": solution.values,
        "gain": solvers.grade(scenario, solution).gain,
        "always": indicators.induced(scenario, "always", 1_000_001),
        "optimal": indicators.induced(scenario, solution, 1_000_002),
    }
    if scenario.driver.prior_strength:
        record["price_of_not_knowing"] = solvers.price_of_not_knowing(scenario)
    return plain(record)
