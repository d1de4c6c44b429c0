"""A user's own agent, "module:function".

A sweep names each run after the agent's source, so a run must execute that very text: not a module
that a worker imported earlier, nor a stale .pyc, nor a file edited since. So the source is read
once, with that of the modules beside it which it imports, and every run is loaded from that copy.
"""

import ast
import importlib
import importlib.abc
import importlib.util
import inspect
import os
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from agents.bare_env import Budget, EnvMaker
from agents.protocol import Settings, Trained, Watchers
from bm_env import Observer, Policy, Scenario
from bm_env.errors import InputError, shown, warn
from bm_env.policy.training_record import TrainedOn

_HOME = Path(__file__).resolve().parents[1]
_SHARED_NAMES = ("agents", "experiments", "solvers")  # ours, and likely names of a user's folder


@dataclass(frozen=True)
class SourceFile:
    path: str
    text: str


@dataclass(frozen=True)
class Source:
    """The text that names an agent's runs. An installed agent has no `files` that travel."""

    text: str = ""
    files: dict[str, SourceFile] = field(default_factory=dict)  # by module


@dataclass(frozen=True)
class OwnAgent:
    name: str

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        return {"steps": 100_000}  # all else is the function's own affair

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        try:
            policy = self._call(scenario, seed, settings)
        except TypeError as error:
            if "'Scenario' object is not callable" not in str(error):
                raise
            raise InputError(
                "The agent calls its first argument, which on the aided track is the scenario. "
                "For make_env, give --track bare."
            ) from error
        steps = policy.num_timesteps if hasattr(policy, "num_timesteps") else settings["steps"]
        return Trained(policy, int(steps), settings)

    def _call(self, given: Scenario | EnvMaker, seed: int, settings: Settings) -> Policy:
        policy = function(self.name)(given, seed=seed, **settings)
        if policy is None:
            raise InputError(f"{self.name} returned None. End it by returning its policy.")
        return policy


class BareOwnAgent(OwnAgent):
    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        budget = Budget(settings["steps"], watchers.moves)
        policy = self._call(EnvMaker(scenario, budget, seed), seed, settings)
        if isinstance(policy, str):
            raise InputError(
                f"The agent returned {shown(policy)}, which it did not learn. On the bare track "
                "return a model, a function or barriers."
            )
        if hasattr(policy, "num_timesteps"):  # it is saved with this, which its space lacked
            TrainedOn.of(Observer(scenario)).attach_to(policy)
        return Trained(policy, budget.spent, settings)


def is_own(agent: str) -> bool:
    return ":" in agent


def function(agent: str) -> Callable[..., Policy]:
    module, _, name = agent.partition(":")
    try:
        _look_in_current_folder(module.partition(".")[0])
        found = getattr(importlib.import_module(module), name)
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # importing runs the user's code
        mend = "Give module:function, with the module installed or in the current folder."
        if not isinstance(error, ImportError | AttributeError) and module[:1].isidentifier():
            mend = "Mend the module."
        raise InputError(
            f"The agent {shown(agent)} cannot be loaded: {type(error).__name__}: {error}. {mend}"
        ) from error
    if not callable(found):
        raise InputError(f"The agent {shown(agent)} is {shown(found)}. Name a function.")
    return found


_searched: list[tuple[list[str], str]] = []  # the folders that we added, each with its list


def forget_current_folder() -> None:
    """A process that starts with it on its path could take the user's `agents` for ours."""
    while _searched:
        paths, folder = _searched.pop()
        if folder in paths:
            paths.remove(folder)


def _look_in_current_folder(top: str) -> None:
    """A console script does not. It stays on the path, for what the agent imports as it runs."""
    forget_current_folder()  # it may have changed
    wanted = [(sys.path, os.getcwd())]
    if _is_shared(top):
        package = importlib.import_module(top)
        package.__path__ = list(package.__path__)
        wanted.append((package.__path__, os.path.abspath(top)))
    for paths, folder in wanted:
        if folder not in paths:
            paths.append(folder)
            _searched.append((paths, folder))
    importlib.invalidate_caches()
    if top in _SHARED_NAMES:
        _open_shared(top)


_opened: dict[str, tuple[SourceFile, set[str]]] = {}  # each with the names that it added


def _open_shared(top: str) -> None:
    """Run the user's __init__.py, and give its names to our package, which stands in for theirs."""
    file, path = _FINDER.files.get(top), Path(top, "__init__.py").absolute()
    if file is None and _is_shared(top) and path.is_file():
        file = SourceFile(str(path), _text(path))
    known, added = _opened.get(top, (None, set()))
    if file is None or file == known:
        return
    package = vars(importlib.import_module(top))
    for name in added:
        package.pop(name, None)
    names = {"__name__": top, "__package__": top, "__file__": file.path}
    exec(compile(file.text, file.path, "exec", dont_inherit=True), names)
    _opened[top] = file, names.keys() - package.keys()
    package.update({name: names[name] for name in _opened[top][1]})


def _is_shared(top: str) -> bool:
    """Whether the user has a folder named like one of our packages, which is imported already."""
    return top in _SHARED_NAMES and Path(top).is_dir() and Path.cwd().resolve() != _HOME


def read_source(agent: str) -> Source:
    module = agent.partition(":")[0]
    top = module.partition(".")[0]
    forget_current_folder()
    homes = [os.getcwd()] if _is_shared(top) else [*sys.path, os.getcwd()]
    root = next((Path(home) for home in homes if _find(module, Path(home))), None)
    main = _find(module, root) if root else None
    if root is None or main is None or not _is_users(main) or top == "__main__":
        return Source(_text_of_installed(agent))

    files, waiting = {}, [module]
    while waiting:
        name = waiting.pop()
        path = _find(name, root)
        if name in files or path is None or not _is_users(path):
            continue
        files[name] = SourceFile(str(path), _text(path))
        waiting += [name.rpartition(".")[0], *_imported(name, files[name])]
    for name in [name for name in files if name.partition(".")[0] in _SHARED_NAMES]:
        if "." in name and _find(name, _HOME):
            raise InputError(f"bm-env has a module {name} of its own. Rename your file or folder.")
    others = sorted(files.keys() - {module})
    return Source("".join(files[name].text for name in [module, *others]), files)


def _find(module: str, root: Path) -> Path | None:
    if not all(part.isidentifier() for part in module.split(".")):
        return None
    stem = root.joinpath(*module.split(".")).absolute()
    paths = stem / "__init__.py", stem.with_suffix(".py")
    return next((path for path in paths if path.is_file()), None)


def _is_users(path: Path) -> bool:
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    libraries += [str(_HOME / package) for package in ("bm_env", *_SHARED_NAMES)]
    return not any(path.resolve().is_relative_to(Path(each).resolve()) for each in libraries)


def _text(path: Path) -> str:
    try:
        text = importlib.util.decode_source(path.read_bytes())
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{path} cannot be read as Python ({error}). Save it as UTF-8.") from None
    return text + "\n" if text and not text.endswith("\n") else text


def _text_of_installed(agent: str) -> str:
    try:
        return inspect.getsource(inspect.getmodule(function(agent)) or function(agent))
    except (OSError, TypeError):  # compiled, or typed at a prompt
        return ""


def _imported(module: str, file: SourceFile) -> Iterator[str]:
    """Every module that an import statement may name, those inside functions too."""
    try:
        tree = ast.parse(file.text)
    except (SyntaxError, ValueError):  # importing it will say so
        return
    package = module.split(".")[: None if file.path.endswith("__init__.py") else -1]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = package[: len(package) + 1 - node.level] if node.level else []
            base = [*parents, node.module] if node.module else parents
            yield ".".join(base)
            yield from (".".join([*base, alias.name]) for alias in node.names)


class _Loader(SourceFileLoader):
    def __init__(self, module: str, path: str, text: str) -> None:
        super().__init__(module, path)
        self._text = text

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._text, self.path, "exec", dont_inherit=True)


class _Finder(importlib.abc.MetaPathFinder):
    def __init__(self) -> None:
        self.files: dict[str, SourceFile] = {}

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        is_parent = any(name.startswith(f"{fullname}.") for name in self.files)
        if fullname in _SHARED_NAMES or not (fullname in self.files or is_parent):
            return None
        here = PathFinder.find_spec(fullname, path)
        if fullname not in self.files:  # a folder without an __init__.py
            return here or ModuleSpec(fullname, None, is_package=True)
        # This machine's own copy, if it has one, says where files beside the module are.
        file = self.files[fullname]
        origin = file.path if os.path.isfile(file.path) else (here and here.origin) or file.path
        loader = _Loader(fullname, origin, file.text)
        return importlib.util.spec_from_file_location(fullname, origin, loader=loader)


_FINDER = _Finder()


def use_source(agent: str, source: Source) -> None:
    """From now on `function(agent)` gives the code of this source, newly imported: what one run
    leaves in a module must not reach the next."""
    if source.files or _FINDER.files:
        for name in (_FINDER.files | source.files).keys() - set(_SHARED_NAMES):
            sys.modules.pop(name, None)
            parent, _, child = name.rpartition(".")
            if parent in sys.modules:
                vars(sys.modules[parent]).pop(child, None)
        _FINDER.files = source.files
        for top, (_, added) in _opened.items():  # its names may come from those modules
            _opened[top] = SourceFile("", ""), added
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
    if not source.files and _text_of_installed(agent) != source.text:
        raise InputError(
            f"The agent {shown(agent)} is installed here in another version than where the sweep "
            "was started. Install the same one everywhere."
        )


@contextmanager
def watching_imports(source: Source) -> Iterator[None]:
    """Warn of the user's modules that are loaded in ways which reading the source cannot see."""
    before = set(sys.modules)
    yield
    for name in sorted(sys.modules.keys() - before - source.files.keys()):
        path = Path(getattr(sys.modules[name], "__dict__", {}).get("__file__") or "")
        if path.is_absolute() and path.is_relative_to(Path.cwd()) and _is_users(path):
            del sys.modules[name]
            warn(
                f"The agent loads {path} by a path or a name of its own making. A run's id does "
                "not cover that file: after editing it, choose another --out."
            )
