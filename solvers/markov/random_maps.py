"""A Markov chain as a random map for each past year, which sends every class to next year's.

The random number of a sample's year is a hash (SplitMix64) of a key, the sample and the year. So a
run that starts further back meets the same maps again, as coupling from the past requires, and none
has to be stored. The callers compile these functions with Numba.
"""

from typing import TYPE_CHECKING

import numpy as np

from bm_env.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A transition matrix by rows, as (starts, targets, cumulative). The entries of row s begin at
# starts[s]. Each entry has a target state and the cumulative probability up to it.
UpdateRule = tuple[Ints, Ints, Floats]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def update_rule(matrix: "csr_array") -> UpdateRule:
    matrix.sort_indices()
    lengths = np.diff(matrix.indptr)
    cumulative = matrix.data.copy()
    for offset in range(1, lengths.max()):
        at = matrix.indptr[:-1][lengths > offset] + offset
        cumulative[at] += cumulative[at - 1]
    cumulative[matrix.indptr[1:] - 1] = 2  # rounding must not let a number pass the last target
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), cumulative


def update(rule: UpdateRule, state: int, number: float) -> int:
    """The update function: next year's state, given a uniform random number."""
    starts, targets, cumulative = rule
    at = starts[state]
    while cumulative[at] <= number:
        at += np.uint32(1)
    return targets[at]


def random_bits(stream: np.uint64, index: int) -> np.uint64:
    """The entry at `index` of a stream of random numbers. It also serves as a stream itself."""
    bits = stream + np.uint64(index + 1) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def uniform(bits: np.uint64) -> float:
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


def run_to_present(
    rule: UpdateRule, shared: bool, stream: np.uint64, years: int, paths: Ints, seen: Ints
) -> int:
    """Move the `paths` from `years` years ago to the present, and return how many are distinct.

    With `shared`, all states use one random number a year. Otherwise each has its own. Paths that
    have met are followed as one, at the front of `paths`. `seen` is working space. It holds the
    last step in which a path was in each state, and its final entry counts the steps so far.
    """
    count = len(paths)
    step = seen[-1]
    for year in range(years, 0, -1):
        bits = random_bits(stream, year)
        number = uniform(bits)
        kept = np.uint64(0)
        step += 1
        for path in range(count):
            if not shared:
                number = uniform(random_bits(bits, paths[path]))
            target = update(rule, paths[path], number)
            paths[kept] = target
            kept += np.uint64(seen[target] != step)
            seen[target] = step
        count = int(kept)
    seen[-1] = step
    return count


COMPILED_WITH_CALLERS = update, random_bits, uniform, run_to_present
