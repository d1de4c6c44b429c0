"""The cap on unreported accidents, and the search of the transition rules."""

import numpy as np
import pytest
from helpers import generated
from hypothesis import given, settings
from hypothesis import strategies as st

import bm_env
import solvers
from bm_env import InputError
from solvers.core.drivers import COARSE_GAMMA_STEP
from solvers.insurer.design.pricing import Pricing

SIX = bm_env.load_scenario("taiwan").replace(
    scale=bm_env.step_scale([60, 70, 85, 100, 125, 160], up=2),
    base_premium=500,
    frequency=0.15,
    gamma_shape=1.5,
)


def test_the_reference_values_under_a_cap():
    found = solvers.design(SIX, max_unreported=0.1)
    assert found.error == pytest.approx(0.6023, abs=1e-4)
    assert 0.0999 < solvers.portfolio(found.scenario).books.unreported_accidents <= 0.1
    np.testing.assert_allclose(found.levels, [94.1, 115.6, 115.6, 115.6, 115.6, 122.1], atol=0.2)
    assert solvers.design(SIX, max_unreported=0.5).error == pytest.approx(0.5725, abs=1e-4)


@settings(max_examples=8)
@given(generated(200, 40), st.sampled_from([1, 3]))
def test_the_gradient_of_the_reported_share_is_that_of_the_portfolio(scenario, periods):
    driver = {"horizon": None, "prior_strength": None, "risk_aversion": 0}
    scenario = scenario.replace(gamma_shape=2, responding=0.7, periods=periods, **driver)
    pricing = Pricing(scenario, "optimal", False, COARSE_GAMMA_STEP)
    levels = scenario.scale.levels
    found = pricing.gradients(levels, capped=True)
    step = 1e-4 * levels
    up, down = (1 - pricing.price(levels + x).books.unreported_accidents for x in (step, -step))
    assert found.values[2] == pytest.approx((up + down) / 2, abs=1e-5)
    if not pricing.has_jumps:
        assert found.gradients[2] @ step / 100 == pytest.approx(
            (up - down) / 2, rel=1e-3, abs=1e-10
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The final search")
@pytest.mark.parametrize("cap", [0.04, 0.15])
@pytest.mark.parametrize(
    "changes",
    [
        {"periods": 12, "deductibles": 100, "responding": 0.8},
        {"responding": 0.6, "scale": bm_env.load_scenario("belgium").scale},
        {"losses": np.random.default_rng(0).lognormal(7, 1.2, 2000)},
        {"losses": bm_env.Exponential(1000), "risk_aversion": 0.0002, "gamma_shape": None}
        | {"population": [bm_env.DriverType(weight=1, frequency=x) for x in (0.05, 0.4)]},
    ],
)
def test_the_cap_holds_and_binds(changes, cap):
    found = solvers.design(SIX.replace(**changes), max_unreported=cap)
    assert cap - 0.004 < found.books.unreported_accidents <= cap and found.variance_priced > 0


@pytest.mark.slow
def test_the_reference_values_of_nine_rules():
    done = []
    found = solvers.design_rules(SIX, classes=[4, 6, 10], up=range(1, 4), progress=done.append)
    errors = [0.6108, 0.5839, 0.5748, 0.6101, 0.5725, 0.5530, 0.6092, 0.5631, 0.5313]
    promised = [0.5473, 0.5334, 0.5527, 0.5160, 0.4665, 0.4781, 0.4892, 0.3796, 0.3735]
    designs = [each.design for each in found.candidates]
    np.testing.assert_allclose([x.error for x in designs], errors, atol=1e-4)
    np.testing.assert_allclose([x.promised.error for x in designs], promised, atol=1e-4)
    assert (found.best.classes, found.best.up, sum(done)) == (10, 3, 9)
    points = [(x.error, x.books.unreported_accidents) for x in designs]
    points.append((found.present.rescaled_error, found.present.books.unreported_accidents))
    unbeaten = [not any(x < error and y < share for x, y in points) for error, share in points]
    assert [*(x.unbeaten for x in found.candidates), found.present_unbeaten] == unbeaten
    assert 1 < sum(unbeaten) < 10


def test_steps_beyond_the_top_are_one_design_and_the_shortest_wins():
    found = solvers.design_rules(SIX, "always", classes=2, up=[3, 1], highest=110)
    assert [x.up for x in found.candidates] == [1, 3] and found.best.up == 1
    assert found.best.design.levels.max() == pytest.approx(110)


def test_refusals(cli):
    for call, message in (
        (lambda: solvers.design(SIX, max_unreported=10), "0.1 for 10%"),
        (lambda: solvers.design(SIX.replace(deductibles=500), max_unreported=0.1), "deductible"),
        (lambda: solvers.design_rules(SIX, classes=[1], up=[1]), "classes is 1"),
        (lambda: solvers.design_rules(SIX, classes=[4], up=[]), "up is empty"),
        (
            lambda: solvers.design_rules(SIX.replace(deductibles=range(6)), classes=4, up=1),
            "--deductible",
        ),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert "--up 1:5" in cli("design", "spain", "--classes", "4:6", code=2)[1]
    assert "rising range" in cli("design", "spain", "--classes", "6:4", "--up", 1, code=2)[1]
