"""Imports a user's function from its name, "module:function" or "file.py:function"."""

import importlib
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.machinery import SourceFileLoader
from pathlib import Path

from bm_env import Policy
from bm_env.errors import InputError, shown

Learner = Callable[..., Policy]

HOME = Path(__file__).resolve().parents[2]
IMPORTED_AT = time.time()  # a later edit to a built-in agent is not in this process
PACKAGES = ("agents", "bm_env", "experiments", "solvers")


def is_own(agent: object) -> bool:
    return callable(agent) or (isinstance(agent, str) and ":" in agent)


@dataclass(frozen=True)
class FunctionPath:
    """A function by its module and name. `file` is the module's, if the user named it."""

    module: str
    function: str
    file: Path | None = None

    @classmethod
    def named(cls, agent: str, folder: Path = Path()) -> "FunctionPath":
        """Parse an agent's name.

        A file is relative to `folder`. A file inside a package is imported as part of it.
        """
        source, _, function = agent.rpartition(":")
        file = Path(os.path.abspath(folder / source))
        if not source.endswith(".py"):
            return cls(source, function)
        if not file.is_file():
            raise InputError(f"The agent's file {folder / source} is not there. Check the path.")
        if "." in file.stem:
            raise InputError(f"Python cannot import {source}. Rename it without the first dot.")
        parts = [file.stem]
        while (file.parents[len(parts) - 1] / "__init__.py").is_file():
            parts.insert(0, file.parents[len(parts) - 1].name)
        return cls(".".join(parts), function, file)

    @property
    def package(self) -> str:
        return self.module.partition(".")[0]

    @property
    def root(self) -> Path:
        """The folder from which the module is imported, unless it is on the path already."""
        return Path.cwd() if self.file is None else self.file.parents[self.module.count(".")]


def load(agent: str) -> Learner:
    """Import the function into this process."""
    target = FunctionPath.named(agent)
    if str(target.root) not in sys.path:  # a console script does not look in the current folder
        sys.path.append(str(target.root))
    function = import_function(target, target.root)
    found = getattr(sys.modules[target.module], "__file__", None)
    if target.file and not (found and target.file.samefile(found)):
        raise InputError(f"Another module {target.module} is in use already. Rename {target.file}.")
    return function


def import_function(target: FunctionPath, root: Path) -> Learner:
    name = shown(f"{target.module}:{target.function}")
    if target.module in hidden_modules(target, root):
        raise clash(target.module)
    try:
        importlib.invalidate_caches()
        _share_packages(target, root)
        found = getattr(importlib.import_module(target.module), target.function)
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # importing runs the user's code
        fix = "Give file.py:function, or module:function if it is installed or in this folder."
        if not isinstance(error, ImportError | AttributeError) and target.module[:1].isidentifier():
            fix = "Fix the module."
        raise InputError(
            f"The agent {name} cannot be loaded: {type(error).__name__}: {error}. {fix}"
        ) from error
    if not callable(found):
        raise InputError(f"The agent {name} is {shown(found)}. Name a function.")
    return found


def _shared(target: FunctionPath, root: Path) -> list[str]:
    """The user's folders that are joined to our packages of the same name."""
    names = {"agents", target.package} & {"agents", "experiments", "solvers"}
    return [name for name in names if (root / name).is_dir() and root.resolve() != HOME]


def _share_packages(target: FunctionPath, root: Path) -> None:
    # Python allows one package of each name, and many projects have an `agents` of their own. So
    # our package also searches their folder, and adopts the names that their __init__.py defines.
    for name in _shared(target, root):
        package = importlib.import_module(name)
        init = root / name / "__init__.py"
        if str(root / name) in package.__path__:
            continue
        package.__path__ = [*package.__path__, str(root / name)]
        ours = dict(vars(package))
        try:
            if init.is_file():
                SourceFileLoader(name, str(init)).exec_module(package)
            for key, value in ours.items():
                if vars(package)[key] is not value and not key.startswith("_"):
                    raise clash(f"{name}.{key}")
        except Exception:
            ours["__path__"] = package.__path__[:-1]
            if name == target.package:  # otherwise the agent may have no use for this folder
                raise
        finally:
            vars(package).update(ours)


def hidden_modules(target: FunctionPath, root: Path) -> set[str]:
    """The user's modules in `root` that cannot be imported, because ours have their names."""
    hidden: set[str] = set()
    for name in PACKAGES if root.resolve() != HOME else ():
        theirs = {f"{name}.{module}" for module in _modules_in(root / name)}
        if name in _shared(target, root):
            hidden |= theirs & {f"{name}.{module}" for module in _modules_in(HOME / name)}
        elif (root / f"{name}.py").is_file() or (root / name / "__init__.py").is_file():
            hidden |= {name, *theirs}
        else:
            hidden |= theirs - {f"{name}.{module}" for module in _modules_in(HOME / name)}
    return hidden


def _modules_in(folder: Path) -> set[str]:
    files = {path.stem for path in folder.glob("*.py")} - {"__init__"}
    return files | {path.parent.name for path in folder.glob("*/*.py")}


def clash(module: str) -> InputError:
    return InputError(
        f"bm-env has a package {module.partition('.')[0]} of its own, which hides your {module}. "
        "Rename your file or folder."
    )
