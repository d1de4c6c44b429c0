"""The transitions of one logging policy, as plain arrays."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bm_env.arrays import Flags, Floats, Ints, Observations, frozen
from bm_env.display import Column, Displayed, ShownCell, Table
from bm_env.errors import InputError, number
from bm_env.logs.checks import check_arrays, converted
from bm_env.logs.packing import one_hot, packed_columns, refuse_unless_it_fits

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

    A log converts the arrays that it is given, checks them against each other, and is read-only.

    Attributes:
        packed, next_packed: The observations before and after each step, with the class as one
            number in the first column. `observations` and `next_observations` are their one-hot
            form. An episode's last step has its true final observation.
        actions, rewards, losses: The action, the environment's reward, and the loss in money.
        terminated, truncated: Whether the contract ended with this step, and whether the episode
            was only cut off there. Bootstrap from a truncated step, but not from a terminated one.
        probabilities: The probability that the logging policy gave to the action that it took, or
            None if that is not known.
        discount: The discount factor of one step.
        columns: The slice of each part of the one-hot observation.
        source: What was logged, in words.
        fingerprint: A hash of the scenario, by which `train` notices the log of another one.
        definition: The scenario as JSON, for `to_minari`. An offline learner does not get it.
        loss_unit: The observation's unit of losses in money, if it is known.
        accidents: Whether each step has an accident.
        starts: The first step of each episode.
    """

    packed: Observations
    next_packed: Observations
    actions: Ints
    rewards: Floats
    terminated: Flags
    truncated: Flags
    probabilities: Floats | None = None
    losses: Floats
    discount: float
    columns: Mapping[str, slice]
    source: str = ""
    fingerprint: str = ""
    definition: str = ""
    loss_unit: float | None = None

    def __post_init__(self) -> None:
        try:
            count = len(self.actions)
        except TypeError:
            raise InputError("actions is not an array. Give one entry a step.") from None
        if not count:
            raise InputError("The log has no steps. Keep at least one.")
        if not (isinstance(self.columns, Mapping) and {"class", "loss"} <= self.columns.keys()):
            raise InputError("columns has no slices. Give env.unwrapped.observer.columns.")
        arrays = {
            name: converted(name, getattr(self, name), kind, (count,))
            for name, kind in ARRAYS.items()
            if name != "probabilities" or self.probabilities is not None
        }
        if "probabilities" in arrays and np.isnan(arrays["probabilities"]).all():
            del arrays["probabilities"]  # this is how files say that they are not known
        for name in ("packed", "next_packed"):
            shape = count, packed_width(self.columns)
            arrays[name] = converted(name, getattr(self, name), np.float32, shape)
        discount = number("The log's discount", self.discount, 0, 1)
        if discount == 1 and "years_left" not in self.columns:
            raise InputError(
                "The log's discount is 1, with no horizon. Give env.unwrapped.discount."
            )
        vars(self).update({"probabilities": None, "discount": discount} | arrays)
        check_arrays(arrays, self.columns, self.loss_unit)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = frozen(value) if isinstance(value, np.ndarray) else value

    def __len__(self) -> int:
        return len(self.actions)

    @property
    def size(self) -> int:
        """The length of a one-hot observation."""
        return max(each.stop for each in self.columns.values())

    @cached_property
    def observations(self) -> Observations:
        """(steps, size). It is made on first use. On a long scale, `unpack` one batch at a time."""
        return frozen(self.unpack(self.packed))

    @cached_property
    def next_observations(self) -> Observations:
        """As `observations`, after each step."""
        return frozen(self.unpack(self.next_packed))

    def unpack(self, rows: Observations) -> Observations:
        """The one-hot observations of these `rows` of `packed` or `next_packed`."""
        if len(rows) * self.size > _CHUNK:
            fix = "Use log.unpack(log.packed[rows]) for one batch at a time."
            refuse_unless_it_fits(4 * len(rows) * self.size, "The one-hot observations", fix)
        return one_hot(rows, self.columns["class"].stop)

    def entries(self, part: str) -> Observations:
        """(steps, width): one part of the observations. The class is its index, in one column."""
        return self.packed[:, packed_columns(self.columns)[part]]

    @cached_property
    def accidents(self) -> Flags:
        """Whether each step has an accident. In the others the action has no effect."""
        return frozen(self.entries("accident")[:, 0] > 0)

    @cached_property
    def starts(self) -> Ints:
        """The first step of each episode."""
        return frozen(np.append(0, np.flatnonzero((self.terminated | self.truncated)[:-1]) + 1))

    def _tabulated(self) -> Table:
        episode = self.starts.searchsorted(np.arange(len(self)), "right") - 1
        columns: dict[str, Column] = {"episode": episode}
        columns["class index"] = self.entries("class")[:, 0].astype(int)
        return Table("log", self.source, columns | stored_arrays(self))

    def _headline(self) -> dict[str, ShownCell]:
        return {"steps": len(self), "episodes": len(self.starts), "discount": self.discount}


def check_is_log(log: object) -> None:
    if not isinstance(log, Log):
        raise InputError(
            f"log is a {type(log).__name__}. Give a Log, from solvers.record, LogRecorder or "
            "bm_env.read_log."
        )


def stored_arrays(log: Log) -> dict[str, Any]:
    """The `ARRAYS` as files hold them, with NaN for probabilities that are not known."""
    arrays = {name: getattr(log, name) for name in ARRAYS}
    if log.probabilities is None:
        arrays["probabilities"] = np.full(len(log), np.nan)
    return arrays


def packed_width(columns: Mapping[str, slice]) -> int:
    return max(each.stop for each in packed_columns(columns).values())


def refuse_unless_log_fits(steps: int, columns: Mapping[str, slice], fix: str) -> None:
    """Recording and reading share this limit, so whatever was recorded can be read."""
    per_step = 8 * packed_width(columns) + sum(np.dtype(x).itemsize for x in ARRAYS.values())
    # The steps are copied once, as their batches are joined.
    refuse_unless_it_fits(2 * steps * per_step, f"A log of {steps:,} steps", fix)


def chunk_length(size: int) -> int:
    """A number of one-hot observations of this `size` that take little memory."""
    return max(_CHUNK // size, 1)


def in_chunks(count: int, size: int) -> Iterator[slice]:
    length = chunk_length(size)
    return (slice(start, start + length) for start in range(0, count, length))
