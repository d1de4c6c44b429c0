"""Stationary laws, indicators and exact samples."""

import numpy as np
import pytest
from helpers import SPAIN, assert_chi_square, scenarios, table
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bm_env
import solvers
from bm_env import InputError, load_scenario

METHODS = ["cftp", "dual"]


@pytest.mark.parametrize("size", [3, 20])
def test_tiny_probabilities_are_right_in_relative_terms(size):
    scenario = SPAIN.replace(scale=bm_env.step_scale(range(50, 50 + size)), frequency=1e-12)
    law = np.expm1(1e-12) ** np.arange(size)
    assert_allclose(solvers.chain(scenario, "always").stationary, law / law.sum(), rtol=1e-11)


@pytest.mark.parametrize("size", [500, 5000])
def test_a_law_that_spans_more_than_a_float(size):
    scenario = SPAIN.replace(scale=bm_env.step_scale(range(50, 50 + size)), probability=0.9)
    law = solvers.chain(scenario, "always").stationary
    assert_allclose(law[::-1][:100], 8 / 9 / 9.0 ** np.arange(100), rtol=1e-9)


def test_indicators_by_hand():
    chain = solvers.chain(table([50, 150], [[1, 2], [1, 2]], probability=0.2), "always")
    assert_allclose([chain.mean_premium, chain.rsal, chain.expected_class], [70, 0.2, 0.2])
    assert chain.premium_cv == pytest.approx(40 / 70)
    assert chain.efficiency == pytest.approx(100 * 0.8 * -np.log(0.8) / 70, rel=1e-7)
    assert_allclose(chain.premium_by_year[:3], [150, 70, 70])
    assert_allclose(chain.distance_by_year[:2], [0.8, 0], atol=1e-15)


def test_several_closed_classes():
    scenario = table([50, 100, 150], [[1, 1], [1, 3], [3, 3]], probability=0.25)
    chain = solvers.chain(scenario, "always")
    assert not chain.unique
    assert_allclose(chain.stationary, [0.75, 0, 0.25])
    with pytest.raises(InputError, match="never meet"):
        solvers.sample(scenario, "always")


def test_a_periodic_chain():
    scenario = table([50, 100], [[2, 2], [1, 1]])
    assert_allclose(solvers.chain(scenario).stationary, 0.5)
    with pytest.raises(InputError, match="periodic"):
        solvers.sample(scenario)


@pytest.mark.parametrize("method", METHODS)
def test_a_slow_chain_raises_and_no_run_is_dropped(method):
    with pytest.raises(solvers.ConvergenceError, match="too slowly"):
        solvers.sample("switzerland", "always", method=method, max_years=32, seed=0)
    with pytest.raises(solvers.ConvergenceError, match="too slowly"):
        solvers.sample(table([50, 99], [[1, 2], [2, 1]], frequency=1e-13), "always", method=method)


def test_a_horizon_has_a_law_by_year_and_no_samples():
    scenario = SPAIN.replace(horizon=3)
    chain = solvers.chain(scenario)
    assert chain.stationary is None and chain.mean_premium is None
    assert_allclose(chain.law_by_year.sum(axis=1), [1, 1, 1])
    with pytest.raises(InputError, match="horizon"):
        solvers.sample(scenario)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        (SPAIN, "optimal"),
        (load_scenario("belgium"), "optimal"),
        (load_scenario("morocco"), "always"),
        (load_scenario("switzerland").replace(periods="continuous"), "always"),
        (SPAIN.replace(scale=bm_env.step_scale(range(50, 114), up=30), frequency=0.4), "always"),
        # Barriers that break the monotonicity of a monotone scale.
        (load_scenario("brazil").replace(frequency=1.5), [0, 9e3, 0, 9e3, 0, 9e3, 0]),
        # One random number for all classes would turn them round for ever.
        (table([50, 70, 90], [[1, 2], [2, 3], [3, 1]], frequency=0.5), "always"),
    ],
)
def test_samples_pass_a_chi_square_test(scenario, policy, method):
    samples = solvers.sample(scenario, policy, 200_000, method=method, seed=1)
    assert_chi_square(samples.counts, solvers.chain(scenario, policy).stationary)
    assert samples.counts.sum() == len(samples.coalescence_times) == 200_000


@given(scenarios(periods=(1, 2)), st.sampled_from([300, 1500]))
def test_both_samplers_draw_the_same_states_from_one_seed(scenario, n):
    """They share their random numbers, so any shortcut or fresh number on a restart would show."""
    try:
        dual = solvers.sample(scenario, n=n, method="dual", seed=0, max_years=2048)
    except (InputError, solvers.ConvergenceError):
        assume(False)
    doubling = solvers.sample(scenario, n=n, seed=0, max_years=2048)
    assert (doubling.states == dual.states).all()
    assert (doubling.coalescence_times == 2 ** np.ceil(np.log2(dual.coalescence_times))).all()


def test_intervals_cover_the_law():
    law = solvers.chain("spain").stationary
    intervals = [solvers.sample("spain", n=500, seed=seed).interval() for seed in range(100)]
    assert 0.93 < np.mean([(low <= law) & (law <= high) for low, high in intervals]) < 0.99


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.integers(70, 150))
def test_the_short_cuts_on_a_long_scale_change_no_sample(seed, size):
    """Dual CFTP follows every class with the same numbers, and finds the least time."""
    rng = np.random.default_rng(seed)
    ladder = bm_env.step_scale(50 + 5 * np.arange(size), up=int(rng.integers(1, 5)), max_claims=1)
    scenario = SPAIN.replace(scale=ladder, frequency=rng.uniform(0.05, 0.4))
    barriers = rng.uniform(0, 2000, size)  # so that the chain is not monotone
    quick, full = (
        solvers.sample(scenario, barriers, 60, method=x, seed=0) for x in ("cftp", "dual")
    )
    np.testing.assert_array_equal(quick.states, full.states)
    np.testing.assert_array_equal(
        quick.coalescence_times, 2 ** np.ceil(np.log2(full.coalescence_times))
    )
