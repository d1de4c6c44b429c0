"""The rows of a Parquet file."""

import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import TYPE_CHECKING

from bm_env import limits
from bm_env.errors import InputError, shown
from bm_env.files.tables.numbers import Cell
from bm_env.files.tables.workbook import as_cell

if TYPE_CHECKING:
    import pyarrow

_UNREAD = "(not read)"


@contextmanager
def _reading() -> Iterator[None]:
    try:
        from pyarrow import ArrowException
    except ImportError:
        raise InputError(
            "this is a Parquet file, which needs pyarrow. In the bm-env folder run: pip install "
            '".[parquet]" (the extra is bm-env[parquet]).'
        ) from None
    try:
        yield
    except (ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"this is not a readable Parquet file ({shown(error)}). Save it again."
        ) from None


class Parquet:
    def __init__(self, data: bytes) -> None:
        with _reading():
            from pyarrow import parquet

            self._file = parquet.ParquetFile(io.BytesIO(data))
            self._names = list(self._file.schema_arrow.names)
        if self._file.metadata.num_rows > limits.ROWS:
            raise InputError(f"the file is over the limit of {limits.ROWS:,} rows. Give fewer.")

    def rows(self, only: Collection[int] | None = None) -> Iterator[list[Cell]]:
        """The names, and then the rows. A first column of text is always read: it labels totals."""
        yield list(self._names)
        wanted = None
        if only is not None:
            labels = [0] if "string" in str(self._file.schema_arrow.types[0]) else []
            wanted = [self._names[at] for at in sorted({*labels, *only})]
        with _reading():
            for batch in self._file.iter_batches(10_000, columns=wanted):
                read = zip(batch.schema.names, map(_cells, batch.columns), strict=True)
                by_name, unread = dict(read), [_UNREAD] * len(batch)
                columns = [by_name.get(name, unread) for name in self._names]
                yield from map(list, zip(*columns, strict=True))


def _cells(column: "pyarrow.Array") -> list[Cell]:
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if types.is_float32(column.type) or types.is_float16(column.type):
        # Convert via the shortest decimal. A direct cast would turn 0.7 into 0.699999988.
        values = column.to_numpy(zero_copy_only=False).astype(str).astype(float).tolist()
    elif types.is_temporal(column.type):  # Python's dates cannot hold all of these
        values = ["(a date or time)" if valid else None for valid in column.is_valid().to_pylist()]
    elif types.is_nested(column.type):
        values = [_UNREAD] * len(column)
    else:
        values = column.to_pylist()
    return [_cell(value) for value in values]


def _cell(value: object) -> Cell:
    if value is None or value != value:
        return ""
    return float(value) if isinstance(value, float | Decimal) else as_cell(value)
