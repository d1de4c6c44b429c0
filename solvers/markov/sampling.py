"""Exact samples of a stationary distribution, by coupling from the past (CFTP).

Start a path from every class at some year in the past, with the same random numbers. If all paths
have coalesced by today, their common class has exactly the stationary distribution (Propp and
Wilson, 1996). Dropping a run would bias the samples, so a chain that is too slow raises an error.
"""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bm_env import limits
from bm_env.arrays import Floats, Ints
from bm_env.display import Cell, Displayed, Table
from bm_env.errors import InputError, choice, number, whole
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.terms.scale import Scale, by_class
from solvers.core.drivers import Drivers
from solvers.core.errors import ConvergenceError
from solvers.grader.policies import Gradable, layout_for
from solvers.markov.chains import chain
from solvers.markov.stationary import closed_sets, period

if TYPE_CHECKING:
    from scipy.sparse import csr_array

METHODS = ("cftp", "dual")
Progress = Callable[[int], object]
Row = list[tuple[float, int]]  # of a chain: each transition's bound and target

_MOST_WORK = 1 << 31  # classes times years, for one sample
_LONGEST_ROW = 200


@dataclass(frozen=True, eq=False, repr=False)
class Samples(Displayed):
    """Independent draws from the stationary distribution.

    Attributes:
        states: The class index of each draw.
        counts: The number of draws in each class.
        coalescence_times: For each draw, how many years back the paths from all classes had to
            start in order to meet. "dual" finds the smallest such number. "cftp" doubles it at each
            attempt, so it gives the next power of two.
        scale: The scale whose classes were drawn.
    """

    states: Ints
    counts: Ints
    coalescence_times: Ints

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The exact Clopper-Pearson interval for each class's probability, at this `level`."""
        return share_intervals(self.counts, number("level", level, 0, 1))

    scale: Scale | None = None

    def _tabulated(self) -> Table:
        estimate, (low, high) = self.counts / len(self.states), self.interval()
        columns = {} if self.scale is None else by_class(self.scale)
        columns |= {"count": self.counts, "estimate": estimate, "95% from": low, "95% to": high}
        return Table("samples", "", columns, estimate)

    def _headline(self) -> dict[str, Cell]:
        return {"draws": len(self.states), "classes": len(self.counts)}


def share_intervals(hits: Ints, level: float) -> tuple[Floats, Floats]:
    tail, misses = (1 - level) / 2, hits.sum() - hits
    low = special.betaincinv(np.maximum(hits, 1), misses + 1, tail)
    high = special.betaincinv(hits + 1, np.maximum(misses, 1), 1 - tail)
    return np.where(hits > 0, low, 0.0), np.where(misses > 0, high, 1.0)


def sample(
    scenario: ScenarioLike,
    policy: Gradable = "optimal",
    n: int = 10_000,
    *,
    method: str = "cftp",
    seed: int | None = None,
    max_years: int = 1 << 20,
    observation: str | None = None,
    deterministic: bool = True,
    progress: Progress | None = None,
) -> Samples:
    """Draw `n` exact samples from the stationary distribution of a `scenario`.

    In a portfolio, each draw first picks a driver at random.

    Args:
        policy, observation, deterministic: As in `grade`.
        method: "cftp" (coupling from the past) or "dual".
        seed: The same seed gives the same draws.
        max_years: A draw that needs to look further back raises `ConvergenceError`.
        progress: Called with the number of new draws.
    """
    observation = layout_for(policy, scenario, observation)
    scenario = load_one_driver(scenario)
    n = whole("the number of samples", n, 1, limits.SAMPLES)
    choice("method", method, METHODS)
    max_years = whole("max_years", max_years, 1, 1 << 40)
    if scenario.driver.horizon:
        raise InputError(
            "A contract with a horizon has no stationary distribution to sample. "
            "Leave the horizon out, or use chain for the distribution year by year."
        )
    rng = np.random.default_rng(None if seed is None else whole("seed", seed, 0))
    drivers = Drivers.of_portfolio(scenario)
    shares = rng.multinomial(n, drivers.weight)
    states, times = np.empty(n, dtype=np.int32), np.empty(n, dtype=np.int32)
    for row, (share, end) in enumerate(zip(shares, np.cumsum(shares), strict=True)):
        if share:
            moves = chain(
                drivers.scenario_of(row),
                policy if drivers.type_of(row).rational else "always",
                observation=observation,
                deterministic=deterministic,
            )
            coupled = Coupled(moves.sparse_matrix, scenario.scale, max_years, rng)
            coupled.draw(method, states[end - share : end], times[end - share : end], progress)
    if len(drivers) > 1:
        order = rng.permutation(n)
        states, times = states[order], times[order]
    return Samples(
        states, np.bincount(states, minlength=len(scenario.scale)), times, scenario.scale
    )


class Coupled:
    """A chain with its classes in the order of their premiums, ready to run from the past."""

    def __init__(
        self, matrix: "csr_array", scale: Scale, max_years: int, rng: np.random.Generator
    ) -> None:
        _check_ergodic(matrix, scale)
        size = len(scale)
        self.order = np.argsort(scale.levels, kind="stable")
        moves = matrix[self.order][:, self.order]
        moves.sort_indices()
        lengths = np.diff(moves.indptr)
        bounds = moves.data.copy()
        for offset in range(1, lengths.max()):
            at = moves.indptr[:-1][lengths > offset] + offset
            bounds[at] += bounds[at - 1]
        bounds[moves.indptr[1:] - 1] = 2  # rounding must not let a number pass the last target
        self.chain = moves.indptr.astype(np.uint32), moves.indices.astype(np.uint32), bounds
        self.most_years = min(max_years, max(_MOST_WORK // size, 4 * size))
        self.everyone = np.arange(size, dtype=np.uint32)
        self.monotone = _is_monotone(*self.chain)
        self.no_bounds = (tuple(each[:0] for each in self.chain),) * 2
        self.bounds: tuple[tuple[Floats, ...], ...] = self.no_bounds
        if size > 64 and not self.monotone:
            self.bounds = _bounding_chains(*self.chain) or self.no_bounds
        pilot, self.key = rng.integers(1 << 64, size=2, dtype=np.uint64)
        self.shared = self.monotone or self._shared_is_quicker(pilot)

    def _shared_is_quicker(self, key: np.uint64) -> bool:
        """Whether to share one random number among all classes, or give each class its own.

        With a shared number the paths may never coalesce; with separate numbers they always do. A
        pilot run decides. Its numbers are not used again, so the samples stay exact.
        """
        from solvers.markov import coupling

        scratch = np.empty((2, 4), dtype=np.int32)
        for years in (self.most_years >> 9, self.most_years >> 6, self.most_years):
            for shared in (True, False):
                chains = self.chain, *(self.bounds if shared else self.no_bounds)
                if coupling.forward(*chains, shared, self.everyone, key, 0, years, *scratch):
                    return shared
        raise self._too_slow()

    def _too_slow(self) -> ConvergenceError:
        return ConvergenceError(
            f"The classes did not coalesce within {self.most_years:,} years, so the chain "
            "mixes too slowly to sample. Use chain for the exact stationary distribution."
        )

    def draw(self, method: str, states: Ints, times: Ints, progress: Progress | None) -> None:
        from solvers.markov import coupling

        if method == "dual":
            run = partial(coupling.dual, self.chain, self.shared, self.everyone)
        elif self.shared and len(self.everyone) <= 64 and len(states) > 1000:
            run = partial(coupling.forward_on_bits, *_as_bits(*self.chain, coupling.RUN))
        else:
            # In a monotone chain the two extremes hold all other paths between them.
            origins = self.everyone[[0, -1]] if self.monotone else self.everyone
            bounds = self.bounds if self.shared else self.no_bounds
            run = partial(coupling.forward, self.chain, *bounds, self.shared, origins)
        done, size = 0, 16
        while done < len(states):  # short batches, so that Ctrl-C and progress get through
            began, batch = time.perf_counter(), slice(done, done + size)
            if not run(self.key, done, self.most_years, states[batch], times[batch]):
                raise self._too_slow()
            states[batch] = self.order[states[batch]]
            done += len(states[batch])
            if progress:
                progress(len(states[batch]))
            if time.perf_counter() - began < 0.05:
                size *= 4


def _bounding_chains(starts: Ints, targets: Ints, bounds: Floats) -> tuple[tuple[Floats, ...], ...]:
    """For each random number, the lowest target of any state from this one up, and the highest of
    any from this one down. There are none if their rows would grow long."""
    rows = [
        list(zip(bounds[start:end].tolist(), targets[start:end].tolist(), strict=True))
        for start, end in itertools.pairwise(starts.tolist())
    ]
    chains = []
    for pick, direction in ((min, -1), (max, 1)):
        merged = [rows[::direction][0]]
        for row in rows[::direction][1:]:
            merged.append(_merged(merged[-1], row, pick))
            if len(merged[-1]) > _LONGEST_ROW:
                return ()
        ends, reached = np.concatenate(merged[::direction]).T
        first = np.cumsum([0, *map(len, merged[::direction])])
        chains.append((first.astype(np.uint32), reached.astype(np.uint32), ends.copy()))
    return tuple(chains)


def _merged(first: Row, second: Row, pick: Callable[[int, int], int]) -> Row:
    """The row that moves to the `pick` of these two rows' targets."""
    ends: dict[int, float] = {}  # by target
    left = right = 0
    while left < len(first) and right < len(second):
        (one_end, one), (other_end, other) = first[left], second[right]
        ends[pick(one, other)] = end = min(one_end, other_end)
        left, right = left + (one_end == end), right + (other_end == end)
    return [(end, target) for target, end in ends.items()]


def _as_bits(
    starts: Ints, targets: Ints, bounds: Floats, run: int
) -> tuple[Floats, Ints, np.uint64]:
    """The tables of `coupling.forward_on_bits`."""
    size, breaks = len(starts) - 1, np.unique(bounds)
    lowest, rows = np.append(0, breaks[:-1]), map(slice, starts[:-1], starts[1:])
    by_range = np.transpose(
        [targets[row][bounds[row].searchsorted(lowest, "right")] for row in rows]
    )
    runs = [by_range[0]]
    while len(runs) < run:
        runs.append(by_range[0][runs[-1]])
    moves = np.concatenate([runs, by_range[1:]]).astype(np.uint64)
    bits = np.pad(np.uint64(1) << moves, ((0, 0), (0, 64 - size)))
    images = np.zeros((len(moves), 8, 256), dtype=np.uint64)
    for bit in range(8):
        images[..., 1 << bit : 2 << bit] = images[..., : 1 << bit] | bits[:, bit::8, None]
    return breaks, images, np.uint64((1 << size) - 1)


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


def _is_monotone(starts: Ints, targets: Ints, bounds: Floats) -> bool:
    """Whether, for every random number, no class moves below where the class before it moves."""
    size = len(starts) - 1
    row = np.repeat(np.arange(size, dtype=np.int64), np.diff(starts))  # `keys` outgrow 32 bits
    later = row > 0
    # The probability of "this target or lower" must be no higher than in the class before.
    keys = row * size + targets
    before = np.searchsorted(keys, keys[later] - size, "right") - 1
    allowed = np.where((before >= 0) & (row[before] == row[later] - 1), bounds[before], 0)
    return bool(np.all(np.minimum(bounds[later], 1) <= allowed))
