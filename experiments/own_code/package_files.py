"""Tracks an agent's files within our own packages, so that an edit to them retrains it.

In a checkout these are the built-in agents, and any that a user has put beside them. Files are
named by their path within the checkout.
"""

import ast
import time
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from pathlib import Path

from agents.benchmark_tracks.own_function import HOME, IMPORTED_AT, PACKAGES
from experiments.own_code.loaded_files import hash_of, is_installed

_EDITED = "edited"  # in place of a hash, where the code in memory may be older than the file


def files_of_built_in(module: str) -> dict[str, str]:
    """The hashes of a built-in agent's module, and of those in `agents` that it imports."""
    files = {}
    for path in _with_imports(module):
        is_edited = path.exists() and IMPORTED_AT < path.stat().st_mtime <= time.time()
        files[_name(path)] = _EDITED if is_edited else hash_of(path)
    return files


def split(
    files: Mapping[Path, str], preloaded: Collection[Path]
) -> tuple[dict[Path, str], dict[str, str]]:
    """Split the files that a run loaded into those outside our packages and those inside.

    The `preloaded` files were needed to start the run. Of those, only the agents count.
    """
    outside = {}
    inside = {}
    for path, digest in files.items():
        real = path.resolve()
        if not any(real.is_relative_to(HOME / package) for package in PACKAGES):
            outside[path] = digest
        elif path not in preloaded or real.is_relative_to(HOME / "agents"):
            inside[_name(real)] = digest
    return outside, dict(sorted(inside.items()))


@cache
def is_checkout() -> bool:
    return not is_installed(str(HOME))


def imported_by(path: Path) -> Iterator[str]:
    """The modules that a file may import, anywhere in its code."""
    try:
        tree = ast.parse(path.read_bytes() if path.suffix == ".py" else "")
    except (OSError, SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            folders = path.parents[node.level - 1].parts if 0 < node.level < len(path.parts) else ()
            package = folders[len(HOME.parts) :] if path.is_relative_to(HOME) else folders[-1:]
            module = ".".join([*package, *filter(None, [node.module])])
            yield from (module, *(f"{module}.{alias.name}" for alias in node.names))


@cache
def _with_imports(module: str) -> list[Path]:
    found: set[Path] = set()
    waiting = [module]
    while waiting:
        parts = waiting.pop().split(".")
        stem = HOME.joinpath(*parts)
        for path in (stem.with_suffix(".py"), stem / "__init__.py") if parts[0] == "agents" else ():
            if path.is_file() and path not in found:
                found.add(path)
                waiting += imported_by(path)
    return sorted(found)


def _name(path: Path) -> str:
    return path.relative_to(HOME).as_posix()
