"""Writes a file atomically: first as a draft beside it, which is then renamed."""

import hashlib
import os
import uuid
from pathlib import Path

_HEX = "[0-9a-f]"


def write_whole(path: Path, content: str | bytes) -> None:
    """Write a file so that Ctrl-C, a kill or a full disk leaves the old one intact."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = draft_of(path)
    try:
        with draft.open("xb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def draft_of(path: Path) -> Path:
    """An unused name beside `path`.

    `tempfile` would give owner-only rights, and on Windows it hangs in a read-only folder.
    """
    return path.with_name(f".partial-{_tag(path.name)}{uuid.uuid4().hex[:24]}")


def drafts_in(folder: Path, name: str | None = None) -> list[Path]:
    """The drafts of all files in a folder, or of the one named. A killed write leaves its draft."""
    return list(folder.glob(f".partial-{_tag(name) if name else _HEX * 8}{_HEX * 24}"))


def _tag(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:8]
