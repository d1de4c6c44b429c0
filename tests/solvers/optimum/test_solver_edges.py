"""Where solvers are known to go wrong."""

import mpmath
import numpy as np
import pytest
from helpers import SPAIN, table
from numpy.testing import assert_allclose

import bm_env
import solvers
from bm_env import Kind, load_scenario

METHODS = ["policy-iteration", "value-iteration"]


def test_methods_agree_on_values_at_discount_99():
    first, second = (solvers.solve(SPAIN.replace(discount=0.99), method) for method in METHODS)
    assert_allclose(first.values, second.values, rtol=1e-10)


@pytest.mark.parametrize("method", [*METHODS, "lemaire"])
def test_the_iteration_cap_raises(method):
    with pytest.raises(solvers.ConvergenceError, match="max_iterations"):
        solvers.solve("switzerland", method, max_iterations=2)


def test_discount_1_needs_a_horizon():
    with pytest.raises(bm_env.InputError, match="horizon"):
        SPAIN.replace(discount=1)
    assert_allclose(
        solvers.solve(SPAIN.replace(discount=1, horizon=2)).barriers, [30, 30, 20, 10, 0]
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("periods", [1, 3])
def test_discount_0(method, periods):
    solution = solvers.solve(
        SPAIN.replace(discount=0, loss_timing="start", periods=periods), method
    )
    assert_allclose(solution.values, SPAIN.scale.premiums)
    assert not solution.barriers.any()
    assert_allclose(solvers.solve(SPAIN.replace(discount=0), method).barriers, [30, 30, 20, 10, 0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("aversion", [0, 0.01])
def test_exact_ties_keep_the_deductible(method, aversion):
    flat = table([100] * 3, [[1, 2], [1, 3], [2, 3]], deductibles=25, risk_aversion=aversion)
    assert_allclose(solvers.solve(flat, method).barriers, 25)
    assert solvers.grade(flat, "always").gain_captured is None


def test_a_claim_that_leads_somewhere_better_is_always_reported():
    backward = table([50, 100], [[2, 1], [2, 1]], deductibles=500)
    assert not solvers.solve(backward).barriers.any()


def test_an_infinite_mean_has_finite_barriers():
    scenario = SPAIN.replace(losses=bm_env.Lomax(0.7, 300))
    assert np.isfinite(solvers.solve(scenario).values).all()
    never = solvers.grade(scenario, "never")
    assert never.regret == np.inf and never.gain_captured == -np.inf
    # Only classes that can reach the one who never reports cost without bound.
    one_way = table([50, 60, 70], [[1, 1], [3, 3], [3, 3]], losses=scenario.losses, periods=2)
    assert np.isinf(solvers.grade(one_way, [0, 0, np.inf]).values).tolist() == [False, True, True]


@pytest.mark.parametrize("aversion", [0.5, 0.99, 1, 1.5])
def test_never_reporting_against_the_gamma_rate(aversion):
    scenario = table([1], [[1, 1]], losses=bm_env.Gamma(2, 1), risk_aversion=aversion)
    scenario = scenario.replace(probability=0.3, discount=0.8, loss_timing="start")
    expected = 5 * np.exp(aversion) * (0.7 + 0.3 / (1 - aversion) ** 2) if aversion < 1 else np.inf
    assert solvers.grade(scenario, "never").values[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("aversion", "mean"), [(0.5, 993), (30, 993), (2, 0.7), (1, 0.5)])
def test_risk_aversion_at_real_amounts_against_long_floats(method, aversion, mean):
    scenario = SPAIN.replace(base_premium=3000, risk_aversion=aversion, discount=0.8)
    scenario = scenario.replace(losses=bm_env.Exponential(mean), deductibles=10)
    exp, chance = mpmath.exp, mpmath.mpf(scenario.accidents.per_year)
    theta, rate = mpmath.mpf(aversion) * 0.8, 1 / mpmath.mpf(mean)
    values = [mpmath.mpf(0)] * 5
    for _ in range(170):
        barriers, following = [], []
        for premium, (down, up) in zip(scenario.scale.premiums, scenario.scale.moves, strict=True):
            base, gap = exp(aversion * mpmath.mpf(premium)), 0.8 * (values[up] - values[down])
            barrier = mpmath.log(exp(theta * 10) + gap / base) / theta
            held = rate * mpmath.expm1((theta - rate) * barrier) / (theta - rate)
            accident = base * held + exp(-rate * barrier) * (base * exp(theta * 10) + gap)
            following.append((1 - chance) * base + chance * accident + 0.8 * values[down])
            barriers.append(float(barrier))
        values = following
    assert_allclose(solvers.solve(scenario, method).barriers, barriers, rtol=1e-8)


@pytest.mark.parametrize("name", ["switzerland", "belgium", "france"])
@pytest.mark.parametrize("aversion", [1e-3, 0.1, 5])
def test_real_scales_at_any_risk_aversion(name, aversion):
    scenario = load_scenario(name).replace(risk_aversion=aversion)
    solution = solvers.solve(scenario)
    assert np.isfinite(solution.barriers).all()
    # The score is clipped at 1, so only a strict order shows anything.
    near, far = (solvers.grade(scenario, x * solution.barriers).gain_captured for x in (0.9, 0.001))
    assert far < near <= 1 and far < 1


def test_a_utility_with_ruin_and_one_for_single_numbers():
    import math

    on_arrays = solvers.solve(SPAIN.replace(utility=lambda money: np.log(150 + money)))
    on_numbers = solvers.solve(SPAIN.replace(utility=lambda money: math.log(150 + money)))
    assert_allclose(on_arrays.barriers, on_numbers.barriers)
    assert np.all(SPAIN.scale.premiums + on_arrays.barriers / 1.05 < 150)
    # At the barrier, the utility given up now equals what the claim would cost later.
    premiums, values = SPAIN.scale.premiums, on_arrays.values[SPAIN.scale.moves]
    now = np.log(150 - premiums) - np.log(150 - premiums - on_arrays.barriers / 1.05)
    assert_allclose(now, (values[:, 1] - values[:, 0]) / 1.05)


def test_bands_that_move_alike_change_nothing():
    bands = [Kind("small", up_to=60), Kind("large", above=60)]
    for changes in ({}, {"periods": 4}, {"risk_aversion": 0.01}, {"losses": [10, 60, 60, 500]}):
        plain = SPAIN.replace(**changes)
        assert_allclose(
            solvers.solve(plain.replace(kinds=bands)).values, solvers.solve(plain).values
        )


@pytest.mark.parametrize("kind", ["banded", "top", "random"])
@pytest.mark.slow
def test_large_scales_by_every_linear_method(kind):
    size, rng = 4000, np.random.default_rng(0)
    levels = np.linspace(50, 4000, size)
    scale = {
        "banded": lambda: bm_env.step_scale(levels, up=3),
        "top": lambda: bm_env.top_scale(levels),
        "random": lambda: bm_env.Scale.from_table(levels, rng.integers(1, size + 1, (size, 2))),
    }[kind]()
    scenario = SPAIN.replace(scale=scale)
    first, second = (solvers.solve(scenario, method) for method in METHODS)
    assert first.iterations < 15
    assert_allclose(first.values, second.values, rtol=1e-9)
    chain = solvers.chain(scenario, first)
    assert_allclose(chain.stationary @ chain.sparse_matrix, chain.stationary, atol=1e-13)
