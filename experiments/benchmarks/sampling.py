"""CFTP beside the Moroccan paper's algorithm, written plainly in NumPy."""

from collections.abc import Iterator

import numpy as np

import solvers
from bm_env.arrays import Floats, Ints
from experiments.benchmarks.timing import Measurement, best, versus


def yearly_maps(matrix: Floats) -> tuple[Floats, Ints]:
    """The cut points of the random number's range, and each class's successor in each interval."""
    bounds = matrix.cumsum(axis=1)
    breaks = np.unique(bounds[(bounds > 0) & (bounds < 1 - 1e-12)])
    return breaks, np.array([(bounds <= start).sum(axis=1) for start in (0, *breaks)])


def one_sample(breaks: Floats, maps: Ints, rng: np.random.Generator) -> int:
    """Double the time back and run every class to the present. A year is one table lookup."""
    years = np.zeros(0, dtype=int)
    while True:
        years = np.concatenate([breaks.searchsorted(rng.random(len(years) or 1), "right"), years])
        states = np.arange(maps.shape[1])
        for year in years:
            states = maps[year][states]
        if (states == states[0]).all():
            return int(states[0])


def rows() -> Iterator[Measurement]:
    solution = solvers.solve("belgium")
    rng = np.random.default_rng(0)
    breaks, maps = yearly_maps(solvers.chain("belgium", solution).matrix)
    ours, dual, theirs = best(
        lambda: solvers.sample("belgium", solution, 200_000, seed=0),
        lambda: solvers.sample("belgium", solution, 200_000, seed=0, method="dual"),
        lambda: [one_sample(breaks, maps, rng) for _ in range(2000)],
    )
    unit = "thousand samples/s"
    peer = "one at a time in NumPy"
    yield versus("CFTP, belgium", unit, 200 / ours, peer, 2 / theirs, 100)
    yield versus("dual CFTP, belgium", unit, 200 / dual, peer, 2 / theirs)
