"""The one reader of tables: CSV, TSV and xlsx, as people and spreadsheets save them."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.errors import InputError, shown
from bm_env.files.numbers import Cell, parse_numbers, readings
from bm_env.files.text import decode, read_bytes
from bm_env.files.workbook import Workbook

Pick = Callable[[list[str]], dict[str, int] | None]
Watch = Callable[[int, list[Cell]], None]

_DELIMITERS = "\t;,|"
_HEAD = 200  # the header stands within this many rows that are not empty


@dataclass
class Table:
    """The picked columns of the rows under the header. Empty rows are left out."""

    columns: dict[str, list[Cell]]
    comma_separated: bool
    rows: list[int] = field(default_factory=list)  # as a spreadsheet numbers them

    def numbers(
        self, names: Sequence[str], decimal: str | None, percent: str | None = None
    ) -> list[Floats]:
        """These columns' values, which share a decimal mark. Only `percent` may hold a %."""
        size = len(self.rows)
        values = parse_numbers(
            [cell for name in names for cell in self.columns[name]],
            lambda index: f"row {self.rows[index % size]} (column {names[index // size]})",
            decimal=decimal,
            comma_separated=self.comma_separated,
            percent=lambda index: names[index // size] == percent,
        )
        return list(values.reshape(len(names), size))


def plain_name(cell: Cell) -> str:
    """A column's name without letter case and stray spaces."""
    text = cell if isinstance(cell, str) else f"{cell:g}"
    text = unicodedata.normalize("NFKC", text).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.casefold().split())


def without_unit(name: str) -> str:
    """The name in "premium (%)" or "amount [EUR]"."""
    return re.sub(r" ?(\(.*\)|\[.*\]|%)$", "", name)


def find_column(names: list[str], wanted: str) -> int | None:
    for candidates in (names, [without_unit(name) for name in names]):
        if wanted in candidates:
            return candidates.index(wanted)
    return None


@dataclass(frozen=True)
class _Header:
    rows: Callable[[], Iterator[list[Any]]]
    source: str  # the delimiter, or the sheet
    index: int
    names: list[str]
    picked: dict[str, int]


def read_table(
    path: Path,
    pick: Pick,
    wanted: str,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    expected: Sequence[str] = (),
    watch: Watch | None = None,
) -> Table:
    """Read the columns that `pick` finds in the header; `wanted` describes them in messages.

    `pick` gets a row's plain names, and returns None if that row is no header. `watch` sees each
    row in full, with its index in the table.
    """
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or locked workbook. Save it as xlsx without a password.")
    if data.startswith(b"PK\x03\x04"):
        book = Workbook(data, sheet)
        sources = {name: _bound(book.rows, name) for name in book.sheets}
        headers = [found[-1] for each in sources.items() if (found := _headers(*each, pick))]
        if len(headers) > 1:
            listed = ", ".join(shown(header.source) for header in headers)
            raise InputError(f"the sheets {listed} all fit. Choose one with --sheet (key: sheet).")
    else:
        text = decode(data, encoding, expected)
        if text.count("\n") > limits.ROWS + _HEAD:
            raise InputError(f"the file is over the limit of {limits.ROWS:,} rows. Give fewer.")
        stated = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
        text = text[stated.end() - 1 :] if stated else text
        delimiters = stated[1] if stated else _DELIMITERS
        sources = {each: _bound(_split, text, each) for each in delimiters}
        headers = _best([h for each in sources.items() for h in _headers(*each, pick)])
    if not headers:
        starts = [row for rows in sources.values() for _, row in _filled(rows(), 10)]
        if not starts:
            raise InputError(f"the file is empty. It needs {wanted}.")
        seen = ", ".join(shown(cell) for cell in max(starts, key=len)[:12])
        raise InputError(f"found no header with {wanted}. The file has: {seen}.")
    return _collect(headers[0], watch)


def _bound(function: Callable[..., Any], *arguments: Any) -> Callable[[], Iterator[list[Any]]]:
    return lambda: function(*arguments)


def _split(text: str, delimiter: str) -> Iterator[list[Cell]]:
    lines = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    last = 0
    try:
        for row in reader:
            # A stray quote would swallow the rows after it without a word.
            spanned = reader.line_num - last
            if spanned > 1 and _swallows(row, delimiter):
                row = [_STRAY]
            last = reader.line_num
            yield row  # type: ignore[misc]
    except csv.Error:
        yield [_STRAY]


_STRAY = "(a quotation mark that is never closed)"


def _swallows(row: list[str], delimiter: str) -> bool:
    """Whether a cell holds what look like further rows of the table."""
    for cell in row:
        for line in cell.split("\n")[1:]:
            parts = line.split(delimiter)
            if len(parts) >= len(row) and any(readings(part.strip()) for part in parts):
                return True
    return False


def _filled(rows: Iterable[list[Cell]], most: int) -> Iterator[tuple[int, list[Cell]]]:
    numbered = enumerate(itertools.islice(rows, limits.ROWS))
    filled = ((i, row) for i, row in numbered if any(str(cell).strip() for cell in row))
    return itertools.islice(filled, most)


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or readings(cell.strip()) is not None


def _headers(source: str, rows: Callable[[], Iterator[list[Any]]], pick: Pick) -> list[_Header]:
    """Rows that may be the header. A title can look like one, so look on until the data starts."""
    found: list[_Header] = []
    numeric = 0
    for index, row in _filled(rows(), _HEAD):
        names = [plain_name(cell) for cell in row]
        if (picked := pick(names)) is not None:
            found.append(_Header(rows, source, index, names, picked))
        elif found and any(is_number(row[at]) for at in found[-1].picked.values() if at < len(row)):
            break
        numeric += all(is_number(cell) for cell in row if str(cell).strip())
        if numeric > 1:  # data without a header: text further down is none either
            break
    return found


def _best(headers: list[_Header]) -> list[_Header]:
    """The last row that fits, split by the delimiter that gives it the most columns."""
    return sorted(headers, key=lambda header: (-header.index, -len(header.names)))


def _collect(header: _Header, watch: Watch | None) -> Table:
    for at in header.picked.values():
        if header.names[at] and header.names.count(header.names[at]) > 1:
            raise InputError(f"two columns are named {shown(header.names[at])}. Rename one.")
    table = Table({name: [] for name in header.picked}, header.source == ",")
    picked = [(table.columns[name], at) for name, at in header.picked.items()]
    named = max(at for at, name in enumerate(header.names) if name) + 1
    split = header.source in _DELIMITERS
    rows = itertools.islice(enumerate(header.rows(), 1), header.index + 1, None)
    for number, row in rows:
        cells = [cell.strip() if type(cell) is str else cell for cell in row]
        if cells.count("") == len(cells):
            continue
        if cells[0] == _STRAY:
            raise InputError(f"row {number} has {_STRAY[1:-1]}. Close or remove it.")
        if split and len(cells) > named and _shifted(cells, named, header):
            raise InputError(
                f"row {number} has more cells than the header: {shown(header.source.join(row))}. "
                f"Put quotes around cells that hold {header.source!r}, or use another separator."
            )
        if number > limits.ROWS + _HEAD:
            raise InputError(f"the file is over the limit of {limits.ROWS:,} rows. Give fewer.")
        if watch:
            watch(len(table.rows), cells)
        table.rows.append(number)
        for column, at in picked:
            column.append(cells[at] if at < len(cells) else "")
    if not table.rows:
        raise InputError("there are no rows under the header. Add some.")
    return table


def _shifted(cells: list[Cell], named: int, header: _Header) -> bool:
    """Whether a delimiter inside a cell may have pushed the others along."""
    if header.source == ",":
        # An empty last cell can hide the shift of a lone amount such as 995,20.
        at, *others = header.picked.values()
        hidden = not others and len(cells) > len(header.names)
        return any(cells[named:]) or (hidden and bool(re.fullmatch(r"[0-9.]+", str(cells[at + 1]))))
    return any(cells[len(header.names) :])
