"""A column of amounts by its position, for files that have no header."""

import itertools
import re

from bm_env.errors import InputError, note, shown, warn
from bm_env.files.tables.numbers import Cell, is_blank, is_number
from bm_env.files.tables.sources import HEAD, Source, several_sheets
from bm_env.files.tables.table import Header, plain_name

NumberedRows = list[tuple[int, list[Cell]]]


def by_position(
    sources: list[Source], column: str | None, name: str, decimal: str | None, path: object
) -> Header | None:
    """The header for a column that is given by its number, or for a bare list of amounts.

    It is None if `column` is a name, or if there is no `column` and the file is not a bare list.
    """
    if column is not None and not re.fullmatch(r"[0-9]{1,4}", column.strip()):
        return None
    if not any(source.sheet for source in sources):
        sources = [_split_once(sources, column, decimal)]
    headers = [found for each in sources if (found := _header(each, column, name))]
    if len(headers) > 1:
        raise several_sheets(header.source for header in headers)
    if not headers:
        return None
    [header] = headers
    at = header.picked[name]
    above = (
        "has no header"
        if header.names[at] == _placeholder_name(at)
        else f"is {shown(header.names[at])}"
    )
    note(f"{path}: column number {at + 1} {above}.")
    first = next(itertools.islice(header.source.rows(), header.index + 1, None), [])
    if (
        header.names[at] == _placeholder_name(at)
        and at < len(first)
        and re.fullmatch("(19|20)[0-9]{2}", plain_name(first[at]))
    ):
        warn(
            f"{path}: the first amount is {plain_name(first[at])}. If that is a year, give the "
            "column a name in words."
        )
    return header


def _split_once(sources: list[Source], column: str | None, decimal: str | None) -> Source:
    """Without names to find, the delimiter is the first that splits most rows."""
    source = next((each for each in sources if each.splits_rows()), sources[0])
    if source.delimiter != "," or source is sources[0] or int(column or 1) != 1:
        return source
    rows = [row for _, row in source.filled(HEAD)]
    if not all(re.fullmatch(r"[^a-zA-Z]*", str(cell)) for row in rows[1:] for cell in row):
        return source
    if len(set(map(len, rows))) > 1 or decimal == ",":
        return sources[0]  # the commas are inside the amounts
    if len(rows[0]) == 2 and decimal is None and all(str(x).isdigit() for row in rows for x in row):
        raise InputError(
            f"{shown(','.join(map(str, rows[0])))} may be one amount or two columns. For one, "
            "give --decimal , (key: decimal). For two, give --decimal . and --column 1 or 2."
        )
    return source


def _is_amount(row: list[Cell], at: int) -> bool:
    return at < len(row) and (is_number(row[at]) or is_blank(str(row[at]).strip()))


def _header(source: Source, column: str | None, name: str) -> Header | None:
    rows = source.filled(HEAD)
    if not rows:
        return None
    if column is None:
        filled = {at for _, row in rows for at, cell in enumerate(row) if str(cell).strip()}
        at = min(filled)
        bare = len(filled) == 1 and all(_is_amount(row, at) for _, row in rows)
        return _unnamed(source, rows, name, at) if bare else None

    at = int(column) - 1
    if not 0 <= at < max(len(row) for _, row in rows):
        return None
    start = _first_claim(rows, at)
    above = [(index, [plain_name(cell) for cell in row]) for index, row in rows[:start]]
    if start == len(rows) or any(column.strip() in names for _, names in above):
        return None  # it is a name after all
    if above and len(above[-1][1]) > at and above[-1][1][at]:
        return Header(source, *above[-1], {name: at})
    first = rows[start][1]
    if column.strip() in map(plain_name, first) and not all(
        _is_amount(first, i) for i in range(len(first))
    ):
        raise InputError(
            f"{column} may be a name in row {rows[start][0] + 1}, or the number of a column. "
            "Give the columns a header of words."
        )
    return _unnamed(source, rows[start:], name, at)


def _first_claim(rows: NumberedRows, at: int) -> int:
    """The position in `rows` of the first row that is neither a title nor a header."""
    for place, (_, row) in enumerate(rows):
        below = [other for _, other in rows[place + 1 : place + 6]]
        text_over_numbers = bool(below) and any(
            not _is_amount(row, i)
            and all(i < len(other) and is_number(other[i]) for other in below)
            for i in range(len(row))
        )
        # pandas numbers the columns that have no names.
        numbered = [plain_name(cell) for cell in row] == [str(i) for i in range(len(row))]
        if _is_amount(row, at) and not text_over_numbers and not (numbered and len(row) > 1):
            return place
    return len(rows)


def _unnamed(source: Source, rows: NumberedRows, name: str, at: int) -> Header:
    """A placeholder header. Rows longer than the first are refused, as under any other header."""
    width = max(len(rows[0][1]), at + 1)
    return Header(source, rows[0][0] - 1, list(map(_placeholder_name, range(width))), {name: at})


def _placeholder_name(at: int) -> str:
    return f"number {at + 1}"
