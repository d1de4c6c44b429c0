"""What may be overwritten: only a file whose hash shows that it is still as we wrote it.

Each folder that we write to has a ledger of those hashes. Any other file that is in the way is
refused, or first copied to earlier/N.
"""

import hashlib
import itertools
import json
import shutil
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePath

from bm_env import InputError
from bm_env.files.text import draft_in, write_whole

FORMAT = 1
_LEDGER = ".bm-env.json"

Contents = Mapping[str, str | bytes]  # by path within a folder


@dataclass
class _Ledger:
    files: dict[str, str] = field(default_factory=dict)  # their hashes
    writers: dict[str, str] = field(default_factory=dict)  # the command that wrote each

    @classmethod
    def of(cls, folder: Path) -> "_Ledger":
        try:
            content = json.loads((folder / _LEDGER).read_bytes())
            files, writers = dict(content["files"]), dict(content.get("writers", {}))
        except (OSError, ValueError, LookupError, TypeError):  # then nothing is known to be ours
            return cls()
        inside = [x for x in files if not PurePath(x).anchor and ".." not in PurePath(x).parts]
        return cls({x: files[x] for x in inside}, {x: writers[x] for x in inside if x in writers})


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


def written_by(folder: Path, writer: str) -> list[str]:
    """The files that this command wrote here, changed since or not."""
    return [name for name, each in _Ledger.of(folder).writers.items() if each == writer]


def refuse_strangers(folder: Path, names: Iterable[str], writer: str) -> None:
    """Refuse to replace files that `writer` did not write: they may be the user's work or input."""
    ours = written_by(folder, writer)
    if taken := [name for name in names if name not in ours and _holds_something(folder / name)]:
        raise InputError(
            f"These results would replace {', '.join(str(folder / name) for name in taken)}, which "
            "they did not come from. Move it, or choose another --out."
        )


def write_files(
    folder: Path,
    files: Contents,
    writer: str,
    *,
    outdated: Collection[str] = (),
    keep_all: bool = False,
) -> str:
    """Write a command's files, and return a note on what happened to the existing ones.

    Args:
        writer: The command. Files that it wrote earlier, and does not write now, are removed.
        outdated: Further files to remove, if the ledger does not record their writer.
        keep_all: Copy the command's earlier files aside even if they are unchanged.
    """
    prepare(folder)
    contents, ledger = _as_bytes(folder, files), _Ledger.of(folder)
    earlier = [*written_by(folder, writer), *(x for x in outdated if x not in ledger.writers)]
    gone = [x for x in dict.fromkeys(earlier) if x not in contents and (folder / x).is_file()]
    present = [name for name in (*contents, *gone) if _holds_something(folder / name)]

    def is_expendable(name: str) -> bool:
        found = (folder / name).read_bytes()
        return _hash(found) == ledger.files.get(name) or found == contents.get(name)

    kept = [name for name in present if keep_all or not is_expendable(name)]
    notes = []
    if replaced := [name for name in present if name not in kept and name in contents]:
        notes.append(f"Replaced: {_listed(replaced)}.")
    if gone:
        notes.append(f"Removed, as out of date: {_listed(gone)}.")
    if kept:
        what = "What was there" if keep_all else "What was edited, or is not known to be ours,"
        notes.append(f"{what} is kept in {_copy_aside(folder, kept)}: {_listed(kept)}.")
    for name, content in contents.items():
        write_whole(folder / name, content)
    for name in gone:
        (folder / name).unlink()
    for name in earlier:
        ledger.files.pop(name, None)
        ledger.writers.pop(name, None)
    ledger.files |= {name: _hash(content) for name, content in contents.items()}
    ledger.writers |= dict.fromkeys(contents, writer)
    write_whole(folder / _LEDGER, json.dumps({"format": FORMAT} | asdict(ledger)))
    return " ".join(notes)


def add_files(folder: Path, files: Contents) -> str:
    """Write files that we never mean to replace. They need no ledger, which would grow large."""
    contents = _as_bytes(folder, files)
    present = [name for name in contents if _holds_something(folder / name)]
    kept = [name for name in present if (folder / name).read_bytes() != contents[name]]
    note = (
        f"What was there is kept in {_copy_aside(folder, kept)}: {_listed(kept)}." if kept else ""
    )
    for name, content in contents.items():
        write_whole(folder / name, content)
    return note


def _as_bytes(folder: Path, files: Contents) -> dict[str, bytes]:
    for name in files:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder. Move it, or choose another --out.")
    return {name: x.encode() if isinstance(x, str) else x for name, x in files.items()}


def _holds_something(path: Path) -> bool:
    """An empty file has nothing to lose: a shell makes one for `> results.json`."""
    return path.is_dir() or (path.exists() and path.stat().st_size > 0)


def _copy_aside(folder: Path, names: Iterable[str]) -> Path:
    places = (folder / "earlier" / str(number) for number in itertools.count(1))
    target = next(place for place in places if not place.exists())
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(folder / name, target / name)
    return target


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
