"""Drivers who differ, the insurer's books, and drivers who learn their risk."""

import dataclasses
import re

import gymnasium
import numpy as np
import pytest
from helpers import SPAIN, assert_chi_square, scenarios
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bm_env
import solvers
from bm_env import DriverType, InputError, Kind, Observer, load_scenario

TYPES = [
    DriverType(weight=3, frequency=0.05),
    DriverType(weight=2, frequency=0.3, interest=0.2),
    DriverType(weight=1, risk_aversion=0.01),
    DriverType(weight=1, losses=bm_env.Gamma(2, 40), utility=lambda money: np.sqrt(900 + money)),
    DriverType(weight=3, rational=False, frequency=0.2),
]
LEARNING = SPAIN.replace(horizon=8, prior_strength=2, frequency=0.4, losses=bm_env.Exponential(90))


@pytest.mark.parametrize("periods", [1, 3, "continuous"])
def test_one_type_is_the_chain(periods):
    scenario = load_scenario("taiwan").replace(periods=periods)
    result = solvers.portfolio(scenario.replace(population=[DriverType(weight=7)]))
    chain = solvers.chain(scenario)
    assert_allclose(result.stationary, chain.stationary, rtol=1e-9)
    assert_allclose(list(vars(result.books).values()), list(vars(chain.books).values()), rtol=1e-9)
    assert_allclose(result.relativities, 1)


def test_a_portfolio_is_the_mix_of_its_types():
    scenario = SPAIN.replace(population=TYPES)
    chains = [
        solvers.chain(SPAIN.replace(**each.changes()), "optimal" if each.rational else "always")
        for each in TYPES
    ]
    weights, result = np.array([3, 2, 1, 1, 3]) / 10, solvers.portfolio(scenario)
    assert_allclose(result.stationary, weights @ [chain.stationary for chain in chains])
    assert_allclose(result.books.claims_paid, weights @ [c.books.claims_paid for c in chains])
    assert_chi_square(solvers.sample(scenario, n=200_000, seed=0).counts, result.stationary)


def test_gamma_frequencies_on_a_scale_whose_law_changes_abruptly():
    scenario = load_scenario("switzerland")

    def law(factor):
        chain = solvers.chain(scenario.replace(frequency=0.1 * factor))
        return chain.stationary * stats.gamma.pdf(factor, 2, scale=0.5)

    result = solvers.portfolio(scenario.replace(gamma_shape=2))
    assert_allclose(result.stationary, integrate.quad_vec(law, 0, 20, epsabs=1e-8)[0], atol=1e-7)
    assert result.quadrature_error < 1e-4
    assert_chi_square(
        solvers.sample(scenario.replace(gamma_shape=2), seed=0).counts, result.stationary
    )


@pytest.mark.parametrize("policy", ["optimal", "always"])
def test_the_balancing_premium_is_a_fixed_point(policy):
    scenario = load_scenario("taiwan").replace(deductibles=100)
    found = solvers.balance(scenario, policy)
    books = solvers.chain(scenario.replace(base_premium=found.base_premium), policy).books
    assert books.premium == pytest.approx(books.claims_paid, rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "policy", "reason"),
    [
        ({"losses": bm_env.Lomax(0.9, 100)}, "optimal", "infinite"),
        ({}, "never", "cover"),
    ],
)
def test_when_no_premium_balances(changes, policy, reason):
    found = solvers.balance(SPAIN.replace(**changes), policy)
    assert reason in found.reason
    assert found.base_premium is None


def test_books_that_jump_from_loss_to_profit():
    """An averse driver starts to hold a loss of 100, which saves the insurer more than it loses."""
    scenario = SPAIN.replace(
        scale=bm_env.Scale.from_table([50, 100], [[1, 2], [1, 2]], deductibles=[0, 40]),
        losses=[100, 383],
        probability=0.5,
        discount=0.9,
        loss_timing="start",
        risk_aversion=0.05,
    )
    found = solvers.balance(scenario)
    assert found.base_premium is None
    at = float(
        re.search(r"jump from loss to profit at a base premium of ([\d.]+)", found.reason)[1]
    )
    below, above = (
        solvers.chain(scenario.replace(base_premium=at + x)).books for x in (-1e-3, 1e-3)
    )
    assert below.premium < below.claims_paid - 0.1 and above.premium > above.claims_paid + 0.1


def test_a_very_strong_prior_is_a_known_risk():
    sure, known = LEARNING.replace(prior_strength=1e12), LEARNING.replace(prior_strength=None)
    assert_allclose(solvers.solve(sure).barriers, solvers.solve(known).barriers, rtol=1e-9)
    assert_allclose(solvers.price_of_not_knowing(sure), 0, atol=1e-7)


def test_the_price_of_not_knowing_against_quadrature():
    mean = LEARNING.accidents.per_year

    def told(quantile):
        chance = stats.beta.ppf(quantile, 2 * mean, 2 * (1 - mean))
        return solvers.solve(LEARNING.replace(probability=chance, prior_strength=None)).values

    price = solvers.solve(LEARNING).values - integrate.quad_vec(told, 0, 1, epsrel=1e-10)[0]
    assert price.min() > 0.01
    assert_allclose(solvers.price_of_not_knowing(LEARNING), price, atol=1e-6)


def test_the_hidden_risk_stays_for_an_episode():
    envs = gymnasium.make_vec("BonusMalus-v0", 100_000, scenario=LEARNING)
    accidents = envs.reset(seed=0)[1]["loss"] > 0
    for _ in range(7):
        accidents = accidents + (envs.step(np.ones(100_000, int))[4]["loss"] > 0).astype(int)
    mean = LEARNING.accidents.per_year
    law = stats.betabinom.pmf(range(9), 8, 2 * mean, 2 * (1 - mean))
    assert_chi_square(np.bincount(accidents), law)


class Remembering:
    """Counts the years and accidents itself, and then acts as the Bayes-optimal driver."""

    hidden, full = Observer(LEARNING, hide_history=True), Observer(LEARNING)

    def predict(self, observations, state, episode_start, deterministic):
        seen = self.hidden.decode(observations)
        left, accidents = (8, 0) if episode_start.all() else state
        shown = self.full.encode(seen.class_index, seen.loss, years_left=left, accidents=accidents)
        return solvers.solve(LEARNING).predict(shown)[0], (left - 1, accidents + (seen.loss > 0))


def test_agents_with_memory_are_graded_by_rollouts():
    assert Remembering.hidden.size == 7
    assert solvers.grade_by_rollouts(LEARNING, Remembering(), episodes=2000).regret == 0
    forgetful = solvers.grade_by_rollouts(
        LEARNING, lambda x: Remembering.hidden.decode(x).loss > 40
    )
    low, high = forgetful.regret_interval
    assert 0 < low < solvers.grade(LEARNING, [40] * 5).regret < high < 1.2 * low
    with pytest.raises(InputError, match="prior_strength"):
        solvers.grade_by_rollouts("spain", Remembering(), hide_history=True)


@pytest.mark.slow
@settings(max_examples=6)
@given(scenarios(averse=False, periods=("continuous",)), st.booleans())
def test_drivers_side_by_side_in_continuous_time_are_those_solved_alone(scenario, with_kinds):
    kinds = [
        Kind("a", share=0.7),
        Kind("b", share=0.2, claims=2),
        Kind("c", share=0.1, compulsory=True),
    ]
    scenario = scenario.replace(kinds=kinds if with_kinds else ())
    drivers = [{"frequency": 0.02}, {"frequency": 0.03}, {"frequency": 1.1, "interest": 0.1}]
    types = [DriverType(weight=1, **each) for each in drivers]
    digits = 1e-4 if isinstance(scenario.losses, bm_env.Empirical) else 1e-5
    for policy in ("optimal", "always"):
        together = solvers.portfolio(scenario.replace(population=types), policy)
        alone = [solvers.chain(scenario.replace(**each), policy) for each in drivers]
        laws, books = zip(
            *((x.stationary, dataclasses.astuple(x.books)) for x in alone), strict=True
        )
        np.testing.assert_allclose(together.stationary, np.mean(laws, axis=0), atol=digits)
        np.testing.assert_allclose(
            dataclasses.astuple(together.books), np.mean(books, axis=0), 10 * digits, 1e-6
        )
