"""The inner loops of coupling from the past, compiled with Numba.

The random number for a sample's year is a hash (SplitMix64) of the key, the sample and the year.
So a restart from further back meets the same numbers again, and none has to be stored.

A chain is (starts, targets, bounds): state s moves to the first of its targets whose bound exceeds
the random number. With `shared`, all states use one number a year; otherwise each has its own.
"""

import numpy as np
from numba.extending import register_jitable

from bm_env.arrays import Floats, Ints
from bm_env.compiling import compiled

Chain = tuple[Ints, Ints, Floats]

RUN = 32
_FEW = 16  # once the bounding chains are this close, every state between them is followed
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@register_jitable
def _hash(stream: np.uint64, index: int) -> np.uint64:
    bits = stream + np.uint64(index + 1) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@register_jitable
def _uniform(bits: np.uint64) -> float:
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@register_jitable
def _move(chain: Chain, state: int, number: float) -> int:
    starts, targets, bounds = chain
    at = starts[state]
    while bounds[at] <= number:
        at += np.uint32(1)
    return targets[at]


@register_jitable
def _follow(
    chain: Chain, shared: bool, stream: np.uint64, years: int, paths: Ints, seen: Ints
) -> int:
    """Run `paths` from so many years back to the present, and return how many are left.

    Paths that have met are followed as one. The last entry of `seen` counts the years so far.
    """
    count, stamp = len(paths), seen[-1]
    for year in range(years, 0, -1):
        bits = _hash(stream, year)
        number, kept = _uniform(bits), np.uint64(0)
        stamp += 1
        for path in range(count):
            if not shared:
                number = _uniform(_hash(bits, paths[path]))
            target = _move(chain, paths[path], number)
            paths[kept] = target
            kept += np.uint64(seen[target] != stamp)
            seen[target] = stamp
        count = int(kept)
    seen[-1] = stamp
    return count


@compiled
def forward(
    chain: Chain,
    below: Chain,
    above: Chain,
    shared: bool,
    origins: Ints,
    key: np.uint64,
    first: int,
    most_years: int,
    states: Ints,
    times: Ints,
) -> bool:
    """Propp and Wilson: run `origins` to the present from 1, 2, 4, ... years back until they agree.

    With many origins, two shortcuts give the same answer. First, if the first and last paths have
    not met, then not all paths have. Second, the bounding chains `below` and `above` enclose all
    paths, and replace them until few states lie between the two (Huber, 2004). They are empty if
    there are no bounding chains. Returns False if a sample needs more than `most_years`.
    """
    paths, size = np.empty(len(origins), np.uint32), len(origins)
    seen = np.zeros(len(chain[0]), np.int64)
    for sample in range(len(states)):
        stream, years = _hash(key, first + sample), 1
        while True:
            count = 1
            if size > 4 * _FEW:
                paths[0], paths[1] = origins[0], origins[-1]
                count = _follow(chain, shared, stream, years, paths[:2], seen)
            if count == 1:
                low, high, year = 0, size - 1, years
                while len(below[0]) and year and high - low >= _FEW:
                    number = _uniform(_hash(stream, year))
                    low, high, year = (
                        _move(below, low, number),
                        _move(above, high, number),
                        year - 1,
                    )
                between = paths[: high + 1 - low]
                between[:] = origins[low : high + 1]
                count = _follow(chain, shared, stream, year, between, seen)
                if count > 1 and year < years:  # the bounds may hold states that no path is in
                    paths[:] = origins
                    count = _follow(chain, shared, stream, years, paths, seen)
            if count == 1:
                break
            if years >= most_years:
                return False
            years = min(2 * years, most_years)
        states[sample], times[sample] = paths[0], years
    return True


@compiled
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


@compiled
def dual(
    chain: Chain,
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
                earlier[state] = heir[_move(chain, state, number)]
                agreed &= earlier[state] == earlier[0]
            heir, earlier = earlier, heir
        states[sample], times[sample] = heir[0], year
    return True
