"""Runs in a run's own process: imports the user's function, calls it, and lists its files."""

import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import cloudpickle

from agents.benchmark_tracks import own_function
from agents.benchmark_tracks.own_function import FunctionPath, Learner
from agents.seeding import seeded
from bm_env.errors import InputError
from experiments.own_code import loaded_files, package_files
from experiments.own_code.shipping import is_home

Result = TypeVar("Result")


class FunctionLocation(NamedTuple):
    """Where the function is on this machine, as in `OwnCode`."""

    target: FunctionPath
    current: str
    roots: tuple[str, ...]
    pickled: bytes | None


class RunFailed(Exception):
    """The agent raised an error, or its process ended. The message is ready to show."""


@dataclass(frozen=True)
class WorkResult(Generic[Result]):
    result: Result
    files: dict[str, str] | None  # hashes of the user's loaded files; None if not known
    imported: set[str]  # the top-level names of the modules that were loaded
    package_files: dict[str, str] = field(default_factory=dict)  # those within our packages
    warnings: list[str] = field(default_factory=list)

    @property
    def libraries(self) -> list[str]:
        """The distributions that were loaded."""
        installed = loaded_files.libraries().items()
        return sorted({name for path, name in installed if Path(path).stem in self.imported})


def run_here(
    code: FunctionLocation, work: Callable[[Learner], Result], seed: int, scratch: Path
) -> WorkResult[Result] | InputError | RunFailed:
    target = code.target
    imported = set(sys.modules)
    # The user's folders come first, as for a script. Our own packages are imported by now.
    sys.modules["agents"].__path__ = list(sys.modules["agents"].__path__)
    sys.path[:] = dict.fromkeys([*code.roots, *sys.path])
    root = _root_of(target, code.roots)
    preloaded, _ = _loaded(scratch)
    try:
        try:
            with seeded(seed):  # a module may draw random numbers on import
                function = _function(code, root)
            result = work(function)
        finally:
            files, untracked = _loaded(scratch)
            outside, inside = package_files.split(files, preloaded)
            _refuse_hidden(list(outside), own_function.hidden_modules(target, root))
    except InputError as error:
        return InputError(str(error))
    except (Exception, SystemExit) as error:
        return RunFailed(
            f"{type(error).__name__}: {error}{_error_location(outside, target, error)}"
        )
    new = {name.partition(".")[0] for name in sys.modules.keys() - imported}
    if untracked:
        warning = (
            f"The files that this run loaded could not be tracked ({untracked}), so an edit would "
            "go unnoticed. The result stands, but the run is never reused."
        )
        return WorkResult(result, None, new, warnings=[warning])
    return WorkResult(result, loaded_files.named(outside, code.roots, code.current), new, inside)


def _loaded(scratch: Path) -> tuple[dict[Path, str], loaded_files.Untracked | None]:
    try:
        return loaded_files.logged(scratch), None
    except loaded_files.Untracked as error:
        return {}, error


def _root_of(target: FunctionPath, roots: Sequence[str]) -> Path:
    """The first root that has the agent's module, or else the last, which is the current folder."""
    stem = target.module.replace(".", "/")
    theirs = (x for x in roots if not is_home(Path(x)))
    having = (root for root in theirs for end in (".py", "") if Path(root, stem + end).exists())
    return Path(next(having, roots[-1]))


def _function(code: FunctionLocation, root: Path) -> Learner:
    if code.pickled is not None:
        return cloudpickle.loads(code.pickled)
    package = code.target.package
    in_root = (root / package / "__init__.py").is_file() or (root / f"{package}.py").is_file()
    if in_root and package in sys.modules and package not in own_function.PACKAGES:
        raise InputError(f"Another module {package} is in use already. Rename yours.")
    return own_function.import_function(code.target, root)


def _refuse_hidden(files: Sequence[Path], hidden: set[str]) -> None:
    """Refuse an agent whose own module, such as `solvers`, would be silently replaced by ours."""
    for path in files if hidden else []:
        for module in hidden.intersection(package_files.imported_by(path)):
            raise own_function.clash(module)


def _error_location(files: Mapping[Path, str], target: FunctionPath, error: BaseException) -> str:
    """The last line of the user's code in the error's traceback."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        path = Path(frame.f_code.co_filename)
        if path in files or frame.f_globals.get("__name__") in ("__main__", target.module):
            return f" ({path.name}, line {line})"
    return ""
