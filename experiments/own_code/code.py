"""The code of a user's own agent: where it is, and how to run it in a fresh process."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from agents.benchmark_tracks import own_function
from agents.benchmark_tracks.own_function import FunctionPath, Learner
from bm_env.errors import InputError, warn
from experiments import child_process
from experiments.own_code import loaded_files, sent_functions, shipping
from experiments.own_code.fresh_process import (
    FunctionLocation,
    Result,
    RunFailed,
    WorkResult,
    run_here,
)
from experiments.records.results import RunCode


class LoadedCode(NamedTuple):
    """What a run records about the code that it loaded."""

    code: RunCode | None  # None if it is not known
    package_files: dict[str, str]
    libraries: list[str]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class OwnCode:
    target: FunctionPath
    current: str  # the folder in which the sweep was started
    roots: tuple[str, ...]  # the user's folders on the search path, in its order
    pickled: bytes | None = None  # a function that no other process can import
    fingerprint: str = ""  # of that function
    only_here: Learner | None = None  # such a function, if it cannot be pickled
    # Each root's source, for a cluster.
    sent: tuple[shipping.Files, ...] = field(default=(), repr=False)

    @classmethod
    def find(cls, agent: str, folder: Path, given: Learner | None = None) -> "OwnCode":
        """Locate the agent and load it once, so that a fault stops the sweep before it starts."""
        target = FunctionPath.named(agent, folder)
        current = os.getcwd()
        path = [*([str(target.root)] if target.file else []), *sys.path, current]
        roots = [each for each in map(os.path.abspath, path) if not loaded_files.is_installed(each)]
        code = cls(target, current, tuple(dict.fromkeys(filter(os.path.exists, roots))))
        if target.file is None and sent_functions.is_in_memory(target.module):
            function = given or own_function.import_function(target, own_function.HOME)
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

    def with_source(self) -> "OwnCode":
        """A copy that carries the source files, for a machine that may not share this disk."""
        roots = [
            root for root in self.roots if root == self.current or not shipping.is_home(Path(root))
        ]
        return replace(
            self, roots=tuple(roots), sent=tuple(shipping.source_in(Path(x)) for x in roots)
        )

    def run_each(
        self, works: Sequence[Callable[[Learner], Result]], seed: int
    ) -> tuple[list[Result], LoadedCode]:
        """Call `run` on each of `works`, each in a fresh process, so that they share no state."""
        done = [self.run(work, seed) for work in works]
        files = dict(sorted(pair for each in done for pair in (each.files or {}).items()))
        # A file that was edited between two pieces has no single hash.
        is_known = all(x.files is not None and x.files.items() <= files.items() for x in done)
        loaded = LoadedCode(
            RunCode(files, self.fingerprint) if is_known else None,
            dict(pair for each in reversed(done) for pair in each.package_files.items()),
            done[-1].libraries,
            [warning for each in done for warning in each.warnings],
        )
        return [each.result for each in done], loaded

    def run(self, work: Callable[[Learner], Result], seed: int) -> WorkResult[Result]:
        """Do `work` with the function, in a process that has imported none of the user's code."""
        if self.only_here is not None:
            return WorkResult(work(self.only_here), None, set())
        with tempfile.TemporaryDirectory(prefix="bm-env-") as name:
            scratch = Path(name)
            # A cluster's worker opens data files from its own current folder.
            roots = shipping.unpacked(self.roots, self.sent, scratch)
            current = os.getcwd()
            environment = None
            with contextlib.suppress(OSError):  # the run then finds no log, and says so
                environment = loaded_files.watching(scratch, [*roots, current], self.target.package)
            here = FunctionLocation(self.target, current, roots, self.pickled)
            with child_process.Process(environment) as process:
                try:
                    answer = process.call(run_here, here, work, seed, scratch)
                except child_process.Ended as error:
                    raise RunFailed(error) from None
        if isinstance(answer, Exception):
            raise answer
        return answer


def _module_settings(roots: Sequence[str], _: Learner) -> dict[str, str]:
    return sent_functions.module_settings(roots)
