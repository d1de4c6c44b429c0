"""Which of the user's files a run loaded, and whether they are still the same.

A file is named as an import would find it, relative to the search path. So a copy of a project is
checked against its own files, and so is a run that a cluster made in another folder.
"""

import hashlib
import json
import os
import site
import sysconfig
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path

from agents.benchmark_tracks.own_function import HOME, PACKAGES

ABSENT = "absent"  # in place of a hash, for a file that the run looked for and did not find
_STARTUP = Path(__file__).with_name("startup")


class Untracked(Exception):
    """It is not known which files a run loaded. The message gives the cause."""


@cache
def library_folders() -> tuple[str, ...]:
    """Where Python and pip keep what is installed."""
    own = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "scripts")]
    return (*own, *site.getsitepackages(), site.getusersitepackages())


def is_installed(path: str) -> bool:
    folders = (os.path.normcase(os.path.join(each, "")) for each in library_folders())
    return os.path.normcase(os.path.join(path, "")).startswith(tuple(folders))


@cache
def libraries() -> dict[str, str]:
    """The distribution name of each package or module installed from an index, by its path.

    What was installed from a folder or a repository is the user's own, and is left out.
    """
    found = {}
    for each in metadata.distributions(path=list(library_folders())):
        if each.read_text("direct_url.json") and "conda" not in (each.read_text("INSTALLER") or ""):
            continue
        listed = (each.read_text("RECORD") or each.read_text("top_level.txt") or "").splitlines()
        name = each.name
        for top in {line.partition(",")[0].partition("/")[0] for line in listed} - {"..", ""}:
            found[str(each.locate_file(top))] = name
    return found


def watching(folder: Path, roots: Sequence[str], package: str) -> dict[str, str]:
    """The environment variables for a process that logs the files it reads into `folder`.

    The agent's `package` is always watched, even if it is installed.
    """
    standard = Path(sysconfig.get_path("stdlib"))
    skipped = [path for path in standard.iterdir() if not path.name.endswith("-packages")]
    ours = [HOME / name for name in PACKAGES]
    skipped += [Path(sysconfig.get_path("scripts")), *(ours if is_installed(str(HOME)) else [])]
    skipped += [path for path in map(Path, libraries()) if path.stem != package]
    settings = {"libraries": skipped, "packages": ours, "roots": list(roots)}
    (folder / "watch.json").write_text(json.dumps(settings, default=str), encoding="utf-8")
    (folder / "log").touch()
    path = os.pathsep.join(filter(None, [str(_STARTUP), os.environ.get("PYTHONPATH")]))
    return os.environ | {"BM_ENV_WATCH": str(folder), "PYTHONPATH": path}


def logged(folder: Path) -> dict[Path, str]:
    """The files that the run read, with their hashes, except those that it wrote itself."""
    try:
        if (folder / "log.incomplete").exists():
            raise Untracked((folder / "log.incomplete").read_text(encoding="utf-8"))
        probe = folder / "probe.py"  # it appears in the log only if the watcher is at work
        probe.open("w").close()
        lines = (folder / "log").read_text(encoding="utf-8").splitlines()
        entries = [(Path(path), digest) for path, digest in map(json.loads, lines)]
    except (OSError, ValueError) as error:
        raise Untracked(f"{type(error).__name__}: {error}") from None
    written = {path for path, digest in entries if digest is None}
    if probe not in written:
        raise Untracked("this Python did not run the start-up module that watches them")
    # If a file was logged with several hashes, the first one counts.
    return {path: digest for path, digest in reversed(entries) if path not in written}


def named(files: Mapping[Path, str], roots: Sequence[str], current: str) -> dict[str, str]:
    """The hashes by file name, where each file is named as an import would find it.

    Any other file is named relative to the `current` folder, with the prefix "./".
    """

    def name_of(path: Path) -> str:
        for root in sorted([*roots, *library_folders()], key=len, reverse=True):
            if path.is_relative_to(root):
                name = path.relative_to(root).as_posix()
                if _find(name, roots, current) == path:
                    return name
        if path.drive != Path(current).drive:
            return path.as_posix()
        return "./" + Path(os.path.relpath(path, current)).as_posix()

    return dict(sorted((name_of(path), digest) for path, digest in files.items()))


def hash_now(name: str, roots: Sequence[str], current: str) -> str:
    """The hash of the file that has this name now, or `ABSENT`."""
    return hash_of(_find(name, roots, current))


def hash_of(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:16]
    except OSError:
        return ABSENT


def _find(name: str, roots: Sequence[str], current: str) -> Path:
    """The file itself, or the module that an import would now take in its place."""
    top = name.partition("/")[0].removesuffix(".py")
    order = [f"{top}/__init__.py", f"{top}.py"] if name.endswith(".py") else []
    for root in [] if name.startswith("./") else [*roots, *library_folders()]:
        module = next((each for each in order if Path(root, each).is_file()), None)
        if module == f"{top}/__init__.py" and "/" in name:
            module = None if top in PACKAGES else name  # those are shared between folders
        if module or Path(root, name).is_file():
            return Path(root, module or name)
    return Path(os.path.normpath(Path(current, name)))
