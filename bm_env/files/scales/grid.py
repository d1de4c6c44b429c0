"""Separates a scale's rows from the titles, headers and notes around them."""

import re
import statistics
from collections import Counter
from dataclasses import dataclass, replace

from bm_env.errors import InputError, note, shown
from bm_env.files.scales.words import meanings
from bm_env.files.tables.numbers import Cell, is_number, readings
from bm_env.files.tables.sources import HEAD, STRAY, Source
from bm_env.files.tables.table import plain_name

Row = list[Cell]


@dataclass(frozen=True, eq=False)
class GridColumn:
    place: int  # from 0
    headers: tuple[str, ...]  # plain, from the top down, without empty ones
    cells: list[Cell]
    counts: range | None = None  # of claims, where the headers alone do not give them
    shares_name: bool = False

    @property
    def name(self) -> str:
        return " ".join(self.headers)

    def __str__(self) -> str:
        if self.name and self.shares_name:
            return f"{shown(self.name)} (number {self.place + 1})"
        return shown(self.name) if self.name else f"number {self.place + 1}"


@dataclass(frozen=True)
class Grid:
    columns: list[GridColumn]  # those that have a name or a cell
    rows: list[int]  # as a spreadsheet numbers them
    comma_separated: bool


def usual_width(source: Source) -> int:
    """The number of filled cells in a row of the table."""
    rows = [row for _, row in source.filled(HEAD)]
    widths = [width for row in rows if (width := len(_filled(row))) > 1]
    return statistics.median_high(widths[len(widths) // 3 :]) if widths else 0


def read_grid(source: Source, path: object) -> Grid:
    numbered = [
        (index + 1, [_unguarded(cell) if isinstance(cell, str) else cell for cell in row])
        for index, row in source.filled()
        if not all(re.fullmatch(r"[-:= ]*", str(cell)) for cell in row)  # a ruled line
    ]
    rows = [row for _, row in numbered]
    first, start = _header_span(rows[:HEAD], usual_width(source))
    end = len(rows)
    while end > start + 1 and _is_footnote(rows[end - 1], rows[start : end - 1]):
        end -= 1
        note(f"{path}: row {numbered[end][0]} was taken for a footnote.")
    if start >= end:
        raise InputError("there are no rows under the header. Add some.")

    headers = rows[first:start]
    width = max(map(len, rows[first:end]))
    named = max((at + 1 for row in headers for at, cell in enumerate(row) if cell != ""), default=0)
    header_width = named if source.delimiter == "," else max(map(len, headers), default=0)
    for number, row in numbered[start:end]:
        if row[0] == STRAY:
            raise InputError(f"row {number} has {STRAY[1:-1]}. Close or remove it.")
        if source.delimiter and headers and _filled(row[header_width:]):
            raise InputError(
                f"row {number} has more cells than the header. Put quotes around cells that hold "
                f"{source.delimiter!r}, or use another separator."
            )
    padded = [row + [""] * (width - len(row)) for row in rows[first:end]]
    naming = [at for at, row in enumerate(headers) if not _numbers_columns(row)]
    columns = []
    for place, cells in enumerate(zip(*padded, strict=True)):
        names = tuple(plain_name(cells[at]) for at in naming if cells[at] != "")
        if _filled(list(cells)):
            columns.append(GridColumn(place, names, list(cells[len(headers) :])))
    named_as = Counter(column.name for column in columns)
    columns = [replace(each, shares_name=named_as[each.name] > 1) for each in columns]
    return Grid(columns, [number for number, _ in numbered[start:end]], source.delimiter == ",")


def _unguarded(cell: str) -> str:
    """Strip the quote that stops a spreadsheet from running a label such as +1 as a formula."""
    return re.sub(r"^'(?=\s*[-+=@])", "", cell.strip()).strip()


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell != ""]


def _header_span(rows: list[Row], width: int) -> tuple[int, int]:
    """Where the header starts, and where the classes do. A header has up to three rows."""
    sure = [row for row in rows if not _only_counts(row)] + rows[-1:]
    labels = {cell for row in sure if len(_filled(row)) >= width for cell in row}
    first = start = 0
    for index, row in enumerate(rows):
        if _is_header(row, labels, width):
            follows = start == index and index - first < 3
            if len(_filled(row)) > 1 or (row[0] == "" and follows):  # else it is a title
                first = first if follows and start else index
                start = index + 1
        elif len(_filled(row)) >= max(width - 1, 2):
            return (first, start) if start else (index, index)
    return first, start or len(rows)


def _numbers(row: Row) -> list[float | None]:
    read = (readings(cell) if isinstance(cell, str) else (cell,) for cell in _filled(row))
    return [each[0] for each in read if each]


def _only_counts(row: Row) -> bool:
    """Whether the row's numbers, if any, count up as in a header. Years are ignored."""
    numbers = [each for each in _numbers(row) if each is None or each not in range(1900, 2101)]
    words = len(_filled(row)) - len(_numbers(row))  # some may name the first counts
    starts = range(max(2, min(words, 6)))
    return any(set(numbers) == set(range(low, low + len(numbers))) for low in starts)


def _numbers_columns(row: Row) -> bool:
    """Whether the row only numbers the columns, as in official tables and pandas output."""
    return _numbers(row) in (list(range(len(row))), list(range(1, max(len(row), 4) + 1)))


def _is_header(row: Row, labels: set[Cell], width: int) -> bool:
    words = [str(cell) for cell in _filled(row) if not is_number(cell)]
    names = [plain_name(word) for word in words]
    if "class" in names and any("percent" in meanings(name) for name in names):
        return True
    if not _only_counts(row):
        return False
    if words:
        return not labels.intersection(words)
    return len(_filled(row)) < width or _numbers_columns(row)


def _is_footnote(row: Row, body: list[Row]) -> bool:
    text = _filled(row)[0]
    alone = len(_filled(row)) == 1 and not is_number(text) and text != STRAY
    return alone and len(str(text)) > 8 and not any(text in other for other in body)
