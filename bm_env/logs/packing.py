"""Packed observations, in which the class is one number, and the memory that logs take."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bm_env.arrays import Observations
from bm_env.errors import InputError


def packed_columns(columns: Mapping[str, slice]) -> dict[str, slice]:
    """Where each part lies in a packed observation, given where it lies in a one-hot one."""
    shift = columns["class"].stop - 1
    shifted = {name: slice(each.start - shift, each.stop - shift) for name, each in columns.items()}
    return shifted | {"class": slice(0, 1)}


def one_hot(packed: Observations, classes: int) -> Observations:
    rows = np.zeros((len(packed), classes + packed.shape[1] - 1), dtype=np.float32)
    rows[np.arange(len(packed)), packed[:, 0].astype(int)] = 1
    rows[:, classes:] = packed[:, 1:]
    return rows


def pack(observations: Observations, classes: int) -> Observations:
    index = observations[:, :classes].argmax(axis=1)
    return np.column_stack([index, observations[:, classes:]]).astype(np.float32)


def refuse_unless_it_fits(needed: int, what: str, fix: str) -> None:
    available = _total_memory() // 2
    if needed > available:
        raise InputError(
            f"{what} would take {needed / 1e9:,.1f} GB, and half of this machine's memory is "
            f"{available / 1e9:,.1f} GB. {fix}"
        )


def _total_memory() -> int:
    """The machine's memory in bytes, within a container's limit. If it is unknown, 16 GB."""
    found = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        found.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(found, default=16 * 10**9)
