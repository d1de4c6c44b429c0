"""A range of drivers, from which each episode draws one: a contextual MDP."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.errors import InputError, number, refuse_unknown, shown
from bm_env.native import native_throughout

# What a context may vary, with the lowest and highest values allowed.
TRAITS = {"frequency": (1e-12, limits.FREQUENCY), "loss_factor": (1e-9, 1e9)}


@dataclass(frozen=True)
class Range:
    """A log-uniform range from `low` to `high`."""

    low: float
    high: float

    def at(self, share: ArrayLike) -> Floats:
        return self.low * (self.high / self.low) ** np.asarray(share, dtype=float)

    def share(self, value: ArrayLike) -> Floats:
        """The inverse of `at`. It extrapolates, and is a plain log ratio if `low` is `high`."""
        return np.log(np.asarray(value, dtype=float) / self.low) / self._width

    def value(self, share: ArrayLike) -> Floats:
        """The inverse of `share`."""
        return self.low * np.exp(self._width * np.asarray(share, dtype=float))

    @property
    def _width(self) -> float:
        return math.log(self.high / self.low) or 1.0


@dataclass(frozen=True, kw_only=True)
class Context:
    """The ranges of a contextual MDP.

    Each episode draws a driver from these ranges, log-uniformly and independently.

    Attributes:
        frequency: [low, high] accidents a year, in place of the scenario's own frequency.
        loss_factor: [low, high], a factor on all the scenario's losses.
    """

    frequency: Sequence[float] | None = None
    loss_factor: Sequence[float] | None = None

    def __post_init__(self) -> None:
        for name, (lowest, highest) in TRAITS.items():
            given = getattr(self, name)
            if given is None:
                continue
            given = native_throughout(given)
            if not isinstance(given, list | tuple) or len(given) != 2:
                raise InputError(f"context: {name} is {shown(given)}. Give [low, high].")
            low, high = (float(number(f"context: {name}", each, lowest, highest)) for each in given)
            if low > high:
                raise InputError(f"context: {name} is {shown(given)}. Give the lower end first.")
            object.__setattr__(self, name, (low, high))
        if not self.ranges:
            raise InputError("context is empty. Give frequency or loss_factor as [low, high].")

    @property
    def ranges(self) -> dict[str, Range]:
        """The ranges that are given, in the order in which the observation shows them."""
        given = {name: getattr(self, name) for name in TRAITS}
        return {name: Range(*ends) for name, ends in given.items() if ends is not None}

    def without(self, names: Sequence[str]) -> "Context | None":
        left = {name: getattr(self, name) for name in self.ranges if name not in names}
        return Context(**left) if left else None


def as_context(given: object) -> Context | None:
    if given is None or isinstance(given, Context):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"context is {shown(given)}. Give a bm_env.Context, or its keys.")
    refuse_unknown(given, TRAITS, "context has no key")
    return Context(**given)
