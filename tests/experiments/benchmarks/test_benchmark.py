"""The benchmark's peers do the same job as we do. Times are never tested."""

import numpy as np
import pytest
from helpers import assert_chi_square

import solvers
from experiments.benchmarks import report, sampling, solving
from experiments.benchmarks.timing import versus


def test_the_plain_cftp_draws_the_stationary_law():
    chain, rng = solvers.chain("taiwan", "always"), np.random.default_rng(0)
    tables = sampling.yearly_maps(chain.matrix)
    draws = [sampling.one_sample(*tables, rng) for _ in range(5000)]
    assert_chi_square(np.bincount(draws, minlength=10), chain.stationary)


def test_a_peer_that_solves_something_else_is_caught():
    pytest.importorskip("mdpsolver")
    gridded = solving.Gridded(solving.ladder(23), solvers.solve(solving.ladder(23)))
    assert gridded.mdpsolver([("pi", False)])[1] == ("pi", False)
    gridded.discount = 0.9
    with pytest.raises(RuntimeError, match="differ"):
        gridded.mdpsolver([("pi", False)])


def test_ratios_say_how_many_times_faster_we_are():
    rows = [versus("a", "ms", 1, "peer", 4, target=5), versus("b", "steps/s", 6, "peer", 2, 3)]
    assert [(row["ratio"], row["met"]) for row in report(rows)[0]["rows"]] == [
        (4, False),
        (3, True),
    ]
