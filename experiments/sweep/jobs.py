"""A job: what a worker needs to make one run, whether it trains an agent or scores an estimator."""

import contextlib
import hashlib
import platform
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import metadata
from typing import ClassVar, Self

import bm_env
from agents.benchmark_tracks.own_function import Learner
from agents.protocol import Settings, ignore
from bm_env import Scenario
from experiments.own_code import OwnCode, Result, RunFailed
from experiments.records.as_json import Json, as_stored, to_json
from experiments.records.results import Failure, FinishedRun, Identity, RunCode

ShowProgress = Callable[[float], object]  # takes the share of a job that is done

_LIBRARIES = ("numpy", "scipy", "gymnasium", "numba", "torch", "stable-baselines3")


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


@dataclass(frozen=True)
class Success:
    run: FinishedRun
    policy: tuple[str, bytes] | None  # the suffix and content of its file


Outcome = Success | Failure


@dataclass(frozen=True, eq=False, kw_only=True)
class Job(ABC):
    """Everything that one run needs, data included."""

    activity: ClassVar[str]  # for the progress bar

    case: Case
    agent: str  # the name of the agent or the estimator
    settings: Settings
    seed: int
    budgets: tuple[int, ...] = ()  # in the suite, the steps of each trial; the last is the run's
    code: OwnCode | None = None  # if the function is the user's own

    @property
    @abstractmethod
    def key(self) -> str:
        """A hash of everything that could change the result, except the code."""

    @abstractmethod
    def identity(self) -> Identity: ...

    @abstractmethod
    def has_method_of(self, run: FinishedRun) -> bool:
        """Whether the run is of the same agent or estimator, on the same track."""

    @abstractmethod
    def run(self, progress: ShowProgress) -> Success: ...

    def is_default(self, setting: str) -> bool:
        """Whether this setting is a default of ours, which a release may have changed."""
        return False

    def without_code(self) -> Self:
        return replace(self, code=None)

    def _identity(self, label: str, plain: bool = False) -> Identity:
        identity = Identity(
            id=self.key,
            scenario=self.case.label,
            parameters=self.case.parameters,
            agent=self.agent,
            label=label,
            plain=plain,
            seed=self.seed,
            settings=self.settings,
        )
        return as_stored(identity)

    def _key(self, name: str, plain: bool, track: str | None) -> str:
        """Stored runs are found by this hash, so its parts and their order must not change."""
        parts = [self.case.key, name, plain, sorted(self.settings.items()), self.seed, ""]
        return digest([*parts, *([track] if track else []), *self.budgets])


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


def execute(job: Job, progress: ShowProgress | None = None) -> Outcome:
    """Run a job on one core."""
    try:
        return job.run(progress or ignore)
    except (bm_env.InputError, RunFailed) as error:
        return failure(job, str(error))
    except (Exception, SystemExit) as error:  # one failed run must not stop the rest
        return failure(job, f"{type(error).__name__}: {error}")


def in_fresh_processes(
    job: Job, works: Sequence[Callable[[Learner], Result]]
) -> tuple[list[Result], Callable[[FinishedRun], FinishedRun]]:
    """Run each of `works` on the user's function in a fresh process, so that they share no state.

    Returns the results, and a function that records in a run which code it was made with.
    """
    assert job.code is not None
    results, loaded = job.code.run_each(works, job.seed)

    def identified(run: FinishedRun) -> FinishedRun:
        return replace(
            run,
            id=run_id(job, loaded.code),
            code=loaded.code,
            package_files=loaded.package_files,
            versions=versions([*_LIBRARIES, *loaded.libraries]),
            warnings=list(dict.fromkeys([*(run.warnings or []), *loaded.warnings])) or None,
        )

    return results, identified
