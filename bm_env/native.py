"""NumPy's and pandas' forms of an argument, as the plain Python values that they stand for."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def native(value: Any) -> Any:
    """A NumPy scalar, or an array without dimensions, as a Python value. Others are unchanged."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 and value is not np.ma.masked:
        return value.item()
    return value


def native_list(values: Any) -> list[Any]:
    """The entries of a list, an array or a column. One value alone is a list of one."""
    values = native(values)
    is_one = isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable)
    return [values] if is_one else list(map(native, values))


def native_throughout(value: Any) -> Any:
    """`native` within dictionaries, lists and tuples too. Arrays and columns become lists."""
    if type(value) is dict:
        return {native(key): native_throughout(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(native_throughout, value))
    is_array = isinstance(value, np.ndarray) or (hasattr(value, "iloc") and value.ndim == 1)
    return value.tolist() if is_array else native(value)


def make_fields_native(record: Any) -> None:
    """Apply `native` to each field of a frozen dataclass, from its `__post_init__`.

    The fields are later compared, shown and saved, which needs plain values.
    """
    for field in dataclasses.fields(record):
        object.__setattr__(record, field.name, native(getattr(record, field.name)))
