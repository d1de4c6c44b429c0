"""Logs the user's files that a run reads, each with its hash.

A run's process has this folder on its PYTHONPATH, so Python imports this module at start-up, there
and in every Python process that the agent starts. `sys.modules` would miss those processes, and
files that are run by their path. It imports nothing of ours, and `loaded_files` reads its log.
"""

import hashlib
import importlib.util
import json
import os
import sys
from importlib.machinery import PathFinder
from typing import Any

_CODE = (".py", ".pyc", ".so", ".pyd", ".zip")
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_ABSENT = "absent"  # as in `loaded_files`


class _Watcher:
    def __init__(self, folder: str) -> None:
        with open(os.path.join(folder, "watch.json"), encoding="utf-8") as stream:
            settings = json.load(stream)
        self._libraries, self._roots = set(settings["libraries"]), settings["roots"]
        self._log = os.path.join(folder, "log")
        self._seen = {(self._log, True)}

    def hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            self._opens(os.fsdecode(arguments[0]), bool(arguments[2] & _WRITING))
        elif event == "import" and arguments[1]:  # a compiled extension
            self._opens(arguments[1], False)
        elif event == "import" and "." not in arguments[0]:
            importer = sys._getframe(1).f_code.co_filename
            if (importer, False) in self._seen and not importlib.util.find_spec(arguments[0]):
                self._opens(f"{arguments[0]}.py", False)  # an optional module may appear later

    def _opens(self, name: str, writing: bool) -> None:
        path = os.path.abspath(name)
        if (path, writing) in self._seen or not self._is_users(path):
            return
        if os.path.basename(os.path.dirname(path)) == "__pycache__":
            if path.endswith(".pyc") and not writing:
                # Python trusts this cache by size and whole seconds, which a quick edit keeps.
                # Without it, it reads the source.
                raise FileNotFoundError(path)
            return
        self._seen.add((path, writing))
        if writing:
            digest = None
        elif os.path.isfile(path):
            with open(path, "rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()[:16]
        elif self._is_in_a_root(path) and not os.path.exists(path) and path not in sys.path:
            digest = _ABSENT
        else:
            return
        with open(self._log, "a", encoding="utf-8") as log:
            log.write(json.dumps([path, digest]) + "\n")

    def _is_users(self, path: str) -> bool:
        """Code outside the libraries, or any file in the user's folders that is not hidden."""
        part = path
        while part != (parent := os.path.dirname(part)):
            if part in self._libraries:
                return False
            part = parent
        return path.endswith(_CODE) or self._is_in_a_root(path)

    def _is_in_a_root(self, path: str) -> bool:
        return any(
            path.startswith(os.path.join(root, "")) and os.sep + "." not in path[len(root) :]
            for root in self._roots
        )


def _start() -> None:
    here = os.path.dirname(__file__)
    hidden = PathFinder.find_spec(__name__, [entry for entry in sys.path if entry != here])
    if hidden and hidden.loader:  # the installation's own sitecustomize
        hidden.loader.exec_module(importlib.util.module_from_spec(hidden))
    folder = os.environ.get("BM_ENV_WATCH", "")
    if os.path.isdir(folder):
        sys.addaudithook(_Watcher(folder).hear)


_start()
