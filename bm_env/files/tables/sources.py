"""A file as rows of cells. Text can be split in several ways, and a workbook has several sheets."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bm_env import limits
from bm_env.errors import InputError, note, shown, warn
from bm_env.files.tables.frames import Frame
from bm_env.files.tables.numbers import Cell, readings
from bm_env.files.tables.parquet import is_parquet, read_parquet
from bm_env.files.tables.workbook import Workbook, is_workbook, is_workbook_file
from bm_env.files.text import decode, read_bytes

HEAD = 200  # the header stands within this many rows that are not empty
STRAY = "(a quotation mark that is never closed)"
_DELIMITERS = "\t;,|"  # of those that split a file evenly, the first is the likeliest
_NO_SHEET = "Leave out --sheet (key: sheet)."


@dataclass(frozen=True)
class Source:
    rows: Callable[[], Iterator[list[Cell]]]
    delimiter: str = ""  # of text
    sheet: str = ""  # of a workbook
    frame: Frame | None = None  # of a table that is held by column, and so can skip columns

    def filled(self, max_rows: int = limits.ROWS) -> list[tuple[int, list[Cell]]]:
        """The first rows that are not empty, each with its index."""
        numbered = enumerate(itertools.islice(self.rows(), limits.ROWS))
        filled = ((i, row) for i, row in numbered if any(str(cell).strip() for cell in row))
        return list(itertools.islice(filled, max_rows))

    def splits_rows(self) -> bool:
        """Whether most of its first rows have several cells."""
        rows = self.filled(20)
        return 2 * sum(len(row) > 1 for _, row in rows) > len(rows)


def open_sources(
    path: Path, sheet: str | None, encoding: str | None, expected: Sequence[str] = ()
) -> list[Source]:
    """The ways to read a file as rows. The `expected` words tell Windows code pages apart."""
    data = read_bytes(path)
    if is_workbook(data):
        book = Workbook(data, sheet)
        return [Source(partial(book.rows, name), sheet=name) for name in book.sheets]
    if is_parquet(data):
        if sheet is not None:
            raise InputError(
                f"this is a Parquet file, which has no sheet {shown(sheet)}. {_NO_SHEET}"
            )
        frame = read_parquet(data)
        return [Source(frame.rows, frame=frame)]
    if sheet is not None:
        warn(f"{path}: this is a text file, which has no sheet {shown(sheet)}. {_NO_SHEET}")
    text = decode(data, encoding, expected)
    if text.count("\n") > limits.ROWS + HEAD:
        raise InputError(f"the file is over the limit of {limits.ROWS:,} rows. Give fewer.")
    delimiters = _DELIMITERS
    if stated := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        text = text[stated.end() - 1 :]
        delimiters = stated[1]
    elif re.match(r'"[^"\n]*"( "[^"\n]*")+\n|"[^"\n]*"\n"[^"\n]*" [^\s;,|]', text):
        delimiters = " "  # as R's write.table does
    return [
        Source(partial(_split, _name_row_names(path, text, each), each), delimiter=each)
        for each in delimiters
    ]


def sheet_for(files: Iterable[object], sheet: str | None, together: Iterable[object]) -> str | None:
    """The sheet to read in `files`.

    If any of the files that were given `together` is a workbook, `sheet` applies only to workbooks.
    """
    is_for_others = any(map(is_workbook_file, together)) and not any(map(is_workbook_file, files))
    return None if is_for_others else sheet


def several_sheets(sources: Iterable[Source]) -> InputError:
    listed = ", ".join(shown(source.sheet) for source in sources)
    return InputError(f"the sheets {listed} all fit. Choose one with --sheet (key: sheet).")


def _name_row_names(path: Path, text: str, delimiter: str) -> str:
    """Add an empty header for R's row names, since R writes none for that column."""
    header, *rows = list(itertools.islice(_split(text, delimiter), HEAD)) or [[]]
    rows = [row for row in rows if row]
    if not rows or any(len(row) != len(header) + 1 for row in rows):
        return text
    names = [str(row[0]) for row in rows]
    if not any(row[-1] for row in rows) or len(set(names)) < len(names):
        return text
    first_lines = text[:100_000].split("\n")[:2]
    message = f"{path}: the header is one name short, so the first column was taken for row names."
    if all(line.startswith('"') for line in first_lines):
        note(message)
    elif delimiter != "," and names == [str(number + 1) for number in range(len(names))]:
        warn(message)  # in a comma-separated file, a decimal comma is the likelier cause
    else:
        return text
    return '""' + delimiter + text


def _split(text: str, delimiter: str) -> Iterator[list[Cell]]:
    lines = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    last = 0
    try:
        for row in reader:
            # A stray quote would silently swallow the rows after it.
            spanned = reader.line_num - last
            if spanned > 1 and _holds_further_rows(row, delimiter):
                row = [STRAY]
            last = reader.line_num
            yield row  # type: ignore[misc]
    except csv.Error:
        yield [STRAY]


def _holds_further_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell holds what look like further rows of the table."""
    for cell in row:
        for line in cell.split("\n")[1:]:
            parts = line.split(delimiter)
            if len(parts) >= len(row) and any(readings(part.strip()) for part in parts):
                return True
    return False
