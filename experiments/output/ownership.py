"""What may be overwritten: only a file whose hash shows that it is still as we wrote it.

Each folder that we write to has a ledger of those hashes. Any other file that is in the way is
refused, or first copied to earlier/N. A lock keeps two commands from writing at once.
"""

import hashlib
import itertools
import json
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePath

from bm_env import InputError
from bm_env.files.writing import draft_of, drafts_in, write_whole

FORMAT = 1
_LEDGER = ".bm-env.json"
_LOCK = ".bm-env.lock"
_SUBFOLDERS = ("runs", "policies", "figures", "earlier/**")  # in which we write

Contents = Mapping[str, str | bytes]  # by path within a folder


class PartlyWritten(OSError):
    """Some of a command's files could not be written. The message says which, and is complete."""


@dataclass
class _Ledger:
    files: dict[str, str] = field(default_factory=dict)  # their hashes
    writers: dict[str, str] = field(default_factory=dict)  # the command that wrote each

    @classmethod
    def of(cls, folder: Path) -> "_Ledger":
        try:
            content = json.loads((folder / _LEDGER).read_bytes())
            files = dict(content["files"])
            writers = dict(content.get("writers", {}))
        except (OSError, ValueError, LookupError, TypeError):  # then nothing is known to be ours
            return cls()
        inside = [x for x in files if not PurePath(x).anchor and ".." not in PurePath(x).parts]
        return cls({x: files[x] for x in inside}, {x: writers[x] for x in inside if x in writers})


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait until no other command writes in this folder. The lock may be taken again inside."""
    from filelock import FileLock  # slow to import

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # some network drives have no locks
            stack.enter_context(FileLock(folder.resolve() / _LOCK, is_singleton=True))
        yield


def prepare(folder: Path) -> None:
    """Find out now, and not after hours of training, whether results can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft = draft_of(folder / _LEDGER)
        draft.touch(exist_ok=False)
        draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written ({error.strerror}). Choose another folder."
        ) from None
    _remove_drafts(folder)


def _remove_drafts(folder: Path) -> None:
    places = [folder, *(place for pattern in _SUBFOLDERS for place in folder.glob(pattern))]
    if drafts := [draft for place in places for draft in drafts_in(place)]:
        with locked(folder):  # live writers finish first, so any draft left is a killed one's
            for draft in drafts:
                with suppress(OSError):
                    draft.unlink()


def written_by(folder: Path, writer: str) -> list[str]:
    """The files that this command wrote here, changed since or not."""
    return [name for name, each in _Ledger.of(folder).writers.items() if each == writer]


def refuse_foreign_files(folder: Path, names: Iterable[str], writer: str) -> None:
    """Refuse to replace files that `writer` did not write: they may be the user's work or input."""
    ours = written_by(folder, writer)
    if taken := [name for name in names if name not in ours and _has_content(folder / name)]:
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
    contents = _as_bytes(folder, files)
    with locked(folder):
        ledger = _Ledger.of(folder)
        earlier = [*written_by(folder, writer), *(x for x in outdated if x not in ledger.writers)]
        gone = [x for x in dict.fromkeys(earlier) if x not in contents and (folder / x).is_file()]
        present = [name for name in (*contents, *gone) if _has_content(folder / name)]

        def is_expendable(name: str) -> bool:
            found = (folder / name).read_bytes()
            is_own = ledger.writers.get(name, writer) == writer
            return (is_own and _hash(found) == ledger.files.get(name)) or found == contents.get(
                name
            )

        kept = [name for name in present if keep_all or not is_expendable(name)]
        kept_note = ""
        if kept:
            what = "What was there" if keep_all else "What was edited, or written by another,"
            aside = _copy_aside(folder, kept, _next_earlier(folder))
            kept_note = f"{what} is kept in {aside}: {_listed(kept)}."
        errors = _replace(folder, contents, gone)
        for name in set(earlier) - errors.keys():
            ledger.files.pop(name, None)
            ledger.writers.pop(name, None)
        written = [name for name in contents if name not in errors]
        ledger.files |= {name: _hash(contents[name]) for name in written}
        ledger.writers |= dict.fromkeys(written, writer)
        errors |= _replace(folder, {_LEDGER: json.dumps({"format": FORMAT} | asdict(ledger))})
    if errors:
        raise PartlyWritten(f"{_failure_message(folder, written, errors)} {kept_note}".strip())
    replaced = [name for name in present if name not in kept and name in contents]
    notes = [
        f"Replaced: {_listed(replaced)}." if replaced else "",
        f"Removed, as out of date: {_listed(gone)}." if gone else "",
        kept_note,
    ]
    return " ".join(filter(None, notes))


def _replace(folder: Path, contents: Contents, gone: Iterable[str] = ()) -> dict[str, OSError]:
    """Write and remove all files that allow it, and return the errors of the others."""
    errors = {}
    for name in (*contents, *gone):
        try:
            if name in contents:
                write_whole(folder / name, contents[name])
            else:
                (folder / name).unlink()
        except OSError as error:
            errors[name] = error
    return errors


def _failure_message(folder: Path, written: list[str], errors: Mapping[str, OSError]) -> str:
    causes = ", ".join(dict.fromkeys(error.strerror or str(error) for error in errors.values()))
    stale = [name for name in errors if (folder / name).exists()]
    sentences = [
        f"In {folder}, {_listed(list(errors))} could not be written ({causes}).",
        f"Still as before, and so out of date: {_listed(stale)}." if stale else "",
        f"Written: {_listed(written)}." if written else "Nothing else was written.",
        "Close any program that has them open, or free some space, and run the command again.",
    ]
    return " ".join(filter(None, sentences))


def add_files(folder: Path, files: Contents, aside: Path | None) -> Path | None:
    """Write files without recording them in the ledger, which would grow large.

    These files need no record, because an existing one is never simply discarded.

    Files in the way are copied to `aside`, or to a new earlier/N. Returns that folder, if any.
    """
    contents = _as_bytes(folder, files)
    with locked(folder):
        present = [name for name in contents if _has_content(folder / name)]
        if kept := [name for name in present if (folder / name).read_bytes() != contents[name]]:
            aside = _copy_aside(folder, kept, aside or _next_earlier(folder))
        for name, content in contents.items():
            write_whole(folder / name, content)
    return aside


def _as_bytes(folder: Path, files: Contents) -> dict[str, bytes]:
    for name in files:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder. Move it, or choose another --out.")
    return {name: x.encode() if isinstance(x, str) else x for name, x in files.items()}


def _has_content(path: Path) -> bool:
    """Whether the path is a folder or a non-empty file.

    An empty file has nothing to lose: a shell makes one for `> results.json`.
    """
    return path.is_dir() or (path.exists() and path.stat().st_size > 0)


def _next_earlier(folder: Path) -> Path:
    places = (folder / "earlier" / str(number) for number in itertools.count(1))
    return next(place for place in places if not place.exists())


def _copy_aside(folder: Path, names: Iterable[str], target: Path) -> Path:
    for name in names:
        write_whole(target / name, (folder / name).read_bytes())
        with suppress(OSError):
            shutil.copystat(folder / name, target / name)
    return target


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
