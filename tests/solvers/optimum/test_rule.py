import numpy as np
import pytest
from helpers import SPAIN, scenarios
from hypothesis import given
from numpy.testing import assert_allclose

import bm_env
import solvers
from bm_env import load_scenario
from solvers.optimum.rule import rule


def claim_free_premiums(scenario, start, years):
    scale, total = scenario.scale, 0.0
    for year in range(1, years + 1):
        total += scenario.driver.yearly_discount**year * scale.premiums[start]
        start = scale.moves[start, 0]
    return total


def by_hand(scenario, years=2000):
    extra = [
        claim_free_premiums(scenario, after[1], years)
        - claim_free_premiums(scenario, after[0], years)
        for after in scenario.scale.moves
    ]
    return scenario.scale.deductibles + np.array(extra) / scenario.model.weight


@pytest.mark.parametrize("name", ["spain", "ladder_6", "switzerland", "belgium"])
@pytest.mark.parametrize("changes", [{}, {"deductibles": 30, "loss_timing": "end"}])
def test_it_is_the_extra_premium_on_the_claim_free_path(name, changes):
    scenario = load_scenario(name).replace(periods=1, risk_aversion=0, **changes)
    assert_allclose(solvers.grade(scenario, "rule").barriers, by_hand(scenario), rtol=1e-9)


def test_it_minds_the_years_left_and_no_belief():
    scenario = load_scenario("spain_unknown_risk")
    model, horizon = scenario.model, scenario.driver.horizon
    by_year = np.array([by_hand(scenario, horizon - 1 - year) for year in range(horizon)])
    expected = by_year[model.year[: model.size], model.class_index[: model.size]]
    assert_allclose(rule(scenario).state_barriers[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "share"), [("switzerland", 0.73), ("brazil", 0.60), ("taiwan", 0.13)]
)
def test_it_fails_where_accidents_are_common(name, share):
    scenario = load_scenario(name).replace(periods=12, frequency=0.6)
    assert solvers.grade(scenario, "rule").gain_captured == pytest.approx(share, abs=0.005)


def test_it_does_little_for_the_averse_driver_on_the_ladder():
    assert solvers.grade("ladder_6", "rule").gain_captured == pytest.approx(0.14, abs=0.005)


def test_always_takes_its_place_where_that_is_better():
    scenario = load_scenario("taiwan").replace(periods=12, frequency=1.2)
    grade = solvers.grade(scenario, "rule")
    assert grade.gain_beyond_rule == grade.gain_captured < 0


def test_there_is_no_score_where_it_is_optimal():
    # With one year to come, no later accident bears on the premium that is at stake.
    grade = solvers.grade(SPAIN.replace(horizon=2), "always")
    assert grade.gain > 0 and grade.gain_beyond_rule is None


@given(scenarios(periods=(1, 3)))
def test_the_score_follows_from_the_regrets(scenario):
    optimal = solvers.solve(scenario)
    grade = solvers.grade(scenario, bm_env.BarrierPolicy(scenario, 1.2 * optimal.state_barriers))
    left = min(solvers.grade(scenario, name).regret for name in ("rule", "always"))
    if grade.gain_beyond_rule is None:
        assert left <= 1e-9 * abs(optimal.values).max()
    elif 1e-7 * abs(optimal.values).max() < left < np.inf:
        assert grade.gain_beyond_rule == pytest.approx(1 - grade.regret / left, rel=1e-5, abs=1e-5)


def test_each_type_of_a_portfolio_has_the_rule_of_its_own_interest():
    types = [bm_env.DriverType(weight=1, frequency=0.1, interest=rate) for rate in (0.02, 0.3)]
    alone = [SPAIN.replace(frequency=0.1, interest=each.interest) for each in types]
    expected = np.mean([solvers.chain(each, by_hand(each)).stationary for each in alone], axis=0)
    assert_allclose(solvers.portfolio(SPAIN.replace(population=types), "rule").stationary, expected)


def test_on_the_command_line_a_file_named_rule_keeps_its_name(cli, tmp_path):
    grade = cli("grade", "spain", "rule", "--json")
    assert grade["gain_beyond_rule"] == 0 and grade["gain_captured"] > 0.99
    (tmp_path / "rule").write_text(
        "class,barrier\n" + "".join(f"{c},7\n" for c in grade["classes"])
    )
    assert cli("grade", "spain", "rule", "--json")["barriers"] == [7] * 5
    assert "your file named rule" in cli("grade", "spain", "rule")[1]
