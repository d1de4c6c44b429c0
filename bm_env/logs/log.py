"""The transitions of one logging policy, as plain arrays."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.display import Column, Displayed, ShownCell, Table
from bm_env.errors import InputError
from bm_env.scenario.scenario import Scenario

# The arrays with one entry for each step, and their types.
ARRAYS: dict[str, type] = {
    "actions": np.int64,
    "rewards": np.float64,
    "terminated": np.bool_,
    "truncated": np.bool_,
    "probabilities": np.float64,
    "losses": np.float64,
}
_CHUNK = 1 << 22  # entries of one-hot observations that are made at a time


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Log(Displayed):
    """Logged steps. Episodes start in the entry class, and lie one after another in every array.

    Attributes:
        packed, next_packed: The observations before and after each step, with the class as one
            number in the first column. `observations` and `next_observations` are their one-hot
            form. An episode's last step has its true final observation.
        actions, rewards, losses: The action, the environment's reward, and the loss in money.
        terminated, truncated: Whether the contract ended with this step, and whether the episode
            was only cut off there. Bootstrap from a truncated step, but not from a terminated one.
        probabilities: The probability that the logging policy gave to the action that it took.
        discount: The discount factor of one step.
        columns: The slice of each part of the one-hot observation.
        source: What was logged, in words.
        fingerprint: A hash of the scenario, by which `train` notices the log of another one.
        accidents: Whether each step has an accident.
        starts: The first step of each episode.
    """

    packed: Observations
    next_packed: Observations
    actions: Ints
    rewards: Floats
    terminated: Flags
    truncated: Flags
    probabilities: Floats
    losses: Floats
    discount: float
    columns: Mapping[str, slice]
    source: str = ""
    fingerprint: str = ""

    def __post_init__(self) -> None:
        count = len(self.actions)
        width = self.size - self.columns["class"].stop + 1
        shapes = dict.fromkeys(ARRAYS, (count,)) | dict.fromkeys(
            ("packed", "next_packed"), (count, width)
        )
        for name, shape in shapes.items():
            if np.shape(getattr(self, name)) != shape:
                found = np.shape(getattr(self, name))
                raise InputError(f"{name} has the shape {found}. Give the log's shape, {shape}.")
        if fault := self._fault_of_values() or self._fault_of_episodes():
            raise InputError(fault)

    def _fault_of_values(self) -> str | None:
        if not len(self):
            return "The log has no steps. Keep at least one."
        if ((self.actions != 0) & (self.actions != 1)).any():
            return "The log has an action other than 0 and 1. Give 0 to hold and 1 to report."
        if not np.isfinite(self.rewards).all():
            return "The log has a reward that is not finite. Record it again."
        if not ((self.probabilities > 0) & (self.probabilities <= 1)).all():
            return "The log has an impossible probability. Give values above 0 and at most 1."
        if not 0 <= self.discount <= 1:
            return f"The log's discount is {self.discount:g}. Give a value from 0 to 1."
        return None

    def _fault_of_episodes(self) -> str | None:
        """Find dropped or reordered steps, which would spoil returns and importance weights."""
        ended = self.terminated | self.truncated
        fix = "Keep or drop whole episodes, and leave their steps in order."
        breaks = ~ended[:-1] & (self.next_packed[:-1] != self.packed[1:]).any(axis=1)
        if breaks.any():
            return f"The log's step {breaks.argmax() + 1:,} does not follow the one before. {fix}"
        if np.ptp(self.entries("class")[self.starts]):
            return f"The log's episodes do not all start in the same class. {fix}"
        if not ended[-1]:
            return "The log ends within an episode. Set truncated to true in its last step."
        return None

    def __len__(self) -> int:
        return len(self.actions)

    @property
    def size(self) -> int:
        """The length of a one-hot observation."""
        return max(each.stop for each in self.columns.values())

    @cached_property
    def observations(self) -> Observations:
        """(steps, size). It is made on first use. On a long scale, `unpack` one batch at a time."""
        return self.unpack(self.packed)

    @cached_property
    def next_observations(self) -> Observations:
        """As `observations`, after each step."""
        return self.unpack(self.next_packed)

    def unpack(self, rows: Observations) -> Observations:
        """The one-hot observations of these `rows` of `packed` or `next_packed`."""
        if len(rows) * self.size > _CHUNK:
            fix = "Use log.unpack(log.packed[rows]) for one batch at a time."
            refuse_unless_it_fits(4 * len(rows) * self.size, "The one-hot observations", fix)
        return one_hot(rows, self.columns["class"].stop)

    def entries(self, part: str) -> Observations:
        """(steps, width): one part of the observations. The class is its index, in one column."""
        return self.packed[:, packed_columns(self.columns)[part]]

    @property
    def accidents(self) -> Flags:
        """Whether each step has an accident. In the others the action has no effect."""
        return self.entries("accident")[:, 0] > 0

    @cached_property
    def starts(self) -> Ints:
        """The first step of each episode."""
        return np.append(0, np.flatnonzero((self.terminated | self.truncated)[:-1]) + 1)

    def _tabulated(self) -> Table:
        episode = self.starts.searchsorted(np.arange(len(self)), "right") - 1
        columns: dict[str, Column] = {"episode": episode}
        columns["class index"] = self.entries("class")[:, 0].astype(int)
        return Table("log", self.source, columns | {name: getattr(self, name) for name in ARRAYS})

    def _headline(self) -> dict[str, ShownCell]:
        return {"steps": len(self), "episodes": len(self.starts), "discount": self.discount}


def check_is_log(log: object) -> None:
    if not isinstance(log, Log):
        raise InputError(
            f"log is a {type(log).__name__}. Give a Log, from solvers.record or bm_env.read_log."
        )


def fingerprint(scenario: Scenario) -> str:
    tables = {key: x for key, x in scenario.to_dict().items() if key not in ("format", "name")}
    as_floats = json.loads(json.dumps(tables), parse_int=float)  # 20 and 20.0 mean the same
    return hashlib.sha256(json.dumps(as_floats, sort_keys=True).encode()).hexdigest()[:16]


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


def in_chunks(count: int, size: int) -> Iterator[slice]:
    """Ranges of rows whose one-hot observations of this `size` take little memory."""
    length = max(_CHUNK // size, 1)
    return (slice(start, start + length) for start in range(0, count, length))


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
