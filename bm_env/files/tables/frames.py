"""The rows of a table that is held by column: a data frame, a dictionary or a Parquet file."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bm_env.errors import InputError, shown
from bm_env.files.tables.cells import as_cells
from bm_env.files.tables.numbers import Cell

_UNREAD = "(not read)"
_BATCH = 50_000  # rows


@dataclass(frozen=True)
class Frame:
    """A table that is held by column.

    `batches` takes the positions of some columns, and yields those columns a few rows at a time.

    The `labels` are the positions of the columns in which a total row has its label.
    """

    names: list[str]
    length: int
    labels: list[int]
    batches: Callable[[list[int]], Iterator[Sequence[object]]]

    def rows(self, only: Collection[int] | None = None) -> Iterator[list[Cell]]:
        """Yield the names, and then the rows. If `only` is given, other columns are not read."""
        yield list(self.names)
        places = range(len(self.names))
        wanted = list(places) if only is None else sorted({*self.labels, *only})
        for batch in self.batches(wanted):
            read = dict(zip(wanted, map(as_cells, batch), strict=True))
            unread = [_UNREAD] * len(read[wanted[0]])
            yield from map(list, zip(*(read.get(at, unread) for at in places), strict=True))


def as_frame(data: object) -> Frame:
    """A frame of pandas, Arrow or Polars, a structured array, or a dictionary of columns."""
    index = _index_of(data)
    own = _columns_of(data)
    taken = {name.casefold() for name, _ in own}
    columns = [*((name, x) for name, x in index if name.casefold() not in taken), *own]
    values = [_sliceable(column) for _, column in columns]

    def batches(wanted: list[int]) -> Iterator[Sequence[object]]:
        if len(lengths := {len(values[at]) for at in wanted}) > 1 or lengths == {0}:
            raise InputError(
                "the columns are empty or differ in length. Give each a cell for every row."
            )
        for start in range(0, lengths.pop(), _BATCH):
            yield [values[at][start : start + _BATCH] for at in wanted]

    length = max(map(len, values), default=0)
    leading = range(len(columns) - len(own) + bool(own))  # the index and the first column
    labels = [at for at in leading if len(values[at]) == length and _holds_text(values[at])]
    return Frame([name for name, _ in columns], length, labels, batches)


def _columns_of(data: Any) -> list[tuple[str, object]]:
    if hasattr(data, "to_frame") and hasattr(data, "iloc"):  # a Series, as groupby gives
        data = data.to_frame()
    if isinstance(data, Mapping) or hasattr(data, "iloc"):
        return [(str(name), column) for name, column in data.items()]
    if isinstance(data, np.ndarray):
        names = data.dtype.names
    elif hasattr(data, "keys"):
        names = data.keys()
    else:
        names = getattr(data, "column_names", None) or getattr(data, "columns", None)
    if names is None:
        raise InputError(
            f"{shown(data)} is no table. Give the path of a file, a data frame, or a dictionary of "
            "columns."
        )
    return [(str(name), data[name]) for name in names]


def _index_of(data: Any) -> list[tuple[str, object]]:
    """The levels of a pandas index that have a name, or that may label a total row."""
    if not hasattr(data, "iloc"):
        return []
    levels = map(data.index.get_level_values, range(data.index.nlevels))
    return [
        ("" if level.name is None else str(level.name), level)
        for level in levels
        if level.name is not None or level.dtype.kind in "OU"
    ]


def _sliceable(column: Any) -> Any:
    """A column whose slices go by position."""
    if hasattr(column, "iloc"):
        return column.array
    dimensions = getattr(column, "ndim", 1)
    if dimensions > 1:
        return [_UNREAD] * len(column)
    is_array = dimensions == 1 and hasattr(column, "__array__")
    return column if is_array or isinstance(column, list | tuple | range) else as_cells(column)


def _holds_text(column: Any) -> bool:
    """Whether either end is text. A total at the end turns a column of numbers into a mixed one."""
    return any(isinstance(x, str) for x in (*as_cells(column[:1]), *as_cells(column[-1:])))
