"""A shortcut for speed: `cftp.propp_wilson` for up to 64 states that share a random number.

The occupied states are the bits of one integer, so applying a map to all paths costs eight lookups.
"""

from functools import partial

import numpy as np

from bm_env.arrays import Floats, Ints
from solvers.markov.coupling import Draw, with_numba
from solvers.markov.random_maps import UpdateRule, random_bits, uniform

MAX_STATES = 64
_MAX_RUN = 32  # the longest run of years that one map covers


def propp_wilson_for(rule: UpdateRule) -> Draw:
    return partial(with_numba(_propp_wilson), *_tables(*rule))


def _propp_wilson(
    breaks: Floats,
    images: Ints,
    all_states: np.uint64,
    key: np.uint64,
    first: int,
    max_years: int,
    states: Ints,
    times: Ints,
) -> bool:
    """Run CFTP on bit sets. `breaks`, `images` and `all_states` come from `_tables`."""
    one = np.uint64(1)
    maps = np.empty(min(max_years, 1 << 12), np.uint32)
    for sample in range(len(states)):
        stream = random_bits(key, first + sample)
        years = 1
        years_drawn = 0
        count = 0
        while True:
            if years > len(maps):
                maps = np.concatenate((maps, np.empty(years, np.uint32)))
            for year in range(years_drawn, years):
                number = uniform(random_bits(stream, year + 1))
                if number >= breaks[0]:
                    maps[count] = _MAX_RUN - 1 + np.searchsorted(breaks, number, "right")
                elif count and maps[count - 1] < _MAX_RUN - 1:
                    # Consecutive years in the lowest range merge into one map.
                    maps[count - 1] += 1
                    continue
                else:
                    maps[count] = 0
                count += 1
            occupied = all_states
            years_drawn = years
            for map_index in maps[:count][::-1]:
                image = np.uint64(0)
                for byte_index in range(8):
                    image |= images[
                        map_index, byte_index, np.uint8(occupied >> np.uint64(8 * byte_index))
                    ]
                occupied = image
            if not occupied & (occupied - one):
                break
            if years >= max_years:
                return False
            years = min(2 * years, max_years)
        states[sample] = np.log2(occupied) + 0.5  # the one set bit; 0.5 guards the truncation
        times[sample] = years
    return True


def _tables(starts: Ints, targets: Ints, cumulative: Floats) -> tuple[Floats, Ints, np.uint64]:
    """The breaks between ranges of random numbers, each map's images, and the set of all states.

    The numbers of one range give the same map. images[map, byte_index, byte] is the set to which
    the states in that byte go. The first `_MAX_RUN` maps are 1, 2, ... years in the lowest range,
    where most years fall. The other ranges follow.
    """
    size = len(starts) - 1
    breaks = np.unique(cumulative)
    lowest = np.append(0, breaks[:-1])
    rows = map(slice, starts[:-1], starts[1:])
    by_range = np.transpose(
        [targets[row][cumulative[row].searchsorted(lowest, "right")] for row in rows]
    )
    runs = [by_range[0]]
    while len(runs) < _MAX_RUN:
        runs.append(by_range[0][runs[-1]])
    maps = np.concatenate([runs, by_range[1:]]).astype(np.uint64)
    bits = np.pad(np.uint64(1) << maps, ((0, 0), (0, 64 - size)))
    images = np.zeros((len(maps), 8, 256), dtype=np.uint64)
    for bit in range(8):
        images[..., 1 << bit : 2 << bit] = images[..., : 1 << bit] | bits[:, bit::8, None]
    return breaks, images, np.uint64((1 << size) - 1)
