"""Numbers the states that a log shows, for learners and estimators that keep a table."""

import weakref
from dataclasses import dataclass

import numpy as np

from bm_env import Log
from bm_env.arrays import Ints, Observations
from bm_env.logs.packing import packed_columns


@dataclass(frozen=True)
class States:
    """The states of a log's steps. A state is an observation without its accident."""

    before: Ints  # by step
    after: Ints
    kind: Ints  # of each step's accident, or -1
    packed: Observations  # by state


_CACHE: "weakref.WeakKeyDictionary[Log, States]" = weakref.WeakKeyDictionary()


def states_in(log: Log) -> States:
    if log not in _CACHE:
        _CACHE[log] = _numbered(log)
    return _CACHE[log]


def _numbered(log: Log) -> States:
    kind = log.entries("kind").argmax(axis=1) if "kind" in log.columns else 0
    rows = np.concatenate([log.packed, log.next_packed])
    of_state = np.ones(rows.shape[1], dtype=bool)
    for part, columns in packed_columns(log.columns).items():
        of_state[columns] = part not in ("accident", "loss", "kind")
    rows[:, ~of_state] = 0
    numbers = np.zeros(len(rows), dtype=int)
    for column in rows[:, of_state].T:
        numbers = _ranks(numbers * len(rows) + _ranks(column))
    packed = np.zeros((numbers.max() + 1, rows.shape[1]), dtype=np.float32)
    packed[numbers] = rows
    return States(
        numbers[: len(log)], numbers[len(log) :], np.where(log.accidents, kind, -1), packed
    )


def _ranks(values: Observations | Ints) -> Ints:
    return np.unique(values).searchsorted(values)
