"""Sends the source of a user's folders to a machine that may not share this disk."""

import os
import sys
import zlib
from collections import deque
from collections.abc import Sequence
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from agents.benchmark_tracks.own_function import HOME, PACKAGES
from bm_env.errors import warn

Files = dict[str, bytes]  # compressed, by path within a root

_MAX_BYTES_SENT = 50_000_000  # bytes of source, from each root
_MAX_FOLDERS = 20_000


def unpacked(roots: Sequence[str], sent: Sequence[Files], scratch: Path) -> tuple[str, ...]:
    """Unpack the sent source, and return the roots on this machine.

    If the machine has an identical copy of a root, that copy is used, since it may hold data files.
    """
    here = list(roots)
    for index, files in enumerate(sent):
        candidates = [roots[index], os.getcwd(), *map(os.path.abspath, sys.path)]
        same = next((candidate for candidate in candidates if _holds(Path(candidate), files)), None)
        here[index] = same or str(scratch / str(index))
        for name, content in {} if same else files.items():
            Path(here[index], name).parent.mkdir(parents=True, exist_ok=True)
            Path(here[index], name).write_bytes(zlib.decompress(content))
    return tuple(here)


def _holds(folder: Path, files: Files) -> bool:
    try:
        return all((folder / x).read_bytes() == zlib.decompress(files[x]) for x in files)
    except OSError:
        return False


def source_in(root: Path) -> Files:
    """Every module that could be imported from `root`. In a huge tree, the shallowest ones."""
    files: Files = {}
    waiting = deque([root] if root.is_dir() else [])
    bytes_left = _MAX_BYTES_SENT
    for _ in range(_MAX_FOLDERS):
        if not waiting:
            return files
        for path in sorted(waiting.popleft().glob("[!.]*")):
            if path.is_dir() and _may_hold_modules(path):
                waiting.append(path)
            elif path.name.endswith((".py", *EXTENSION_SUFFIXES)) and os.access(path, os.R_OK):
                bytes_left -= path.stat().st_size
                if bytes_left >= 0:
                    files[path.relative_to(root).as_posix()] = zlib.compress(path.read_bytes())
        if bytes_left < 0:
            break
    warn(f"{root} is too large to send to the cluster, so its deepest modules are not sent.")
    return files


def is_home(folder: Path) -> bool:
    """Whether this is our own folder, which an editable install puts on the path."""
    return folder.resolve() == HOME


def _may_hold_modules(folder: Path) -> bool:
    is_ours = folder.name in PACKAGES and is_home(folder.parent)
    is_environment = any(os.path.exists(folder / name) for name in ("pyvenv.cfg", "conda-meta"))
    return not (is_ours or is_environment or folder.name in ("__pycache__", "node_modules"))
