"""Logs as .npz or Parquet files. docs/offline.md describes the format.

The one-hot observations are written in chunks, so that a long scale needs little memory.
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
from bm_env.logs.log import ARRAYS, Log, check_is_log, in_chunks, pack, refuse_unless_it_fits

FORMAT = 1
_OBSERVATIONS = {"observations": "packed", "next_observations": "next_packed"}
_ATTRS = b"PANDAS_ATTRS"  # the part of Parquet's metadata that pandas reads and writes back
_KEY = "bm_env"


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
    return {"format": FORMAT, "discount": log.discount} | texts


def described(about: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Log` that a `description` gives."""
    check_format(about["format"], FORMAT)
    columns = {name: slice(*ends) for name, ends in json.loads(about["columns"]).items()}
    texts = {key: about.get(key, "") for key in ("source", "fingerprint")}
    return {"discount": float(about["discount"]), "columns": columns} | texts


def _refuse_missing(names: Collection[str]) -> None:
    if missing := [name for name in (*ARRAYS, *_OBSERVATIONS) if name not in names]:
        raise InputError(f"it lacks {', '.join(missing)}. Give a log with all of its arrays.")


def _packed(observations: Observations, columns: Mapping[str, slice]) -> Observations:
    part = observations[:, columns["class"]]
    is_one_hot = (part.max(axis=1) == 1).all() and np.count_nonzero(part) == len(part)
    if not (is_one_hot and np.isfinite(observations[:, part.shape[1] :]).all()):
        raise InputError("an observation is not one of the one-hot layout. Record the log again.")
    return pack(observations, part.shape[1])


def _write_npz(log: Log, stream: io.BytesIO) -> None:
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, value in (description(log) | {key: getattr(log, key) for key in ARRAYS}).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, value)
        header = {"descr": "<f4", "fortran_order": False, "shape": (len(log), log.size)}
        for name, packed in _OBSERVATIONS.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                for rows in in_chunks(len(log), log.size):
                    member.write(log.unpack(getattr(log, packed)[rows]).astype("<f4").tobytes())


def _read_npz(path: Path) -> Log:
    with zipfile.ZipFile(path) as archive:
        largest = max(each.file_size for each in archive.infolist())
    refuse_unless_it_fits(largest, "its observations", "Record a shorter log.")
    with np.load(path, allow_pickle=False) as file:
        check_format(file["format"].item(), FORMAT)
        _refuse_missing(file)
        keys = {"format", "discount", "columns", "source", "fingerprint"} & set(file)
        parts = described({key: file[key].item() for key in keys})
        parts |= {name: file[name].astype(kind, casting="safe") for name, kind in ARRAYS.items()}
        for name, packed in _OBSERVATIONS.items():
            parts[packed] = _packed(file[name], parts["columns"])
    return Log(**parts)


def _write_parquet(log: Log, stream: io.BytesIO) -> None:
    import pyarrow
    import pyarrow.parquet

    def table(rows: slice) -> pyarrow.Table:
        columns = {name: getattr(log, name)[rows] for name in ARRAYS}
        for name, packed in _OBSERVATIONS.items():
            flat = log.unpack(getattr(log, packed)[rows]).ravel()
            columns[name] = pyarrow.FixedSizeListArray.from_arrays(flat, log.size)
        return pyarrow.table(columns, metadata={_ATTRS: json.dumps({_KEY: description(log)})})

    with pyarrow.parquet.ParquetWriter(stream, table(slice(1)).schema) as writer:
        for rows in in_chunks(len(log), log.size):
            writer.write_table(table(rows))


def _read_parquet(path: Path) -> Log:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        attrs = json.loads((file.metadata.metadata or {}).get(_ATTRS, "{}"))
        if _KEY not in attrs:
            raise InputError(
                "its metadata do not describe a log. Give a file that bm-env record wrote. If you "
                "edit one in pandas, keep the data frame's attrs."
            )
        parts = described(attrs[_KEY])
        _refuse_missing(file.schema_arrow.names)
        if not file.metadata.num_rows:
            raise InputError("it has no steps. Keep at least one.")
        refuse_unless_it_fits(200 * file.metadata.num_rows, "its steps", "Record a shorter log.")
        chunks: dict[str, list[Any]] = {name: [] for name in (*ARRAYS, *_OBSERVATIONS.values())}
        for batch in file.iter_batches(10_000):
            for name, kind in ARRAYS.items():
                values = batch[name].to_numpy(zero_copy_only=False)
                chunks[name].append(values.astype(kind, casting="safe"))
            for name, packed in _OBSERVATIONS.items():
                rows = batch[name].flatten().to_numpy().reshape(len(batch), -1)
                chunks[packed].append(_packed(rows, parts["columns"]))
    parts |= {name: np.concatenate(each) for name, each in chunks.items()}
    return Log(**parts)
