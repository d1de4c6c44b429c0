"""What both perfect samplers share: their arguments, a portfolio's drivers, and the result."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bm_env import limits
from bm_env.arrays import Floats, Ints
from bm_env.display import Displayed, ShownCell, Table
from bm_env.errors import InputError, number, whole
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.policy.observation import Layout
from bm_env.terms.scale import Scale, by_class
from solvers.core.drivers import Drivers
from solvers.core.errors import ConvergenceError
from solvers.grader.policies import Gradable, layout_for
from solvers.markov.chains import chain
from solvers.markov.coupling import Coupling, Draw

Progress = Callable[[int], object]
Sampler = Callable[[Coupling, int], Draw]  # builds the loop for a coupling and a sample size

_MAX_WORK = 1 << 31  # classes times years, for one sample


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
        estimate = self.counts / len(self.states)
        low, high = self.interval()
        columns = {} if self.scale is None else by_class(self.scale)
        columns |= {"count": self.counts, "estimate": estimate, "95% from": low, "95% to": high}
        return Table("samples", "", columns, estimate)

    def _headline(self) -> dict[str, ShownCell]:
        return {"draws": len(self.states), "classes": len(self.counts)}


def share_intervals(counts: Ints, level: float) -> tuple[Floats, Floats]:
    tail = (1 - level) / 2
    others = counts.sum() - counts
    low = special.betaincinv(np.maximum(counts, 1), others + 1, tail)
    high = special.betaincinv(counts + 1, np.maximum(others, 1), 1 - tail)
    return np.where(counts > 0, low, 0.0), np.where(others > 0, high, 1.0)


def draw_samples(
    sampler: Sampler,
    source: ScenarioLike,
    policy: Gradable,
    n: int,
    seed: int | None,
    max_years: int,
    observation: Layout | None,
    deterministic: bool,
    progress: Progress | None,
) -> Samples:
    observation = layout_for(policy, source, observation)
    scenario = load_one_driver(source)
    n = whole("the number of samples", n, 1, limits.SAMPLES)
    classes = len(scenario.scale)
    max_years = min(
        whole("max_years", max_years, 1, 1 << 40), max(_MAX_WORK // classes, 4 * classes)
    )
    if scenario.driver.horizon:
        raise InputError(
            "A contract with a horizon has no stationary distribution to sample. "
            "Leave the horizon out, or use chain for the distribution year by year."
        )
    rng = np.random.default_rng(None if seed is None else whole("seed", seed, 0))
    drivers = Drivers.of_portfolio(scenario)
    counts = rng.multinomial(n, drivers.weight)
    states = np.empty(n, dtype=np.int32)
    times = np.empty(n, dtype=np.int32)
    for row, (count, end) in enumerate(zip(counts, np.cumsum(counts), strict=True)):
        if count:
            induced = chain(
                drivers.scenario_of(row),
                policy if drivers.type_of(row).rational else "always",
                observation=observation,
                deterministic=deterministic,
            )
            pilot_key, key = rng.integers(1 << 64, size=2, dtype=np.uint64)
            shared = Coupling.of(induced.sparse_matrix, scenario.scale)
            coupling = _quicker_coupling(sampler, shared, pilot_key, max_years)
            rows = slice(end - count, end)
            _fill(sampler(coupling, count), key, max_years, states[rows], times[rows], progress)
            states[rows] = coupling.order[states[rows]]
    if len(drivers) > 1:
        order = rng.permutation(n)
        states = states[order]
        times = times[order]
    return Samples(states, np.bincount(states, minlength=classes), times, scenario.scale)


def _quicker_coupling(
    sampler: Sampler, shared: Coupling, key: np.uint64, max_years: int
) -> Coupling:
    """Choose between a shared random number and an independent one for each state.

    With a shared number the paths may never coalesce, and with independent ones they must.

    A pilot run decides. Its numbers are not used again, so the samples stay exact.
    """
    if shared.is_monotone:
        return shared
    states, times = np.empty((2, 4), dtype=np.int32)
    for years in (max_years >> 9, max_years >> 6, max_years):
        for coupling in (shared, shared.independent()):
            if sampler(coupling, len(states))(key, 0, max(years, 1), states, times):
                return coupling
    raise _too_slow(max_years)


def _fill(
    draw: Draw, key: np.uint64, max_years: int, states: Ints, times: Ints, progress: Progress | None
) -> None:
    """Draw in short batches, so that Ctrl-C and progress get through."""
    done = 0
    size = 16
    while done < len(states):
        began = time.perf_counter()
        batch = slice(done, done + size)
        if not draw(key, done, max_years, states[batch], times[batch]):
            raise _too_slow(max_years)
        done += len(states[batch])
        if progress:
            progress(len(states[batch]))
        if time.perf_counter() - began < 0.05:
            size *= 4


def _too_slow(max_years: int) -> ConvergenceError:
    return ConvergenceError(
        f"The classes did not coalesce within {max_years:,} years, so the chain mixes too slowly "
        "to sample. Use chain for the exact stationary distribution."
    )
