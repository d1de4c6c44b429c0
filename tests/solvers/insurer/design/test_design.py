import dataclasses
from dataclasses import replace

import numpy as np
import pytest
from helpers import SPAIN, scenarios
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bm_env
import solvers
from bm_env import DriverType, InputError, Kind, load_scenario
from solvers.insurer.design.pricing import Pricing

SIX = load_scenario("switzerland").replace(
    scale=bm_env.step_scale([100] * 6, up=2),
    base_premium=500,
    frequency=0.15,
    periods=4,
    gamma_shape=1.5,
)
TYPES = [DriverType(weight=w, frequency=f) for w, f in ((0.6, 0.1), (0.3, 0.3), (0.1, 0.5))]


def error_of(scenario, levels):
    """From a portfolio's law and relativities alone, for a gamma."""
    found = solvers.portfolio(scenario.replace(scale=replace(scenario.scale, levels=levels)))
    relative = np.asarray(levels) / 100
    gained = found.stationary @ (2 * relative * found.relativities - relative**2)
    return 1 + 1 / scenario.accidents.gamma_shape - gained, found.stationary @ levels


def test_the_reference_case():
    found = solvers.design(SIX)
    assert found.error <= 0.5501 and found.flat_error == pytest.approx(1 / 1.5)
    assert_allclose(found.levels, [87.0, 144.1, 145.2, 158.2, 158.2, 163.3], atol=0.1)
    assert_allclose(found.promised.levels, [73.7, 122.6, 131.2, 177.7, 199.0, 243.9], atol=0.06)
    assert_allclose([found.promised.error, found.delivered.error], [0.4605, 0.5973], atol=6e-5)
    assert found.delivered.mean_level == pytest.approx(85.8, abs=0.06)
    assert_allclose(error_of(SIX, found.levels), (found.error, 100), rtol=1e-6)


@pytest.mark.parametrize(
    ("scale", "published"),
    [  # Denuit, Maréchal, Pitrebois and Walhin (2007), tables 4.5 and 7.7
        (bm_env.step_scale([100] * 6, up=2), [62.4, 130.2, 142.9, 207.7, 241.4, 309.1]),
        (bm_env.top_scale([100] * 6), [54.7, 122.0, 134.8, 150.7, 170.9, 197.3]),
    ],
)
def test_norbergs_published_levels(scale, published):
    scenario = SPAIN.replace(scale=scale, frequency=0.1474, gamma_shape=0.889, periods="continuous")
    assert_allclose(solvers.design(scenario, "always").levels, published, atol=0.1)


def test_tans_published_levels():
    """Loss Data Analytics, table 15.5, whose mean is free; and a second program's at mean 100."""
    scenario = load_scenario("malaysia").replace(
        population=TYPES, gamma_shape=1.5, periods="continuous"
    )
    found = solvers.design(scenario, "always", rated=True)
    assert_allclose(found.promised.levels, [51.34, 83.60, 92.63, 104.77, 122.14, 149.59], atol=0.01)
    assert_allclose(found.levels, [72.35, 96.74, 104.60, 115.50, 131.54, 157.58], atol=0.01)


@settings(max_examples=20)
@given(scenarios(averse=False, periods=(1, 3)), st.booleans(), st.booleans())
def test_gradients_are_those_of_differences(scenario, rated, with_kinds):
    assume(not isinstance(scenario.losses, bm_env.Empirical))
    kinds = [
        Kind("a", share=0.6),
        Kind("b", share=0.3, claims=2),
        Kind("c", share=0.1, compulsory=True),
    ]
    types = [
        *TYPES[:2],
        DriverType(weight=0.2, rational=False),
        DriverType(weight=0.1, interest=0.3),
    ]
    scenario = scenario.replace(population=types, gamma_shape=2, kinds=kinds if with_kinds else ())
    pricing, levels = Pricing(scenario, "optimal", rated, 1), scenario.scale.levels
    along = np.random.default_rng(0).normal(size=len(levels))
    above, below = (pricing.price(levels + side * 1e-3 * along) for side in (1, -1))
    rises = above.error - below.error, (above.mean_level - below.mean_level) / 100
    assert_allclose(pricing.gradients(levels).gradients @ along, np.divide(rises, 2e-5), 1e-3, 1e-5)


@pytest.mark.slow
def test_shapes_and_bounds_hold_and_cost_error():
    free, rising, linear = (solvers.design(SIX, shape=x) for x in ("free", "rising", "linear"))
    assert free.error < rising.error < linear.error and np.ptp(np.diff(linear.levels)) < 1e-6
    bounded = solvers.design(SIX, lowest=93, highest=140, step=15)
    rises = np.diff(bounded.levels)
    assert bounded.levels[0] >= 93 and bounded.levels[-1] <= 140
    assert -1e-6 < rises.min() <= rises.max() < 15 + 1e-6
    assert bounded.error > rising.error
    assert_allclose([linear.mean_level, bounded.mean_level], 100, atol=1e-4)


@pytest.mark.slow
def test_averse_drivers_get_the_best_of_a_scan():
    types = [DriverType(weight=1, frequency=0.1), DriverType(weight=1, frequency=0.9)]
    scenario = SPAIN.replace(
        scale=bm_env.top_scale([80, 120]),
        population=types,
        risk_aversion=0.01,
        losses=bm_env.Exponential(100),
    )
    found, pricing = solvers.design(scenario), Pricing(scenario, "optimal", False, 1)
    scanned = []
    for ratio in np.linspace(1, 3, 21):
        levels = np.array([1, ratio])
        for _ in range(12):
            levels = levels * 100 / (priced := pricing.price(levels)).mean_level
        scanned.append(priced.error)
    assert min(scanned) - 1e-3 < found.error <= min(scanned) + 1e-6


def test_a_list_of_claims_is_designed_for():
    amounts = np.random.default_rng(0).lognormal(7, 1.2, 3000)
    found = solvers.design(SIX.replace(losses=amounts))
    assert found.error == pytest.approx(0.55, abs=0.01) and abs(found.mean_level - 100) < 0.1


@pytest.mark.usefixtures("blank_pictures")
def test_the_table_is_read_back_and_memory_shares_a_level(cli, tmp_path):
    options = "--gamma-shape", 1.5, "--deductible", 20
    found = cli("design", "belgium", *options, "--shape", "linear", "--out", "out", "--json")
    levels = dict(zip(found["classes"], found["levels"], strict=True))
    assert levels["18/0"] == levels["18/3"] < levels["19/0"]
    for source in (["belgium", "--scale", "out/scale.csv", *options], ["out/designed.toml"]):
        again = cli("portfolio", *source, "--json")
        assert again["mean_premium"] == pytest.approx(500, rel=1e-5)
        assert again["books"] == pytest.approx(found["books"], rel=1e-5)
    assert "local optimum" in (tmp_path / "out/design.html").read_text()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"gamma_shape": None}, {}, "--gamma-shape"),
        ({"gamma_shape": None, "population": TYPES}, {"rated": True}, "--gamma-shape"),
        ({"periods": "continuous"}, {}, "--periods 12"),
        ({"horizon": 3}, {}, "horizon"),
        ({"frequency": 0}, {}, "above 0"),
        ({}, {"lowest": 110}, "lowest"),
        ({}, {"highest": 100}, "one level for all"),
        ({}, {"shape": "steep"}, "rising"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(InputError, match=message):
        solvers.design(SIX.replace(**changes), **options)


@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.parametrize("labels", [("-1", "0", "+1", "+2", "+3"), ("=a", "@b", "-c", "+d", "e")])
def test_the_written_scale_reads_back_with_its_labels(labels, cli, tmp_path):
    scale = dataclasses.replace(bm_env.step_scale([60, 75, 90, 100, 130], up=2), classes=labels)
    (tmp_path / "s.toml").write_text(bm_env.load_scenario("spain").replace(scale=scale).to_toml())
    cli("design", "s.toml", "--gamma-shape", 1.5, "--policy", "always", "--out", "o")
    back = bm_env.read_scale(tmp_path / "o/scale.csv")
    assert back.classes == labels and (back.moves == scale.moves[:, : back.moves.shape[1]]).all()


def test_a_long_scale_gets_norbergs_levels_and_a_search_cut_short_says_so(monkeypatch):
    scenario = SIX.replace(scale=bm_env.step_scale(np.linspace(50, 200, 70), up=3), periods=1)
    found = solvers.design(scenario, "always")
    assert found.converged and found.error == pytest.approx(found.promised.error, rel=1e-7)
    monkeypatch.setattr("solvers.insurer.design.designing._FINAL_SEARCH", (1, 1e-8))
    with pytest.warns(bm_env.InputWarning, match="did not converge"):
        found = solvers.design(scenario)
    assert not found.converged
    assert_allclose(error_of(scenario, found.levels), (found.error, 100), rtol=1e-5)


def test_rated_income_is_each_types_base_premium_times_its_mean_level():
    found = solvers.design(SIX.replace(population=TYPES), "always", rated=True)
    mean, income = sum(each.weight * each.frequency for each in TYPES), 0
    for each in TYPES:
        own = found.scenario.replace(population=[each], base_premium=500 * each.frequency / mean)
        income += each.weight * solvers.portfolio(own, "always").mean_premium
    assert found.books.premium == pytest.approx(income) and income > 510
