"""Conversion between records and JSON, where null stands for an infinite or undefined value."""

import dataclasses
import json
import math
import types
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from bm_env.arrays import Floats

Record = TypeVar("Record")
Json = dict[str, Any]

# The metadata of a field that JSON leaves out while it has its default.
OMIT_DEFAULT = {"omit": True}
_ARRAY = typing.get_origin(Floats)  # np.ndarray or an alias of it, depending on NumPy's version


def plain(value: object) -> Any:
    """Convert a value to the plain types that JSON can hold."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("experiments."):
        pairs = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        value = {field.name: each for field, each in pairs if not _omitted(field, each)}
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else repr(value)


def _omitted(field: dataclasses.Field[object], value: object) -> bool:
    if "omit" not in field.metadata:
        return False
    if isinstance(value, float) and isinstance(field.default, float) and math.isnan(field.default):
        return math.isnan(value)
    return value is field.default


def to_json(content: object) -> str:
    return json.dumps(plain(content), allow_nan=False) + "\n"


def from_json(kind: type[Record], content: Json) -> Record:
    """Rebuild a record from the output of `plain`. In a numeric field, null means infinite.

    Keys that the record lacks are left out, and those that `content` lacks take their defaults.
    """
    hints = typing.get_type_hints(kind)
    return kind(**{key: _read(hints[key], value) for key, value in content.items() if key in hints})


def as_stored(record: Record) -> Record:
    """The record as it comes back from a file, so that a resumed sweep shows the same."""
    return from_json(type(record), plain(record))


def _read(hint: Any, value: Any) -> object:
    origin = typing.get_origin(hint)
    parts = typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return None if value is None else _read(parts[0], value)
    if dataclasses.is_dataclass(hint) and isinstance(hint, type):
        return from_json(hint, value)
    if origin is list:
        return [_read(parts[0], each) for each in value]
    if origin is _ARRAY:
        array = np.array(value)
        if array.dtype == object:
            array = np.where(np.isnan(array.astype(float)), np.inf, array).astype(float)
        return array
    return math.inf if hint is float and value is None else value
