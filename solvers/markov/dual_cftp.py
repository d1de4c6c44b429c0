"""Dual CFTP: compose the yearly maps backwards in time until the composition is constant.

With f[t] the random map of t years ago, F[t] = f[1] o f[2] o ... o f[t] gives today's class from
the class t years ago. It grows by one map a year, F[t] = F[t - 1] o f[t], so no year is run twice.
The first constant F[t] is an exact draw, and is the draw that `cftp` finds. See section 3.3 of
"Optimizing and modeling the Moroccan bonus-malus system using perfect simulation".
"""

from functools import partial

import numpy as np

from bm_env.arrays import Ints
from bm_env.files.loading import ScenarioLike
from bm_env.policy.observation import Layout
from solvers.grader.policies import Gradable
from solvers.markov.coupling import Coupling, Draw, with_numba
from solvers.markov.draws import Progress, Samples, draw_samples
from solvers.markov.random_maps import UpdateRule, random_bits, uniform, update


def compose_backwards(
    rule: UpdateRule,
    shared: bool,
    classes: Ints,
    key: np.uint64,
    first: int,
    max_years: int,
    states: Ints,
    times: Ints,
) -> bool:
    """Fill `states` and `times` with draws, starting at the sample numbered `first`.

    Returns False if a draw needs more than `max_years`.
    """
    composition = classes.copy()
    extended = classes.copy()
    for sample in range(len(states)):
        stream = random_bits(key, first + sample)  # it fixes the map of every past year
        composition[:] = classes  # F[0] is the identity
        year = 0
        is_constant = False
        while not is_constant:
            year += 1
            if year > max_years:  # dropping this sample would bias the others
                return False
            bits = random_bits(stream, year)
            number = uniform(bits)
            is_constant = True
            for state in range(len(classes)):
                if not shared:
                    number = uniform(random_bits(bits, state))
                extended[state] = composition[update(rule, state, number)]  # F[t - 1] o f[t]
                is_constant &= extended[state] == extended[0]
            composition, extended = extended, composition
        states[sample] = composition[0]
        times[sample] = year
    return True


def dual_cftp(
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
    """The `n` draws of `cftp`, found by going back one year at a time.

    `policy`, `seed`, `max_years`, `observation`, `deterministic` and `progress` are as in `cftp`.
    """
    return draw_samples(
        _compiled_sampler,
        scenario,
        policy,
        n,
        seed,
        max_years,
        observation,
        deterministic,
        progress,
    )


def _compiled_sampler(coupling: Coupling, count: int) -> Draw:
    return partial(
        with_numba(compose_backwards), coupling.rule, coupling.shared, coupling.all_states
    )
