"""What must hold on any scale."""

import numpy as np
import pytest
from helpers import scenarios
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bm_env
import solvers


@given(scenarios(periods=(1, 1, 3)))
def test_both_solvers_agree_within_their_bounds(scenario):
    exact, rough = solvers.solve(scenario), solvers.solve(scenario, "value-iteration")
    assert_allclose(exact.barriers, rough.barriers, rtol=1e-7, atol=1e-7)
    assert np.abs(exact.values - rough.values).max() <= exact.error_bound + rough.error_bound
    early = solvers.solve(scenario, "value-iteration", tolerance=1e-3)
    assert np.abs(exact.values - early.values).max() <= exact.error_bound + early.error_bound


@given(scenarios(periods=(1, 1, 3)), st.integers(0, 999), st.sampled_from([0.01, 0.3, 2]))
def test_no_perturbed_policy_beats_the_optimum(scenario, seed, size):
    solution = solvers.solve(scenario)
    noise = np.random.default_rng(seed).normal(0, size, solution.state_barriers.shape)
    policy = bm_env.BarrierPolicy(scenario, (solution.state_barriers + 1) * np.exp(noise))
    assert np.all(solvers.grade(scenario, policy).values >= solution.values * (1 - 1e-10))


def brute_force(scenario, amounts):
    """Value iteration on (class, claims, period, loss) with a max over both actions."""
    scale, driver, periods = scenario.scale, scenario.driver, scenario.accidents.periods
    step = driver.discount ** (1 / periods)
    weight = step ** {"start": 0, "middle": 0.5, "end": 1}[driver.loss_timing]
    chance, width = 1 - np.exp(-scenario.accidents.frequency / periods), scale.moves.shape[1]

    def cost(money):
        return np.exp(driver.risk_aversion * money) if driver.risk_aversion else money

    values = np.zeros(len(scale))
    for _ in range(int(np.log(1e-11) / np.log(driver.discount))):
        ahead = values[scale.moves]
        for period in reversed(range(periods)):
            premium = scale.premiums[:, None, None] * (period == 0)
            claimed = ahead[:, np.minimum(np.arange(width) + 1, width - 1), None]
            paid = np.minimum(amounts, scale.deductibles[:, None, None])
            hold = cost(premium + weight * amounts) + step * ahead[..., None]
            report = cost(premium + weight * paid) + step * claimed
            quiet = cost(premium[..., 0]) + step * ahead
            ahead = (1 - chance) * quiet + chance * np.minimum(hold, report).mean(axis=-1)
        values = ahead[:, 0]
    return values, (report < hold * (1 - 1e-9))[:, 0], (hold < report * (1 - 1e-9))[:, 0]


@given(scenarios(periods=(1, 1, 3)))
def test_a_discretised_mdp_agrees(scenario):
    amounts = scenario.losses.exceeded((np.arange(600) + 0.5) / 600).clip(max=5000)
    values, reports, holds = brute_force(scenario, amounts)
    same = solvers.solve(scenario.replace(losses=amounts))
    assert_allclose(same.values, values, rtol=1e-8)
    above = amounts > same.barriers[:, None]
    assert above[reports].all() and not above[holds].any()
    assert_allclose(solvers.solve(scenario).values, values, rtol=5e-3)


@given(scenarios(periods=(1, 2)), st.sampled_from([1e-6, 37.0, 1e9]))
def test_barriers_scale_with_the_unit_of_money(scenario, unit):
    converted = scenario.replace(
        base_premium=100 * unit,
        deductibles=scenario.scale.deductibles * unit,
        losses=scenario.losses.scaled(unit),
        risk_aversion=scenario.driver.risk_aversion / unit,
    )
    expected = solvers.solve(scenario).barriers
    assert_allclose(solvers.solve(converted).barriers / unit, expected, rtol=1e-7, atol=1e-7)


@given(scenarios(averse=False))
def test_vanishing_risk_aversion_is_risk_neutral(scenario):
    averse = solvers.solve(scenario.replace(risk_aversion=1e-13))
    assert_allclose(averse.barriers, solvers.solve(scenario).barriers, rtol=1e-7, atol=1e-6)


@settings(max_examples=15)
@given(scenarios(periods=(1, 2)))
def test_a_long_horizon_is_endless(scenario):
    years = int(np.log(1e-13) / np.log(scenario.driver.discount))
    long, endless = solvers.solve(scenario.replace(horizon=years)), solvers.solve(scenario)
    assert_allclose(long.barriers, endless.barriers, rtol=1e-7, atol=1e-6)
    assert_allclose(long.values, endless.values, rtol=1e-7)
    table = long.table()
    last = table["barrier"][table["years_left"] == 1][: len(scenario.scale)]
    assert_allclose(last, scenario.scale.deductibles)


@settings(max_examples=15)
@given(scenarios(averse=False), st.sampled_from([0.002, 0.02]))
def test_any_utility_agrees_with_the_built_in_ones(scenario, aversion):
    for own, built_in in (
        (lambda money: money, scenario),
        (lambda money: -np.exp(-aversion * money), scenario.replace(risk_aversion=aversion)),
    ):
        found, expected = solvers.solve(scenario.replace(utility=own)), solvers.solve(built_in)
        assert_allclose(found.barriers, expected.barriers, rtol=1e-7, atol=1e-7)
        assert_allclose(found.values, expected.values, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Lemaire's algorithm does not settle")
@settings(max_examples=10)
@given(scenarios(periods=("continuous",)))
def test_lemaire_never_beats_the_continuous_solution(scenario):
    grade, exact = (
        solvers.grade(scenario, solvers.solve(scenario, "lemaire")),
        solvers.solve(scenario),
    )
    excess = np.mean(grade.values - exact.values)  # the regret, before it is clipped at 0
    assert excess >= -exact.error_bound
    assert grade.regret == pytest.approx(excess, abs=2 * exact.error_bound)
    assert np.all(grade.values >= exact.values - exact.error_bound)


@given(scenarios(periods=(1, 3)), st.sampled_from([None, 4]))
def test_drivers_solved_together_match_one_by_one(scenario, horizon):
    scenario = scenario.replace(horizon=horizon)
    frequency, interest = [0.0, 0.1, 1.5], [0.3, 0.01, 0.05]
    together = solvers.solve_drivers(scenario, frequency=frequency, interest=interest)
    for row in range(3):
        alone = solvers.solve(scenario.replace(frequency=frequency[row], interest=interest[row]))
        assert_allclose(together.barriers[row], alone.barriers, rtol=1e-8, atol=1e-7)
        assert_allclose(together.values[row], alone.values, rtol=1e-10)
