"""Value and policy iteration do what the textbook says, one iterate at a time."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from features import BASE
from helpers import SPAIN, scenarios
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import solvers
from bm_env import InputError

METHODS = {"value-iteration": solvers.value_iteration, "policy-iteration": solvers.policy_iteration}


def textbook_backup(values):
    """T v for the Spanish scale, whose exponential losses have E[min(L, b)] in closed form."""
    discount, mean, chance = 1 / 1.05, SPAIN.mean_loss, -np.expm1(-0.08)
    claim_free, claimed = values[SPAIN.scale.moves[:, 0]], values[SPAIN.scale.moves[:, 1]]
    barriers = claimed - claim_free
    limited = mean * -np.expm1(-barriers / mean)
    return SPAIN.scale.premiums + discount * (claim_free + chance * limited), barriers


def test_each_iterate_of_value_iteration_is_the_backup_of_the_one_before():
    values = np.array([-50.0, 0, 10, 20, 500])
    for iterate in solvers.value_iteration(SPAIN, start=values, history=True).history:
        values, barriers = textbook_backup(values)
        assert_allclose(
            [iterate.values, iterate.barriers], [values, barriers], rtol=1e-9, atol=1e-9
        )


def test_each_policy_is_greedy_for_the_values_of_the_one_before():
    history = solvers.policy_iteration(SPAIN, start=[0] * 5, history=True).history
    assert 3 <= len(history) <= 8
    for before, after in pairwise(history):
        expected = textbook_backup(solvers.grade(SPAIN, before).values)
        assert_allclose([after.values, after.barriers], expected, rtol=1e-9)


@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=20)
@given(scenarios(periods=(1, 1, 3)), st.sampled_from([None, 0, 30, -3]))
def test_every_iterate_is_within_its_bound_from_any_start(name, scenario, factor):
    exact = solvers.solve(scenario)
    start = None if factor is None else factor * exact.values[::-1]
    solution = METHODS[name](scenario, start=start, history=True, tolerance=1e-6)
    assert [each.iterations for each in solution.history] == [*range(1, solution.iterations + 1)]
    assert_array_equal(solution.history[-1].state_barriers, solution.state_barriers)
    for each in solution.history:
        assert np.abs(each.values - exact.values).max() <= each.error_bound + exact.error_bound
    assert_allclose(solution.values, exact.values, rtol=1e-4)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("changes", [{}, {"risk_aversion": 0.004}, {"horizon": 3}])
def test_solve_calls_them_and_keeps_no_history(name, changes):
    scenario = BASE.replace(**changes)
    named, direct = solvers.solve(scenario, name), METHODS[name](scenario, history=True)
    assert_array_equal(named.values, direct.values)
    assert not named.history and named.method == name
    assert len(direct.history) == (1 if "horizon" in changes else named.iterations)


def test_a_start_at_the_optimum_ends_at_once():
    for scenario in (BASE, BASE.replace(risk_aversion=0.004)):
        start = solvers.solve(scenario).values
        assert solvers.value_iteration(scenario, start=start, tolerance=1e-9).iterations == 1


def test_in_continuous_time_the_coarse_iterates_are_policies_too():
    scenario = SPAIN.replace(periods="continuous")
    solution = solvers.policy_iteration(scenario, start=[0] * 5, history=True)
    assert len(solution.history) == solution.iterations
    regrets = [solvers.grade(scenario, each).regret for each in solution.history]
    assert regrets[0] > 1 and regrets[-2] < 1e-4
    for each in solution.history:
        assert np.abs(each.values - solution.values).max() <= each.error_bound


@pytest.mark.parametrize("name", [*METHODS, "lemaire"])
@pytest.mark.parametrize("periods", [1, "continuous"])
def test_the_error_carries_the_last_iterate(name, periods):
    scenario = SPAIN.replace(periods=periods)
    with pytest.raises(solvers.ConvergenceError, match="max_iterations") as stop:
        solvers.solve(scenario, name, max_iterations=2)
    last = pickle.loads(pickle.dumps(stop.value)).last_iterate
    assert last.iterations == 2 and 0 < solvers.grade(scenario, last).regret < 200
    if (name, periods) == ("value-iteration", 1):
        assert_array_equal(
            last.values, solvers.value_iteration(SPAIN, history=True).history[1].values
        )


@pytest.mark.parametrize(
    ("scenario", "start", "words"),
    [
        (SPAIN, [1, 2], "5 finite values"),
        (SPAIN, [1, 2, 3, 4, np.nan], "5 finite values"),
        (SPAIN, "zeros", "5 finite values"),
        (SPAIN.replace(horizon=3), [0] * 5, "backward induction"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(scenario, start, words):
    with pytest.raises(InputError, match=words):
        solvers.value_iteration(scenario, start=start)


def test_a_history_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("bm_env.limits.OBSERVED", 400)
    with pytest.raises(InputError, match="leave history out"):
        solvers.value_iteration(SPAIN, history=True)
