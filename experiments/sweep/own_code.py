"""The code of a user's own agent: where it is, and a fresh process to run it in."""

import contextlib
import os
import sys
import tempfile
import traceback
import zlib
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Generic, TypeVar

import cloudpickle

from agents import own_agent
from agents.own_agent import Learner, Target
from agents.seeding import seeded
from bm_env.errors import InputError, warn
from experiments import relay
from experiments.sweep import loaded_files, package_files, sent_functions

Result = TypeVar("Result")
Files = dict[str, bytes]  # compressed, by path within a root

_MOST_SENT = 50_000_000  # bytes of source, from each root
_MOST_FOLDERS = 20_000


class RunFailed(Exception):
    """The agent raised an error, or its process ended. The message is ready to show."""


@dataclass(frozen=True)
class Done(Generic[Result]):
    result: Result
    files: dict[str, str] | None  # the user's that were loaded, with hashes; None if not known
    imported: set[str]  # the top-level names of the modules that were loaded
    package_files: dict[str, str] = field(default_factory=dict)  # those within our packages
    warnings: list[str] = field(default_factory=list)

    @property
    def libraries(self) -> list[str]:
        """The distributions that were loaded."""
        installed = loaded_files.libraries().items()
        return sorted({name for path, name in installed if Path(path).stem in self.imported})


@dataclass(frozen=True, eq=False)
class OwnCode:
    target: Target
    current: str  # the folder in which the sweep was started
    roots: tuple[str, ...]  # the user's folders on the search path, in its order
    pickled: bytes | None = None  # a function that no other process can import
    fingerprint: str = ""  # of that function
    only_here: Learner | None = None  # such a function, if it cannot be pickled
    sent: tuple[Files, ...] = field(default=(), repr=False)  # each root's source, for a cluster

    @classmethod
    def find(cls, agent: str, folder: Path, given: Learner | None = None) -> "OwnCode":
        """Locate the agent and load it once, so that a fault stops the sweep before it starts."""
        target, current = Target.named(agent, folder), os.getcwd()
        path = [*([str(target.root)] if target.file else []), *sys.path, current]
        roots = [each for each in map(os.path.abspath, path) if not loaded_files.is_installed(each)]
        code = cls(target, current, tuple(dict.fromkeys(filter(os.path.exists, roots))))
        if target.file is None and sent_functions.is_in_memory(target.module):
            function = given or own_agent.import_function(target, own_agent.HOME)
            try:
                pickled, fingerprint = sent_functions.pack(function, target.module)
            except Exception as error:  # pickling fails in any number of ways
                warn(
                    f"{agent} cannot be sent to another process ({error}). Its runs are made in "
                    "this one, one at a time, and are never reused."
                )
                return replace(code, only_here=function)
            code = replace(code, pickled=pickled, fingerprint=fingerprint)
        in_memory = sent_functions.module_settings(code.roots)
        try:
            fresh = code.run(partial(_module_settings, code.roots), 0).result
        except RunFailed as error:
            raise InputError(f"The agent {agent} cannot be loaded: {error}") from None
        for name in sorted(in_memory.keys() & fresh.keys()):
            if in_memory[name] != fresh[name]:
                warn(
                    f"{name} is {in_memory[name]} in this process, but each run imports its module "
                    f"afresh and gets {fresh[name]}. To change it, edit the file or pass a setting."
                )
        return code

    def changed(self, files: Mapping[str, str], hashes: dict[str, str]) -> list[str]:
        """Those of a run's `files` that differ here and now. `hashes` keeps what was looked up."""
        for name in files.keys() - hashes.keys():
            hashes[name] = loaded_files.hash_now(name, self.roots, self.current)
        return [name for name, digest in files.items() if hashes[name] != digest]

    def with_source(self) -> "OwnCode":
        """A copy that carries the source files, for a machine that may not share this disk."""
        roots = [root for root in self.roots if root == self.current or not _is_home(Path(root))]
        return replace(self, roots=tuple(roots), sent=tuple(_source_in(Path(x)) for x in roots))

    def run(self, work: Callable[[Learner], Result], seed: int) -> Done[Result]:
        """Do `work` with the function, in a process that has imported none of the user's code."""
        if self.only_here is not None:
            return Done(work(self.only_here), None, set())
        with tempfile.TemporaryDirectory(prefix="bm-env-") as name:
            scratch = Path(name)
            # A cluster's worker opens data files from its own current folder.
            roots, current = self._roots_here(scratch), os.getcwd()
            environment = None
            with contextlib.suppress(OSError):  # the run then finds no log, and says so
                environment = loaded_files.watching(scratch, [*roots, current], self.target.package)
            here = replace(self, current=current, roots=roots, sent=())
            with relay.Process(environment) as process:
                try:
                    answer = process.call(_in_fresh_process, here, work, seed, scratch)
                except relay.Ended as error:
                    raise RunFailed(error) from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _roots_here(self, scratch: Path) -> tuple[str, ...]:
        """This machine's own copy of a root is used if it is the same, since data may lie in it."""
        roots = list(self.roots)
        for index, files in enumerate(self.sent):
            copies = [roots[index], os.getcwd(), *map(os.path.abspath, sys.path)]
            same = next((copy for copy in copies if _holds(Path(copy), files)), None)
            roots[index] = same or str(scratch / str(index))
            for name, content in {} if same else files.items():
                Path(roots[index], name).parent.mkdir(parents=True, exist_ok=True)
                Path(roots[index], name).write_bytes(zlib.decompress(content))
        return tuple(roots)


def _module_settings(roots: Sequence[str], _: Learner) -> dict[str, str]:
    return sent_functions.module_settings(roots)


def _holds(folder: Path, files: Files) -> bool:
    try:
        return all((folder / x).read_bytes() == zlib.decompress(files[x]) for x in files)
    except OSError:
        return False


def _source_in(root: Path) -> Files:
    """Every module that could be imported from `root`. In a huge tree, the shallowest ones."""
    files: Files = {}
    waiting, room = deque([root] if root.is_dir() else []), _MOST_SENT
    for _ in range(_MOST_FOLDERS):
        if not waiting:
            return files
        for path in sorted(waiting.popleft().glob("[!.]*")):
            if path.is_dir() and _may_hold_modules(path):
                waiting.append(path)
            elif path.name.endswith((".py", *EXTENSION_SUFFIXES)) and os.access(path, os.R_OK):
                room -= path.stat().st_size
                if room >= 0:
                    files[path.relative_to(root).as_posix()] = zlib.compress(path.read_bytes())
        if room < 0:
            break
    warn(f"{root} is too large to send to the cluster, so its deepest modules are not sent.")
    return files


def _is_home(folder: Path) -> bool:
    """An editable install puts our own folder on the path."""
    return folder.resolve() == own_agent.HOME


def _may_hold_modules(folder: Path) -> bool:
    is_ours = folder.name in own_agent.PACKAGES and _is_home(folder.parent)
    is_environment = any(os.path.exists(folder / name) for name in ("pyvenv.cfg", "conda-meta"))
    return not (is_ours or is_environment or folder.name in ("__pycache__", "node_modules"))


def _in_fresh_process(
    code: OwnCode, work: Callable[[Learner], Result], seed: int, scratch: Path
) -> Done[Result] | InputError | RunFailed:
    target, imported = code.target, set(sys.modules)
    # The user's folders come first, as for a script. Our own packages are imported by now.
    sys.modules["agents"].__path__ = list(sys.modules["agents"].__path__)
    sys.path[:] = dict.fromkeys([*code.roots, *sys.path])
    root = _root_of(target, code.roots)
    preloaded, _ = _loaded(scratch)
    try:
        try:
            with seeded(seed):  # a module may draw as it is imported
                function = _function(code, root)
            result = work(function)
        finally:
            files, untracked = _loaded(scratch)
            outside, inside = package_files.split(files, preloaded)
            _refuse_hidden(list(outside), own_agent.hidden_modules(target, root))
    except InputError as error:
        return InputError(str(error))
    except (Exception, SystemExit) as error:
        return RunFailed(f"{type(error).__name__}: {error}{_place_in(outside, target, error)}")
    new = {name.partition(".")[0] for name in sys.modules.keys() - imported}
    if untracked:
        warning = (
            f"The files that this run loaded could not be tracked ({untracked}), so an edit would "
            "go unnoticed. The result stands, but the run is never reused."
        )
        return Done(result, None, new, warnings=[warning])
    return Done(result, loaded_files.named(outside, code.roots, code.current), new, inside)


def _loaded(scratch: Path) -> tuple[dict[Path, str], loaded_files.Untracked | None]:
    try:
        return loaded_files.logged(scratch), None
    except loaded_files.Untracked as error:
        return {}, error


def _root_of(target: Target, roots: Sequence[str]) -> Path:
    """The first root that has the agent's module, or else the last, which is the current folder."""
    stem, theirs = target.module.replace(".", "/"), (x for x in roots if not _is_home(Path(x)))
    having = (root for root in theirs for end in (".py", "") if Path(root, stem + end).exists())
    return Path(next(having, roots[-1]))


def _function(code: OwnCode, root: Path) -> Learner:
    if code.pickled is not None:
        return cloudpickle.loads(code.pickled)
    package = code.target.package
    in_root = (root / package / "__init__.py").is_file() or (root / f"{package}.py").is_file()
    if in_root and package in sys.modules and package not in own_agent.PACKAGES:
        raise InputError(f"Another module {package} is in use already. Rename yours.")
    return own_agent.import_function(code.target, root)


def _refuse_hidden(files: Sequence[Path], hidden: set[str]) -> None:
    """An agent that imports its own `solvers` would otherwise get ours without a word."""
    for path in files if hidden else []:
        for module in hidden.intersection(package_files.imported_by(path)):
            raise own_agent.clash(module)


def _place_in(files: Mapping[Path, str], target: Target, error: BaseException) -> str:
    """The last line of the user's code on the way to an error."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        path = Path(frame.f_code.co_filename)
        if path in files or frame.f_globals.get("__name__") in ("__main__", target.module):
            return f" ({path.name}, line {line})"
    return ""
