"""Typed values as cells. Workbooks, Parquet files, data frames and filters all convert them here.

A number stays a number. Anything else becomes the text that a CSV file would hold, so that a date
or a truth value is never taken for an amount, and every form of a table gives the same answer.
"""

import datetime
import numbers
import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from bm_env.files.tables.numbers import Cell

EXACT = 2**53  # a float holds every whole number below this
_DAY = datetime.timedelta(days=1)
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d.*")
_DURATION = re.compile(r"(-?\d+(?:\.\d+)?) days?(?:,? \+?(\d+):(\d\d):(\d\d(?:\.\d+)?))?")


def as_cell(value: object) -> Cell:
    """Convert a value to a cell. A missing value becomes the empty cell."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        in_microseconds = "M8[us]" if isinstance(value, np.datetime64) else "m8[us]"
        return as_cell(value.astype(in_microseconds).item())
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, np.float32 | np.float16):
        value = float(str(value))  # a direct cast would turn 0.7 into 0.699999988
    if isinstance(value, numbers.Integral | Decimal) and _is_long_integer(value):
        return str(int(value))
    if isinstance(value, numbers.Real | Decimal):
        return "" if value != value else float(value)
    if isinstance(value, datetime.datetime):
        return _moment(value)
    if isinstance(value, datetime.timedelta):
        return f"{np.format_float_positional(value / _DAY, trim='-')} days"
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _is_long_integer(value: numbers.Integral | Decimal) -> bool:
    is_finite = not isinstance(value, Decimal) or value.is_finite()
    return is_finite and abs(int(value)) >= EXACT and int(value) == value


def as_cells(column: object) -> list[Cell]:
    """The cells of a list, or of a NumPy, pandas or Arrow column. A scalar gives one cell."""
    if isinstance(column, str | bytes) or not isinstance(column, Iterable):
        return [as_cell(column)]
    if not hasattr(column, "__array__") or np.ma.isMaskedArray(column):
        return list(map(as_cell, column))
    values = np.atleast_1d(np.asarray(column))
    if values.dtype == float and not (np.abs(values) >= EXACT).any():
        return ["" if value != value else value for value in values.tolist()]
    if values.dtype == float and not isinstance(column, np.ndarray):
        # Whole numbers with a gap reach NumPy as floats, and long ones have lost digits.
        return list(map(as_cell, _exact_values(column)))
    return list(map(as_cell, values)) if values.dtype == object else _by_distinct_value(values)


def _exact_values(column: Iterable[object]) -> Iterable[object]:
    return column.to_pylist() if hasattr(column, "to_pylist") else column


def _by_distinct_value(values: NDArray[np.generic]) -> list[Cell]:
    if values.dtype.kind in "iu" and len(values) and np.abs(values.astype(float)).max() < EXACT:
        return values.astype(float).tolist()
    distinct, index = np.unique(values, return_inverse=True)
    cells = list(map(as_cell, distinct))
    return [cells[at] for at in index.ravel().tolist()]


def _moment(value: datetime.datetime) -> str:
    """A date and time as text: in UTC if it has a time zone, and without a time of midnight."""
    if value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return datetime.datetime.isoformat(value, " ").removesuffix(" 00:00:00")


def one_spelling(text: str) -> str:
    """A date and time in text, as `as_cell` writes it. Other text is unchanged."""
    if len(text) < 16 or not _MOMENT.fullmatch(text):
        return text
    try:
        return _moment(datetime.datetime.fromisoformat(text))
    except (ValueError, OverflowError):
        return text


def days_in(cell: Cell) -> float | None:
    """The length of a duration such as "182 days 12:00:00". Any other cell has None."""
    found = _DURATION.fullmatch(cell) if isinstance(cell, str) else None
    if found is None:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
    return days + (3600 * hours + 60 * minutes + seconds) / 86_400
