"""Coupling from the past, or CFTP (Propp and Wilson, 1996).

Start a path in every class T years ago, and move them all with the same random maps. If they have
coalesced by the present, their common class is an exact draw from the stationary distribution.
Otherwise double T, and use the same maps again for the years that were already drawn.

`propp_wilson` is the plain form. Many draws on a short scale use `bit_sets` instead, which gives
the same draws more quickly.
"""

from functools import partial

import numpy as np

from bm_env.arrays import Ints
from bm_env.files.loading import ScenarioLike
from bm_env.policy.observation import Layout
from solvers.grader.policies import Gradable
from solvers.markov import bit_sets
from solvers.markov.coupling import Coupling, Draw, with_numba
from solvers.markov.draws import Progress, Samples, draw_samples
from solvers.markov.random_maps import UpdateRule, random_bits, run_to_present, uniform, update

# Once the bounding chains are this few states apart, each state between them is followed.
_FEW_STATES = 16
_MANY_STATES = 4 * _FEW_STATES


def propp_wilson(
    rule: UpdateRule,
    shared: bool,
    origins: Ints,
    bounding_chains: tuple[UpdateRule, UpdateRule],
    key: np.uint64,
    first_sample: int,
    max_years: int,
    draws: Ints,
    times: Ints,
) -> bool:
    """Fill `draws` and `times` with draws, starting at the sample numbered `first_sample`.

    The paths start in the `origins`: all states, or the two extremes of a monotone chain. Returns
    False if a draw needs more than `max_years`.
    """
    paths = np.empty(len(origins), np.uint32)
    starts, _, _ = rule
    seen = np.zeros(len(starts), np.int64)
    for sample in range(len(draws)):
        stream = random_bits(key, first_sample + sample)  # it fixes the map of every past year
        years = 1
        while True:
            if len(origins) <= _MANY_STATES:
                paths[:] = origins
                distinct = run_to_present(rule, shared, stream, years, paths, seen)
            else:
                distinct = _run_with_bounds(
                    rule, shared, origins, bounding_chains, stream, years, paths, seen
                )
            if distinct == 1:
                break
            if years >= max_years:  # dropping this sample would bias the others
                return False
            years = min(2 * years, max_years)
        draws[sample] = paths[0]
        times[sample] = years
    return True


def cftp(
    scenario: ScenarioLike,
    policy: Gradable = "optimal",
    n: int = 10_000,
    *,
    seed: int | None = None,
    max_years: int = 1 << 20,
    observation: Layout | None = None,
    deterministic: bool = True,
    progress: Progress | None = None,
) -> Samples:
    """Draw `n` exact samples of a `scenario`'s stationary distribution, by coupling from the past.

    In a portfolio, each draw first picks a driver at random.

    Args:
        policy, observation, deterministic: As in `grade`.
        seed: The same seed gives the same draws.
        max_years: A draw that needs to look further back raises `ConvergenceError`. A scale of
            thousands of classes lowers this limit, to bound the work.
        progress: Called with the number of new draws.
    """
    return draw_samples(
        _fastest_sampler, scenario, policy, n, seed, max_years, observation, deterministic, progress
    )


# The rest are shortcuts for speed. None of them changes a draw.


def _fastest_sampler(coupling: Coupling, count: int) -> Draw:
    if coupling.shared and len(coupling.all_states) <= bit_sets.MAX_STATES and count > 1000:
        return bit_sets.propp_wilson_for(coupling.rule)
    # In a monotone chain the two extremes hold all other paths between them.
    origins = coupling.all_states[[0, -1]] if coupling.is_monotone else coupling.all_states
    compiled = with_numba(propp_wilson, _run_with_bounds)
    return partial(compiled, coupling.rule, coupling.shared, origins, coupling.bounding_chains)


def _run_with_bounds(
    rule: UpdateRule,
    shared: bool,
    origins: Ints,
    bounding_chains: tuple[UpdateRule, UpdateRule],
    stream: np.uint64,
    years: int,
    paths: Ints,
    seen: Ints,
) -> int:
    """A quicker `run_to_present` from all `origins`, which follows fewer paths.

    Returns 1 if all paths have coalesced. A higher result only means that they have not.
    """
    # If the two outermost paths have not met, then not all have.
    paths[0] = origins[0]
    paths[1] = origins[-1]
    if run_to_present(rule, shared, stream, years, paths[:2], seen) > 1:
        return 2
    # The bounding chains, if there are any, enclose all paths until few states lie between them.
    below, above = bounding_chains
    low, high = 0, len(origins) - 1
    year = years
    has_chains = len(below[0]) > 0
    while has_chains and year and high - low >= _FEW_STATES:
        number = uniform(random_bits(stream, year))
        low, high = update(below, low, number), update(above, high, number)
        year -= 1
    between = paths[: high + 1 - low]
    between[:] = origins[low : high + 1]
    distinct = run_to_present(rule, shared, stream, year, between, seen)
    if distinct > 1 and year < years:  # the bounds may hold states that no path is in
        paths[:] = origins
        distinct = run_to_present(rule, shared, stream, years, paths, seen)
    return distinct
