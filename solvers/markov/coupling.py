"""The inner loops of coupling from the past, compiled with Numba.

The random number for a sample's year is a hash (SplitMix64) of the key, the sample and the year.
So a restart from further back meets the same numbers again, and none has to be stored.

A chain is (starts, targets, bounds): state s moves to the first of its targets whose bound exceeds
the random number. With `shared`, all states use one number a year; otherwise each has its own.
"""

import contextlib
from typing import Any

import numba
import numpy as np

from bm_env.arrays import Floats, Ints

RUN = 32
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _compiled(function: Any) -> Any:
    """The cache only saves time, so a disk that cannot take it is no reason to fail."""
    try:
        compiled = numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:  # nowhere to keep the compiled code
        return numba.njit(nogil=True)(function)
    if cache := getattr(compiled, "_cache", None):
        save = cache.save_overload

        def save_if_there_is_room(*arguments: Any) -> None:
            with contextlib.suppress(OSError):
                save(*arguments)

        cache.save_overload = save_if_there_is_room
    return compiled


@_compiled
def _hash(stream: np.uint64, index: int) -> np.uint64:
    bits = stream + np.uint64(index + 1) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@_compiled
def _uniform(bits: np.uint64) -> float:
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@_compiled
def forward(
    starts: Ints,
    targets: Ints,
    bounds: Floats,
    shared: bool,
    origins: Ints,
    key: np.uint64,
    first: int,
    most_years: int,
    states: Ints,
    times: Ints,
) -> bool:
    """Propp and Wilson: run `origins` to the present from 1, 2, 4, ... years back until they agree.

    Paths that have met are followed as one. Returns False if a sample needs over `most_years`.
    """
    paths = np.empty(len(origins), np.uint32)
    seen = np.zeros(len(starts), np.int64)
    stamp = 0
    for sample in range(len(states)):
        stream, years = _hash(key, first + sample), 1
        while True:
            paths[:] = origins
            count = len(origins)
            for year in range(years, 0, -1):
                bits = _hash(stream, year)
                number, kept = _uniform(bits), np.uint64(0)
                stamp += 1
                for path in range(count):
                    if not shared:
                        number = _uniform(_hash(bits, paths[path]))
                    at = starts[paths[path]]
                    while bounds[at] <= number:
                        at += np.uint32(1)
                    target = targets[at]
                    paths[kept] = target
                    kept += np.uint64(seen[target] != stamp)
                    seen[target] = stamp
                count = int(kept)
            if count == 1:
                break
            if years >= most_years:
                return False
            years = min(2 * years, most_years)
        states[sample], times[sample] = paths[0], years
    return True


@_compiled
def forward_on_bits(
    breaks: Floats,
    images: Ints,
    everyone: np.uint64,
    key: np.uint64,
    first: int,
    most_years: int,
    states: Ints,
    times: Ints,
) -> bool:
    """`forward` for up to 64 states that share their number, with the occupied ones as bits.

    `breaks` cuts the numbers into ranges that move the states alike. images[move, place, byte] is
    where the states in that byte go, so a move costs eight lookups. The first `RUN` moves are 1, 2,
    ... years in the lowest range, where most years fall; the other ranges follow.
    """
    one = np.uint64(1)
    moves = np.empty(min(most_years, 1 << 12), np.uint32)
    for sample in range(len(states)):
        stream, years, known, count = _hash(key, first + sample), 1, 0, 0
        while True:
            if years > len(moves):
                moves = np.concatenate((moves, np.empty(years, np.uint32)))
            for year in range(known, years):
                number = _uniform(_hash(stream, year + 1))
                if number >= breaks[0]:
                    moves[count] = RUN - 1 + np.searchsorted(breaks, number, "right")
                elif count and moves[count - 1] < RUN - 1:
                    moves[count - 1] += 1
                    continue
                else:
                    moves[count] = 0
                count += 1
            occupied, known = everyone, years
            for move in moves[:count][::-1]:
                moved = np.uint64(0)
                for place in range(8):
                    moved |= images[move, place, np.uint8(occupied >> np.uint64(8 * place))]
                occupied = moved
            if not occupied & (occupied - one):
                break
            if years >= most_years:
                return False
            years = min(2 * years, most_years)
        states[sample], times[sample] = np.log2(occupied) + 0.5, years
    return True


@_compiled
def dual(
    starts: Ints,
    targets: Ints,
    bounds: Floats,
    shared: bool,
    origins: Ints,
    key: np.uint64,
    first: int,
    most_years: int,
    states: Ints,
    times: Ints,
) -> bool:
    """Go back a year at a time, noting whose ancestor each state is, until one has them all."""
    heir, earlier = origins.copy(), origins.copy()
    for sample in range(len(states)):
        stream, year, agreed = _hash(key, first + sample), 0, False
        heir[:] = origins
        while not agreed:
            year += 1
            if year > most_years:
                return False
            bits = _hash(stream, year)
            number, agreed = _uniform(bits), True
            for state in range(len(heir)):
                if not shared:
                    number = _uniform(_hash(bits, state))
                at = starts[state]
                while bounds[at] <= number:
                    at += np.uint32(1)
                earlier[state] = heir[targets[at]]
                agreed &= earlier[state] == earlier[0]
            heir, earlier = earlier, heir
        states[sample], times[sample] = heir[0], year
    return True
