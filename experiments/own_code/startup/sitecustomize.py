"""Logs the user's files that a run reads, each with its hash.

A run's process has this folder on its PYTHONPATH, so Python imports this module at start-up, there
and in every Python process that the agent starts. `sys.modules` would miss those processes, and
files that are run by their path. It imports nothing of ours, and `loaded_files` reads its log.
"""

import contextlib
import hashlib
import importlib.util
import json
import os
import sys
from importlib.machinery import PathFinder
from types import FrameType
from typing import Any

_CODE = (".py", ".pyc", ".so", ".pyd", ".zip")
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_ABSENT = "absent"  # as in `loaded_files`


class _StaleCache(FileNotFoundError):
    """Makes Python read a module's source in place of its compiled code."""


class _FileWatcher:
    def __init__(self, folder: str) -> None:
        with open(os.path.join(folder, "watch.json"), encoding="utf-8") as stream:
            settings = json.load(stream)
        self._libraries = set(settings["libraries"])
        self._roots = settings["roots"]
        self._log = os.path.join(folder, "log")
        self._packages = tuple(os.path.join(each, "") for each in settings["packages"])
        self._seen = {(self._log, True)}
        self._working = True

    def on_audit_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "import") or not self._working:
            return
        try:
            if event == "import":
                self._imports(arguments[0], arguments[1], sys._getframe().f_back)
            elif not isinstance(arguments[0], int):
                self._opens(os.fsdecode(arguments[0]), bool(arguments[2] & _WRITING))
        except _StaleCache:
            raise
        except Exception as error:  # a fault here must not stop the run
            self._working = False
            _give_up(self._log, error)

    def _imports(self, module: str, extension: str | None, importer: FrameType | None) -> None:
        """Log an import. `importer` is None if Python itself imports the module."""
        if extension:
            self._opens(extension, False)
        elif importer and "." not in module:
            file = importer.f_code.co_filename
            is_users = (file, False) in self._seen and not file.startswith(self._packages)
            if is_users and not _can_import(module):
                self._opens(f"{module}.py", False)  # an optional module may appear later

    def _opens(self, name: str, writing: bool) -> None:
        path = os.path.abspath(name)
        if (path, writing) in self._seen or not self._is_users(path):
            return
        if os.path.basename(os.path.dirname(path)) == "__pycache__":
            if path.endswith(".pyc") and not writing:
                self._opens_cache(path)
            return
        self._seen.add((path, writing))
        if writing:
            digest = None
        elif os.path.isfile(path) and os.access(path, os.R_OK):
            with open(path, "rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()[:16]
        elif self._is_in_a_root(path) and not os.path.exists(path) and path not in sys.path:
            digest = _ABSENT
        else:
            return
        self._write(path, digest)

    def _opens_cache(self, path: str) -> None:
        """Make Python read a module's source if its compiled code may be stale.

        Python trusts compiled code if the source's size and time match, and a quick edit may keep
        both. So a user's source is always read. Our own source takes too long to compile, and is
        read only if it was touched after it was compiled.
        """
        if not (path.startswith(self._packages) and os.path.exists(path)):
            raise _StaleCache(path)
        source = importlib.util.source_from_cache(path)
        if os.stat(source).st_ctime_ns >= os.stat(path).st_mtime_ns:
            raise _StaleCache(path)
        self._opens(source, False)

    def _write(self, path: str, digest: str | None) -> None:
        with open(self._log, "a", encoding="utf-8") as log:
            log.write(json.dumps([path, digest]) + "\n")

    def _is_users(self, path: str) -> bool:
        """Whether this is code outside the libraries, or a visible file in the user's folders."""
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


def _can_import(module: str) -> bool:
    return module in sys.modules or importlib.util.find_spec(module) is not None


def _give_up(log: str, error: Exception) -> None:
    """Mark the log as incomplete by renaming it, which needs no disk space and no open file."""
    with contextlib.suppress(OSError):
        os.rename(log, f"{log}.incomplete")
        with open(f"{log}.incomplete", "w", encoding="utf-8") as stream:
            stream.write(f"{type(error).__name__}: {error}")


def _start() -> None:
    here = os.path.dirname(__file__)
    hidden = PathFinder.find_spec(__name__, [entry for entry in sys.path if entry != here])
    if hidden and hidden.loader:  # the installation's own sitecustomize
        hidden.loader.exec_module(importlib.util.module_from_spec(hidden))
    folder = os.environ.get("BM_ENV_WATCH", "")
    if os.path.isdir(folder):
        try:
            sys.addaudithook(_FileWatcher(folder).on_audit_event)
        except Exception as error:
            _give_up(os.path.join(folder, "log"), error)


_start()
