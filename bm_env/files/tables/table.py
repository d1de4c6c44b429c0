"""Columns of a table by their names, as people and spreadsheets save them."""

import difflib
import itertools
import re
import sys
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.errors import InputError, shown
from bm_env.files.tables.numbers import Cell, is_number, parse_numbers
from bm_env.files.tables.sources import HEAD, STRAY, Source, several_sheets

Pick = Callable[[list[str]], dict[str, int] | None]
_BATCH = 500  # rows that are added to the columns together
RowWatcher = Callable[[int, list[Cell]], None]

_NOT_PLAIN = re.compile(r"[^0-9.\n-]")
_DECIMAL_POINT = re.compile(r"\.(?:[0-9]{1,2}\n|[0-9]{4})")  # 1.250 could be a thousand


@dataclass
class InputTable:
    """The picked columns of the rows under the header. Empty rows are left out."""

    columns: dict[str, list[Cell]]
    comma_separated: bool
    rows: list[int] = field(default_factory=list)  # as a spreadsheet numbers them

    def numbers(
        self, names: Sequence[str], decimal: str | None, percent: str | None = None
    ) -> list[Floats]:
        """These columns' values, which share a decimal mark. Only `percent` may hold a %."""
        size = len(self.rows)
        plain = [_plain_numbers(self.columns[name], decimal) for name in names]
        if len(read := [each for each in plain if each is not None]) == len(names):
            return read
        values = parse_numbers(
            [cell for name in names for cell in self.columns[name]],
            lambda index: f"row {self.rows[index % size]} (column {names[index // size]})",
            decimal=decimal,
            comma_separated=self.comma_separated,
            percent=lambda index: names[index // size] == percent,
        )
        return list(values.reshape(len(names), size))


def _plain_numbers(cells: list[Cell], decimal: str | None) -> Floats | None:
    """Quickly read plain digits whose decimal point is unambiguous. Otherwise return None."""
    try:
        text = "\n".join(cells) + "\n"  # type: ignore[arg-type]
        proven = "." not in text or (decimal != "," and _DECIMAL_POINT.search(text))
        if decimal in (None, ".", ",") and proven and not _NOT_PLAIN.search(text):
            values = np.fromiter((float(cell or "nan") for cell in cells), float, len(cells))
            return None if np.isinf(values).any() else values
    except (TypeError, ValueError):
        pass
    return None


def plain_name(cell: Cell) -> str:
    """A column's name without letter case and stray spaces."""
    text = cell if isinstance(cell, str) else f"{cell:g}"
    text = unicodedata.normalize("NFKC", text).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.casefold().split())


def without_unit(name: str) -> str:
    """The name in "premium (%)" or "amount [EUR]"."""
    return re.sub(r" ?(\(.*\)|\[.*\]|%)$", "", name)


def find_column(names: list[str], wanted: str) -> int | None:
    if wanted in names:
        return names.index(wanted)
    fitting = [at for at, name in enumerate(names) if without_unit(name) == wanted]
    if len({names[at] for at in fitting}) > 1:
        listed = " and ".join(shown(names[at]) for at in fitting)
        raise InputError(f"{shown(wanted)} fits the columns {listed}. Give the name in full.")
    return fitting[0] if fitting else None


@dataclass(frozen=True)
class Header:
    source: Source
    index: int  # of its row; -1 in a file that has none
    names: list[str]
    picked: dict[str, int]
    first_row: int = 1  # the number by which messages name the source's first row


def find_header(sources: list[Source], pick: Pick) -> Header | None:
    """Find the header. `pick` maps a row's plain names to the wanted columns, or to None."""
    if any(source.sheet for source in sources):
        headers = [found[-1] for source in sources if (found := _headers(source, pick))]
        if len(headers) > 1:
            raise several_sheets(header.source for header in headers)
    else:  # the last row that fits, split by the delimiter that gives it the most columns
        headers = [header for source in sources for header in _headers(source, pick)]
        headers.sort(key=lambda header: (-header.index, -len(header.names)))
    return headers[0] if headers else None


def no_header(sources: list[Source], wanted: str, name: str = "") -> InputError:
    """The error for a missing header with the `wanted` columns. It suggests names like `name`."""
    starts = [row for source in sources for _, row in source.filled(10)]
    if not starts:
        return InputError(f"the file is empty. It needs {wanted}.")
    widest = [str(cell) for cell in max(starts, key=len)]
    names = {plain_name(cell): cell for cell in widest if cell}
    near = [each for each in names if name and (name in each or (len(each) > 2 and each in name))]
    near = difflib.get_close_matches(name, names, cutoff=0.7) + near
    hint = (
        f" Did you mean {' or '.join(shown(names[x]) for x in list(dict.fromkeys(near))[:3])}?"
        if near
        else ""
    )
    seen = ", ".join(map(shown, widest[:40])) + (", ..." if len(widest) > 40 else "")
    return InputError(f"found no header with {wanted}.{hint} The file has: {seen}.")


def _headers(source: Source, pick: Pick) -> list[Header]:
    """Rows that may be the header. A title can look like one, so look on until the data starts."""
    found: list[Header] = []
    numeric = 0
    for index, row in source.filled(1 if source.frame else HEAD):
        names = [plain_name(cell) for cell in row]
        if (picked := pick(names)) is not None:
            found.append(Header(source, index, names, picked))
        elif found and any(is_number(row[at]) for at in found[-1].picked.values() if at < len(row)):
            break
        numeric += all(is_number(cell) for cell in row if str(cell).strip())
        if numeric > 1:  # the data have begun, so text further down is not a header
            break
    return found


def read_columns(header: Header, watch: RowWatcher | None = None) -> InputTable:
    """Read the picked columns.

    `watch` sees each row with its index in the table. In a format that can skip columns, it sees
    only the picked ones.
    """
    for at in header.picked.values():
        if header.names[at] and header.names.count(header.names[at]) > 1:
            raise InputError(f"two columns are named {shown(header.names[at])}. Rename one.")
    table = InputTable({name: [] for name in header.picked}, header.source.delimiter == ",")
    picked = [(table.columns[name], at) for name, at in header.picked.items()]
    named = max(at for at, name in enumerate(header.names) if name) + 1
    delimiter = header.source.delimiter
    frame = header.source.frame
    every = frame.rows(header.picked.values()) if frame else header.source.rows()
    rows = itertools.islice(enumerate(every, header.first_row), header.index + 1, None)
    batch: list[list[Cell]] = []
    for number, row in rows:
        cells = [cell.strip() if type(cell) is str else cell for cell in row]
        if cells.count("") == len(cells):
            continue
        if cells[0] == STRAY:
            raise InputError(f"row {number} has {STRAY[1:-1]}. Close or remove it.")
        if delimiter and len(cells) > named and _shifted(cells, named, header):
            line = delimiter.join(map(str, row))
            raise InputError(
                f"row {number} has more cells than the header: {shown(line)}. "
                f"Put quotes around cells that hold {delimiter!r}, or use another separator."
            )
        if number > limits.ROWS + HEAD and not frame:
            raise InputError(f"the file is over the limit of {limits.ROWS:,} rows. Give fewer.")
        if watch:
            watch(len(table.rows), cells)
        table.rows.append(number)
        batch.append(cells)
        if len(batch) == _BATCH:
            _add_cells(picked, batch)
            batch = []
    _add_cells(picked, batch)
    if not table.rows:
        raise InputError("there are no rows under the header. Add some.")
    return table


def _add_cells(picked: list[tuple[list[Cell], int]], rows: list[list[Cell]]) -> None:
    """Add some rows to the columns. That is quicker than adding each row on its own."""
    for column, at in picked:
        cells = [row[at] if at < len(row) else "" for row in rows]
        # Short cells repeat, and sharing them halves the memory that a long file needs.
        column += [sys.intern(x) if type(x) is str and len(x) < 8 else x for x in cells]


def _shifted(cells: list[Cell], named: int, header: Header) -> bool:
    """Whether a delimiter inside a cell may have pushed the others along."""
    if header.source.delimiter == ",":
        # An empty last cell can hide the shift of a lone amount such as 995,20.
        at, *others = header.picked.values()
        hidden = not others and len(cells) > len(header.names)
        return any(cells[named:]) or (hidden and bool(re.fullmatch(r"[0-9.]+", str(cells[at + 1]))))
    return any(cells[len(header.names) :])
