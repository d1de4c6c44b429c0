"""Both samplers against Propp and Wilson's algorithm, written out without any shortcut."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import solvers
from bm_env import load_scenario
from solvers.markov.random_maps import random_bits, uniform


def plain_cftp(matrix, key, sample):
    cumulative, years = matrix.cumsum(axis=1), 1
    while True:
        paths = np.arange(len(matrix))
        for year in range(years, 0, -1):
            with np.errstate(over="ignore"):
                number = uniform(random_bits(random_bits(key, sample), year))
            paths = (cumulative[paths] <= number).sum(axis=1)
        if len(set(paths)) == 1:
            return paths[0], years
        years *= 2


@pytest.mark.parametrize(
    ("name", "n"), [("brazil", 9), ("belgium", 9), ("belgium", 1001), ("france", 4)]
)
def test_the_shortcuts_change_no_draw(name, n):
    scenario = load_scenario(name)
    order = np.argsort(scenario.scale.levels, kind="stable")
    matrix = solvers.chain(scenario).matrix[np.ix_(order, order)]
    rng = np.random.default_rng(5)
    rng.multinomial(n, [1.0])  # as the sampler shares the draws among drivers
    _, key = rng.integers(1 << 64, size=2, dtype=np.uint64)
    states, years = np.transpose([plain_cftp(matrix, key, sample) for sample in range(min(n, 9))])
    for method, sampler in (("cftp", solvers.cftp), ("dual", solvers.dual_cftp)):
        samples = sampler(scenario, "optimal", n, seed=5)
        assert_array_equal(samples.states[:9], order[states])
        assert_array_equal(2 ** np.ceil(np.log2(samples.coalescence_times[:9])), years)
        named = solvers.sample(scenario, n=n, method=method, seed=5)
        assert_array_equal(named.coalescence_times, samples.coalescence_times)
