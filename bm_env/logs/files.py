"""Logs as .npz or Parquet files. docs/logs.md describes the format.

The one-hot observations are written and read in chunks, so that a long scale needs little memory.
"""

import io
import json
import os
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bm_env.arrays import Observations
from bm_env.errors import InputError, located, shown
from bm_env.files.text import check_format
from bm_env.files.writing import drafts_in, write_whole
from bm_env.logs.log import (
    ARRAYS,
    Log,
    check_is_log,
    chunk_length,
    in_chunks,
    refuse_unless_log_fits,
    stored_arrays,
)
from bm_env.logs.origin import Origin, joined, pooled_origin
from bm_env.logs.packing import pack

FORMAT = 1
_OBSERVATIONS = {"observations": "packed", "next_observations": "next_packed"}
_OPTIONAL = "source", "fingerprint", "definition", "loss_unit"
_SHORTER = "Record a shorter log."
_ATTRS = b"PANDAS_ATTRS"  # the part of Parquet's metadata that pandas reads and writes back
_KEY = "bm_env"
# pandas drops that metadata when it concatenates frames whose metadata differ. So this column
# repeats it in the first row, and without its long parts wherever another episode starts.
_ORIGIN_COLUMN = "origin"


def write_log(log: Log, path: str | os.PathLike[str]) -> None:
    """Write the `log` to `path`, which ends in .npz or .parquet. This replaces any file there."""
    check_is_log(log)
    path = Path(path)
    for draft in drafts_in(path.parent, path.name):
        draft.unlink(missing_ok=True)
    write_whole(path, to_bytes(log, path))


def read_log(path: str | os.PathLike[str]) -> Log:
    """Read the log at `path`, a .npz or .parquet file. This runs no code from the file."""
    path = Path(path)
    read = _read_parquet if is_parquet(path) else _read_npz
    with located(path):
        if not path.is_file():
            raise InputError("there is no such file. Check the path.")
        try:
            return read(path)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a damaged archive fails in any number of ways
            raise InputError(
                f"this is not a log, or it is damaged ({type(error).__name__}: "
                f"{shown(str(error))}). Give a file that bm-env record wrote."
            ) from None


def is_parquet(path: Path) -> bool:
    """Whether the path names a Parquet file, and not a .npz file.

    Any other suffix is refused, and so is Parquet if its library is missing.
    """
    if path.suffix.lower() not in (".npz", ".parquet"):
        raise InputError(f"A log cannot be named {path}. End its name in .npz or .parquet.")
    if path.suffix.lower() == ".npz":
        return False
    try:
        import pyarrow.parquet  # noqa: F401
    except ImportError:
        raise InputError('Parquet needs the extra: pip install "bm-env[parquet]"') from None
    return True


def to_bytes(log: Log, path: Path) -> bytes:
    stream = io.BytesIO()
    (_write_parquet if is_parquet(path) else _write_npz)(log, stream)
    return stream.getvalue()


def description(log: Log) -> dict[str, Any]:
    """All that a log holds besides its arrays."""
    columns = json.dumps({name: [x.start, x.stop] for name, x in log.columns.items()})
    texts = {"columns": columns, "source": log.source, "fingerprint": log.fingerprint}
    newer = {"definition": log.definition, "loss_unit": log.loss_unit}
    given = {key: value for key, value in newer.items() if value}
    return {"format": FORMAT, "discount": log.discount} | texts | given


def described(about: Mapping[str, Any]) -> Origin:
    """The arguments of `Log` that a `description` gives."""
    check_format(about["format"], FORMAT)
    columns = {name: slice(*ends) for name, ends in json.loads(about["columns"]).items()}
    optional = {key: about[key] for key in _OPTIONAL if key in about}
    return {"discount": float(about["discount"]), "columns": columns} | optional


def _refuse_missing(names: Collection[str]) -> None:
    if missing := [name for name in (*ARRAYS, *_OBSERVATIONS) if name not in names]:
        raise InputError(
            f"it lacks {', '.join(missing)}. Give a log with all of its arrays, and "
            "NaN for probabilities that are not known."
        )


def _packed(observations: Observations, columns: Mapping[str, slice]) -> Observations:
    part = observations[:, columns["class"]]
    is_one_hot = (part.max(axis=1) == 1).all() and np.count_nonzero(part) == len(part)
    if not (is_one_hot and np.isfinite(observations[:, part.shape[1] :]).all()):
        raise InputError("an observation is not one of the one-hot layout. Record the log again.")
    return pack(observations, part.shape[1])


def _write_npz(log: Log, stream: io.BytesIO) -> None:
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, value in (description(log) | stored_arrays(log)).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, value)
        header = {"descr": "<f4", "fortran_order": False, "shape": (len(log), log.size)}
        for name, packed in _OBSERVATIONS.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                for rows in in_chunks(len(log), log.size):
                    member.write(log.unpack(getattr(log, packed)[rows]).astype("<f4").tobytes())


def _read_npz(path: Path) -> Log:
    with np.load(path, allow_pickle=False) as file:
        check_format(file["format"].item(), FORMAT)
        _refuse_missing(file)
        keys = {"format", "discount", "columns", *_OPTIONAL} & set(file)
        origin = described({key: file[key].item() for key in keys})
        arrays = {
            packed: _read_observations(file.zip, name, origin["columns"])
            for name, packed in _OBSERVATIONS.items()
        }
        arrays |= {name: file[name] for name in ARRAYS}
    return joined([arrays], origin)


def _read_observations(
    archive: zipfile.ZipFile, name: str, columns: Mapping[str, slice]
) -> Observations:
    with archive.open(f"{name}.npy") as member:
        is_first_version = np.lib.format.read_magic(member) == (1, 0)
        shape, by_column, dtype = (
            np.lib.format.read_array_header_1_0(member)
            if is_first_version
            else np.lib.format.read_array_header_2_0(member)
        )
        steps, size = shape
        refuse_unless_log_fits(steps, columns, _SHORTER)
        if not steps:
            raise InputError("it has no steps. Keep at least one.")
        if by_column:  # only a file that was saved again can be, and it cannot be read by rows
            member.seek(0)
            return _packed(np.load(member, allow_pickle=False), columns)
        chunks = (
            member.read(chunk_length(size) * size * dtype.itemsize) for _ in in_chunks(*shape)
        )
        return np.concatenate(
            [_packed(np.frombuffer(each, dtype).reshape(-1, size), columns) for each in chunks]
        )


def _write_parquet(log: Log, stream: io.BytesIO) -> None:
    import pyarrow
    import pyarrow.parquet

    whole = description(log)
    short = {key: value for key, value in whole.items() if key not in ("source", "definition")}
    origins = np.full(len(log), None)
    origins[log.starts] = json.dumps(short)
    origins[0] = json.dumps(whole)
    arrays = stored_arrays(log)

    def table(rows: slice) -> pyarrow.Table:
        columns = {name: each[rows] for name, each in arrays.items()}
        for name, packed in _OBSERVATIONS.items():
            flat = log.unpack(getattr(log, packed)[rows]).ravel()
            columns[name] = pyarrow.FixedSizeListArray.from_arrays(flat, log.size)
        columns[_ORIGIN_COLUMN] = pyarrow.array(origins[rows], pyarrow.string())
        return pyarrow.table(columns, metadata={_ATTRS: json.dumps({_KEY: whole})})

    with pyarrow.parquet.ParquetWriter(stream, table(slice(1)).schema) as writer:
        for rows in in_chunks(len(log), log.size):
            writer.write_table(table(rows))


def _read_parquet(path: Path) -> Log:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        origin = _origin_in(file)
        columns = origin["columns"]
        _refuse_missing(file.schema_arrow.names)
        if not file.metadata.num_rows:
            raise InputError("it has no steps. Keep at least one.")
        refuse_unless_log_fits(file.metadata.num_rows, columns, _SHORTER)
        parts = []
        length = min(chunk_length(columns["class"].stop), 10_000)
        for batch in file.iter_batches(length, columns=[*ARRAYS, *_OBSERVATIONS]):
            arrays = {name: batch[name].to_numpy(zero_copy_only=False) for name in ARRAYS}
            for name, packed in _OBSERVATIONS.items():
                rows = batch[name].flatten().to_numpy().reshape(len(batch), -1)
                arrays[packed] = _packed(rows, columns)
            parts.append(arrays)
    return joined(parts, origin)


def _origin_in(parquet_file: Any) -> Origin:
    attrs = json.loads((parquet_file.metadata.metadata or {}).get(_ATTRS, "{}"))
    if _KEY in attrs:
        return described(attrs[_KEY])
    descriptions = []
    if _ORIGIN_COLUMN in parquet_file.schema_arrow.names:
        texts = parquet_file.read([_ORIGIN_COLUMN])[_ORIGIN_COLUMN].unique().to_pylist()
        descriptions = [json.loads(text) for text in texts if text]
    if not descriptions:
        raise InputError(
            "its metadata do not describe a log. Give a file that bm-env record wrote. If you "
            f"edit one in pandas, keep the data frame's attrs or its column {_ORIGIN_COLUMN}. To "
            "pool files from release 1.2.0, use bm_env.concatenate_logs."
        )
    return pooled_origin([described(each) for each in descriptions])
