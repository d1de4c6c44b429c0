"""We replace or delete only what we wrote. Anything else is refused, or first copied away."""

import hashlib
import itertools
import json
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from bm_env import InputError
from bm_env.files.text import draft_in, write_whole

FORMAT = 1
_LEDGER = ".bm-env.json"  # the files that we wrote in a folder, each with its hash


def prepare(folder: Path) -> None:
    """Find out now, and not after hours of training, whether results can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft = draft_in(folder)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written ({error.strerror}). Choose another folder."
        ) from None


def holds_something(path: Path) -> bool:
    """An empty file has nothing to lose: a shell makes one for `> results.json`."""
    return path.is_dir() or (path.exists() and path.stat().st_size > 0)


def copy_aside(folder: Path, names: Iterable[str]) -> Path:
    """Copy files or folders into a new earlier/N."""
    places = (folder / "earlier" / str(number) for number in itertools.count(1))
    target = next(place for place in places if not place.exists())
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        copy = shutil.copytree if (folder / name).is_dir() else shutil.copy2
        copy(folder / name, target / name)
    return target


def write_files(folder: Path, files: Mapping[str, str | bytes]) -> str:
    """Write a command's files, and return what its user should know of those that were there."""
    prepare(folder)
    contents = {name: x.encode() if isinstance(x, str) else x for name, x in files.items()}
    ledger = _read_ledger(folder)
    present = [name for name in contents if holds_something(folder / name)]
    for name in present:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder. Move it, or choose another --out.")
    others = [
        name
        for name in present
        if _hash((folder / name).read_bytes()) not in (ledger.get(name), _hash(contents[name]))
    ]
    notes = []
    if replaced := [name for name in present if name not in others]:
        notes.append(f"Replaced: {', '.join(replaced)}.")
    if others:
        kept = copy_aside(folder, others)
        notes.append(
            f"What was there and is not known to be ours is kept in {kept}: {', '.join(others)}."
        )
    for name, content in contents.items():
        write_whole(folder / name, content)
    ledger |= {name: _hash(content) for name, content in contents.items()}
    write_whole(folder / _LEDGER, json.dumps({"format": FORMAT, "files": ledger}))
    return " ".join(notes)


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _read_ledger(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / _LEDGER).read_bytes())["files"])
    except (OSError, ValueError, LookupError, TypeError):  # then nothing is known to be ours
        return {}
