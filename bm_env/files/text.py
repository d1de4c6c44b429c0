"""Reads and decodes files."""

import codecs
import re
import stat
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bm_env import limits
from bm_env.errors import InputError, shown, warn, whole

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258)]
_CODE_PAGES += ["cp874", "cp932", "cp936", "cp949", "cp950"]


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError("this is a folder. Give the path of a file.")
        if status.st_size <= limit and not stat.S_ISCHR(status.st_mode):
            with path.open("rb") as stream:  # a pipe has no size, so the read is capped too
                data = stream.read(-1 if stat.S_ISREG(status.st_mode) else limit + 1)
            if len(data) <= limit:
                return data
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({cause}). Check the path.") from None
    raise InputError(f"the file is over the limit of {limit // 10**6:,} MB. Give a smaller one.")


def decode(data: bytes, encoding: str | None = None, expected: Sequence[str] = ()) -> str:
    """Text with \\n line ends. Words that are `expected` in it tell Windows code pages apart."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4000]
    if not (marked or encoding) and head.count(0) > len(head) / 8:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding {shown(encoding)} is unknown. Try utf-8 or cp1252.") from None
    except ValueError:
        if marked or encoding:
            raise InputError(
                f"this is not {marked or encoding} text. Save it as UTF-8, or set encoding."
            ) from None
        text = _from_code_page(data, [word for word in expected if not word.isascii()])
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("this is not a text file. Save it as CSV or xlsx.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _from_code_page(data: bytes, words: Sequence[str]) -> str:
    for page in _CODE_PAGES if words else []:
        if all(
            word.casefold() in data[:100_000].decode(page, "replace").casefold() for word in words
        ):
            return data.decode(page, "replace")
    text = data.decode("cp1252", "replace")
    if word := re.search(r"\w{0,20}[^\W\x00-\x7f]\w{0,20}", text):
        warn(
            f"A file is not Unicode and was read as Windows-1252. If {word[0]!r} is garbled, "
            "set encoding or save the file as UTF-8."
        )
    return text


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, limits.TOML_BYTES))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        quoted = f" in {shown(text.split(chr(10))[int(line[1]) - 1].strip())}" if line else ""
        raise InputError(
            f"this is not valid TOML: {error}{quoted}. Write numbers with a decimal point, text "
            "in straight quotes, paths with / and each key once, and save as UTF-8."
        ) from None


def check_format(found: object, supported: int) -> None:
    if whole("format", found) > supported:
        raise InputError(
            f"format is {shown(found)}, and this version of bm-env reads formats up to "
            f"{supported}. Upgrade bm-env."
        )
