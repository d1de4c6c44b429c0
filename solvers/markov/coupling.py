"""Prepares a chain for coupling from the past, and checks that its paths can coalesce."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.errors import InputError
from bm_env.terms.scale import Scale
from solvers.markov.random_maps import COMPILED_WITH_CALLERS, UpdateRule, update_rule
from solvers.markov.stationary import closed_sets, period

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# draw(key, first, max_years, states, times) fills `states` and `times`, and returns whether every
# draw coalesced within `max_years`.
Draw = Callable[[np.uint64, int, int, Ints, Ints], bool]
_RuleRow = list[tuple[float, int]]  # each transition's bound and target

_MAX_ROW_LENGTH = 200


@dataclass(frozen=True)
class Coupling:
    """A grand coupling, which moves the paths from all classes together.

    Its states are the classes in order of rising premium.
    """

    order: Ints  # the class index of each state
    all_states: Ints
    rule: UpdateRule
    is_monotone: bool  # whether paths never cross
    shared: bool  # whether all states use one random number a year
    bounding_chains: tuple[UpdateRule, UpdateRule]  # below and above all paths, or empty

    @classmethod
    def of(cls, matrix: "csr_array", scale: Scale) -> "Coupling":
        _check_ergodic(matrix, scale)
        order = np.argsort(scale.levels, kind="stable")
        rule = update_rule(matrix[order][:, order])
        is_monotone = _is_monotone(*rule)
        chains = _bounding_chains(*rule) if len(scale) > 64 and not is_monotone else None
        states = np.arange(len(scale), dtype=np.uint32)
        return cls(order, states, rule, is_monotone, True, chains or _no_bounds(rule))

    def independent(self) -> "Coupling":
        """The coupling in which each state has a random number of its own."""
        return replace(self, shared=False, bounding_chains=_no_bounds(self.rule))


@cache
def with_numba(loop: Callable[..., bool], *calls: Callable[..., object]) -> Callable[..., bool]:
    """Compile a sampler's loop, which uses the random maps and any other functions it `calls`."""
    from bm_env.compiling import compiled  # Numba is slow to import

    return compiled(loop, *calls, *COMPILED_WITH_CALLERS)


def _no_bounds(rule: UpdateRule) -> tuple[UpdateRule, UpdateRule]:
    starts, targets, cumulative = rule
    return ((starts[:0], targets[:0], cumulative[:0]),) * 2


def _check_ergodic(matrix: "csr_array", scale: Scale) -> None:
    sets = closed_sets(matrix)
    if len(sets) > 1:
        first, second = (scale.classes[states[0]] for states in sets[:2])
        raise InputError(
            f"Drivers in classes {first!r} and {second!r} never meet, so there are several "
            "stationary distributions and no single one to sample. Use chain for the "
            "distribution from the entry class."
        )
    if (length := period(matrix, sets[0])) > 1:
        raise InputError(
            f"The chain is periodic, with a cycle of {length} years, so its paths never come "
            "together. Use chain for the exact stationary distribution."
        )


def _is_monotone(starts: Ints, targets: Ints, cumulative: Floats) -> bool:
    """Whether, for every random number, no class moves below where the class before it moves."""
    size = len(starts) - 1
    row = np.repeat(np.arange(size, dtype=np.int64), np.diff(starts))  # `keys` outgrow 32 bits
    later = row > 0
    # The probability of "this target or lower" must be no higher than in the class before.
    keys = row * size + targets
    before = np.searchsorted(keys, keys[later] - size, "right") - 1
    allowed = np.where((before >= 0) & (row[before] == row[later] - 1), cumulative[before], 0)
    return bool(np.all(np.minimum(cumulative[later], 1) <= allowed))


def _bounding_chains(
    starts: Ints, targets: Ints, cumulative: Floats
) -> tuple[UpdateRule, UpdateRule] | None:
    """Two monotone chains that enclose every path (Huber, 2004), unless their rows grow long.

    The lower one moves to the lowest target of any state from its own upwards. The upper one moves
    to the highest target of any state from its own downwards.
    """
    rows = [
        list(zip(cumulative[start:end].tolist(), targets[start:end].tolist(), strict=True))
        for start, end in itertools.pairwise(starts.tolist())
    ]
    chains = []
    for pick, direction in ((min, -1), (max, 1)):
        merged = [rows[::direction][0]]
        for row in rows[::direction][1:]:
            merged.append(_merged(merged[-1], row, pick))
            if len(merged[-1]) > _MAX_ROW_LENGTH:
                return None
        ends, reached = np.concatenate(merged[::direction]).T
        first = np.cumsum([0, *map(len, merged[::direction])])
        chains.append((first.astype(np.uint32), reached.astype(np.uint32), ends.copy()))
    return chains[0], chains[1]


def _merged(first: _RuleRow, second: _RuleRow, pick: Callable[[int, int], int]) -> _RuleRow:
    """Merge two rows: each random number leads to the `pick` (min or max) of their targets."""
    ends: dict[int, float] = {}  # by target
    left = 0
    right = 0
    while left < len(first) and right < len(second):
        one_end, one = first[left]
        other_end, other = second[right]
        ends[pick(one, other)] = end = min(one_end, other_end)
        left, right = left + (one_end == end), right + (other_end == end)
    return [(end, target) for target, end in ends.items()]
