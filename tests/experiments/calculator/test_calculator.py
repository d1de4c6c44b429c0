"""The driver's answers: the premium paths of `advise`, and its explanations."""

import numpy as np
import pytest

import solvers
from bm_env import load_scenario


def test_without_later_accidents_the_barrier_is_the_discounted_extra_premiums():
    scenario = load_scenario("india").replace(frequency=0, deductibles=50, periods=12)
    (case,) = solvers.advise(scenario, 25, 100, month=7, premium=750).cases
    assert case.premiums_if_held == pytest.approx([650, 550, 500, 500, 500, 500])
    assert case.premiums_if_reported == pytest.approx([1000, 800, 750, 650, 550, 500])
    by_hand = np.array([350, 250, 250, 150, 50]) @ 1.05 ** -(np.arange(1, 6) - 7 / 12)
    assert (case.extra_premiums, case.barrier) == pytest.approx((by_hand, 50 + by_hand))


def test_advice_on_an_illustrative_premium_has_a_warning(cli):
    question = "advise", "india", "--class", 25, "--loss", 100
    assert (
        "illustrative" in cli(*question)[1]
        and "illustrative" not in cli(*question, "--premium", 9)[1]
    )
    assert cli(*question, "--premium", 750, "--json")["assumed"]["base_premium"] == 1000


def test_a_loss_within_the_deductible_is_explained(cli):
    question = "advise", "india", "--class", 25, "--premium", 750, "--deductible", 300, "--loss"
    assert "within your deductible of 300.00" in cli(*question, 250)[0]
    assert "within your deductible" not in cli(*question, 350)[0]
