"""A Parquet file as a frame."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from bm_env import limits
from bm_env.errors import InputError, shown
from bm_env.files.tables.frames import Frame

if TYPE_CHECKING:
    import pyarrow

_UNNAMED_INDEX = r"__index_level_\d+__"


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data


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


def read_parquet(data: bytes) -> Frame:
    with _reading():
        from pyarrow import parquet

        file = parquet.ParquetFile(io.BytesIO(data))
        schema = file.schema_arrow
        length = file.metadata.num_rows
        index = (schema.pandas_metadata or {}).get("index_columns", [])
    if length > limits.ROWS:
        raise InputError(f"the file is over the limit of {limits.ROWS:,} rows. Give fewer.")
    stored = list(schema.names)
    ranges = _named_ranges(index, schema.names, length)

    def batches(wanted: list[int]) -> Iterator[Sequence[object]]:
        names = [[*stored, *ranges][at] for at in wanted]
        start = 0
        with _reading():
            for batch in file.iter_batches(10_000, columns=[x for x in names if x in stored]):
                columns = dict(zip(batch.schema.names, map(_flat, batch.columns), strict=True))
                columns |= {name: x[start : start + len(batch)] for name, x in ranges.items()}
                start += len(batch)
                yield [columns[name] for name in names]

    labels = [
        at
        for at, field in enumerate(schema)
        if (at == 0 or field.name in index) and "string" in str(field.type)
    ]
    names = ["" if re.fullmatch(_UNNAMED_INDEX, name) else name for name in stored]
    return Frame([*names, *ranges], length, labels, batches)


def _named_ranges(index: list[object], taken: list[str], length: int) -> dict[str, range]:
    """The named indices of consecutive ids. pandas stores only their ends, and not a column."""
    ranges = {
        str(level["name"]): range(level["start"], level["stop"], level["step"])
        for level in index
        if isinstance(level, dict) and level.get("name") not in (None, *taken)
    }
    return {name: values for name, values in ranges.items() if len(values) == length}


def _flat(column: "pyarrow.Array") -> object:
    from pyarrow import types

    if types.is_nested(column.type):
        return ["(nested values)"] * len(column)
    return column.dictionary_decode() if types.is_dictionary(column.type) else column
