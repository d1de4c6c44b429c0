"""A user's own agent: a function, or its name as "module:function" or "file.py:function"."""

import importlib
import os
import re
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.machinery import SourceFileLoader
from pathlib import Path

from agents.bare_env import Budget, EnvMaker
from agents.protocol import Settings, Trained, Watchers
from agents.seeding import seeded
from bm_env import Log, Observer, Policy, Scenario
from bm_env.errors import InputError, shown
from bm_env.policy.training_record import TrainedOn

Learner = Callable[..., Policy]

HOME = Path(__file__).resolve().parents[1]
IMPORTED_AT = time.time()  # a later edit to a built-in agent is not in this process
PACKAGES = ("agents", "bm_env", "experiments", "solvers")
_OF_ANOTHER_TRACK = "'(Scenario|Log)' object is not callable|unexpected keyword argument 'steps'"


@dataclass(frozen=True)
class OwnAgent:
    learner: str | Learner

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        return {"steps": 100_000}  # the function checks its other settings itself

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        policy = self._call(scenario, seed, settings)
        steps = policy.num_timesteps if hasattr(policy, "num_timesteps") else settings["steps"]
        return Trained(policy, int(steps), settings)

    def _function(self) -> Learner:
        return load(self.learner) if isinstance(self.learner, str) else self.learner

    def _call(self, given: Scenario | EnvMaker | Log, seed: int, settings: Settings) -> Policy:
        function = self._function()
        try:
            with seeded(seed):
                policy = function(given, seed=seed, **settings)
        except TypeError as error:
            if not re.search(_OF_ANOTHER_TRACK, str(error)):
                raise
            raise InputError(
                f"The agent may be written for another track ({error}). The aided track calls "
                "learn(scenario, seed=, steps=), --track bare calls learn(make_env, seed=, "
                "steps=), and --track offline calls learn(log, seed=)."
            ) from error
        if policy is None:
            name = getattr(function, "__name__", "The agent")
            raise InputError(f"{name} returned None. End it by returning its policy.")
        return policy


class BareOwnAgent(OwnAgent):
    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        budget = Budget(settings["steps"], watchers.moves)
        policy = self._call(EnvMaker(scenario, budget, seed), seed, settings)
        return Trained(learned(policy, scenario), budget.spent, settings)


def learned(policy: Policy, scenario: Scenario) -> Policy:
    """Check the policy of an agent that was not told the scenario."""
    if isinstance(policy, str):
        raise InputError(
            f"The agent returned {shown(policy)}, which it did not learn. On this track "
            "return a model, a function or barriers."
        )
    if hasattr(policy, "num_timesteps"):  # its space lacks this record, so add it for saving
        TrainedOn.of(Observer(scenario)).attach_to_model(policy)
    return policy


def is_own(agent: object) -> bool:
    return callable(agent) or (isinstance(agent, str) and ":" in agent)


@dataclass(frozen=True)
class Target:
    """A function by its module and name. `file` is the module's, if the user named it."""

    module: str
    function: str
    file: Path | None = None

    @classmethod
    def named(cls, agent: str, folder: Path = Path()) -> "Target":
        """A file is taken from `folder`. Inside a package it is imported as part of that."""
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
    target = Target.named(agent)
    if str(target.root) not in sys.path:  # a console script does not look in the current folder
        sys.path.append(str(target.root))
    function = import_function(target, target.root)
    found = getattr(sys.modules[target.module], "__file__", None)
    if target.file and not (found and target.file.samefile(found)):
        raise InputError(f"Another module {target.module} is in use already. Rename {target.file}.")
    return function


def import_function(target: Target, root: Path) -> Learner:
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


def _shared(target: Target, root: Path) -> list[str]:
    """The user's folders that are joined to our packages of the same name."""
    names = {"agents", target.package} & {"agents", "experiments", "solvers"}
    return [name for name in names if (root / name).is_dir() and root.resolve() != HOME]


def _share_packages(target: Target, root: Path) -> None:
    # Python has one package of each name, and many projects have an `agents` of their own. So ours
    # also looks in their folder, and takes the names of their __init__.py.
    for name in _shared(target, root):
        package, init = importlib.import_module(name), root / name / "__init__.py"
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


def hidden_modules(target: Target, root: Path) -> set[str]:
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
