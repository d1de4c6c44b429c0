"""Covers, against reference values, brute force and the environment."""

import itertools

import gymnasium
import numpy as np
import pytest
from helpers import SPAIN, scenarios
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bm_env
import solvers
from bm_env import Cover, DriverType, InputError, load_scenario

SINGAPORE = load_scenario("singapore").replace(base_premium=1500, periods=12)
PROTECTION = Cover("p", free_claims=1, price=60, classes=[50])


def margin(scenario):
    books = solvers.portfolio(scenario).books
    return books.premium - books.claims_paid


def test_reference_values():
    for frequency, worth in {0.05: 33.4568, 0.1: 67.4454, 0.2: 134.3746, 0.4: 252.0627}.items():
        found = solvers.choose_cover(SINGAPORE.replace(frequency=frequency), [PROTECTION])
        assert found.worth["p"][0] == pytest.approx(worth, abs=6e-5)
    found, plain = solvers.choose_cover(SINGAPORE, [PROTECTION]), solvers.solve(SINGAPORE)
    assert found.choice == ["p", *[None] * 5] and np.isnan(found.worth["p"][1:]).all()
    figures = plain.barriers[0], plain.values[0], found.barriers[0], found.values[0]
    assert_allclose(figures, [927.8295, 17231.8104, 63.3420, 17076.5818], rtol=0, atol=6e-5)
    margins = margin(SINGAPORE), margin(SINGAPORE) + found.margin_change, margin(found.scenario)
    assert_allclose(margins, [601.6860, 589.1050, 589.1050], rtol=0, atol=6e-5)
    assert found.take_up == pytest.approx(0.99196, abs=6e-6)
    curve = found.price_curve()
    assert curve.break_even_price is None and "margin falls" in curve.reason
    frozen = solvers.choose_cover(SINGAPORE, [Cover("f", free_claims=1, freezes=True)])
    expected = [0, 34.3113, 58.8438, 77.9563, 75.5032, 67.4454]
    assert_allclose(frozen.worth["f"][::-1], expected, rtol=0, atol=6e-5)
    assert frozen.choice[-1] is None  # a tie is no reason to buy


@pytest.mark.slow
def test_the_environment_confirms_a_value_and_a_margin():
    scenario = SINGAPORE.replace(periods=2, frequency=0.3, losses=bm_env.Gamma(2, 500))
    found = solvers.choose_cover(scenario, [PROTECTION])
    solution, count = solvers.solve(found.scenario), 10_000
    envs = gymnasium.make_vec("BonusMalus-v0", count, scenario=found.scenario)
    seen, info = envs.reset(seed=0, options={"class": 0})
    cost, margins = np.zeros(count), np.zeros(count)
    for step in range(500):
        report = solution.predict(seen)[0]
        income = found.scenario.scale.premiums[info["class"]] * (step % 2 == 0)
        margins += (income - report * info["loss"]) / 200 * (step >= 100)
        seen, reward, _, _, info = envs.step(report)
        cost -= envs.unwrapped.discount**step * reward
    for simulated, exact in (
        (cost, found.values[0]),
        (margins, margin(scenario) + found.margin_change),
    ):
        assert abs(simulated.mean() - exact) < 4 * stats.sem(simulated) < abs(found.margin_change)


@settings(max_examples=12)
@given(
    st.sampled_from([1, 3]),
    st.sampled_from([0, 0.005]),
    st.floats(0, 15),
    st.floats(-12, 0),
    st.booleans(),
)
@pytest.mark.slow
def test_no_other_choice_is_better(periods, aversion, price, discount, freezes):
    scenario = load_scenario("three_class").replace(
        frequency=0.3, periods=1 if aversion else periods, risk_aversion=aversion, loss_factor=0.1
    )
    covers = [
        Cover("p", free_claims=1, freezes=freezes, price=price),
        Cover("x", deductible=40, price=discount, classes=[1, 3]),
    ]
    rows = [  # each option's premium, rules for 0 to 3 claims, and deductible, written out by hand
        [(70, [1, 2, 2, 2], 0), (70 + price, [1, 1, 2, 2], 0), (70 + discount, [1, 2, 2, 2], 40)],
        [(85, [1, 3, 3, 3], 0), (85 + price, [1, 1 + freezes, 3, 3], 0)],
        [
            (100, [2, 3, 3, 3], 0),
            (100 + price, [2, 2 + freezes, 3, 3], 0),
            (100 + discount, [2, 3, 3, 3], 40),
        ],
    ]
    values = []
    for choice in itertools.product(*rows):
        premiums, moves, deductibles = zip(*choice, strict=True)
        scale = bm_env.Scale.from_table(premiums, moves, deductibles=deductibles)
        values.append(solvers.solve(scenario.replace(scale=scale)).values)
    assert_allclose(
        solvers.choose_cover(scenario, covers).values, np.min(values, axis=0), rtol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"risk_aversion": 0.01}, {"periods": "continuous"}])
def test_the_driver_buys_just_below_the_worth_and_not_above(changes):
    scenario = SPAIN.replace(**changes)
    worth = solvers.choose_cover(scenario, [Cover("p", free_claims=1)]).worth["p"][1]
    for factor, bought in ((0.9999, "p"), (1.0001, None)):
        cover = Cover("p", free_claims=1, price=factor * worth, classes=[2])
        assert solvers.choose_cover(scenario, [cover]).choice[1] == bought


@pytest.mark.slow
def test_with_a_gamma_those_above_a_frequency_buy():
    scenario = SINGAPORE.replace(periods=2)
    cover = Cover("p", free_claims=1, price=60, classes=[50])

    def alone(frequency):
        return solvers.choose_cover(scenario.replace(frequency=frequency), [cover])

    risks = stats.gamma(1.5, scale=0.1 / 1.5)
    start = risks.cdf(optimize.brentq(lambda x: alone(x).worth["p"][0] - 60, 0.01, 0.5))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    buyers = [alone(x) for x in risks.ppf(start + (1 - start) * (nodes + 1) / 2)]
    expected = (1 - start) / 2 * weights @ [(x.take_up, x.margin_change) for x in buyers]
    found = solvers.choose_cover(scenario.replace(gamma_shape=1.5), [cover])
    assert_allclose([found.take_up, found.margin_change], expected, rtol=0.004)


def test_the_break_even_price_is_where_the_margin_stops_falling():
    """On drivers who report everything, an excess saves about its expected cost."""
    scenario = SPAIN.replace(population=[DriverType(weight=1, rational=False)], interest=0.2)
    curve = solvers.choose_cover(scenario, [Cover("x", deductible=50)]).price_curve()
    at, below = (
        solvers.choose_cover(
            scenario, [Cover("x", deductible=50, price=curve.break_even_price - less)]
        )
        for less in (0, 1e-4)
    )
    assert at.take_up > 0.5 and below.margin_change < 0 <= at.margin_change < 1e-5
    assert curve.break_even_price == pytest.approx(np.expm1(-0.08) * 48.76, abs=0.4)


@pytest.mark.parametrize(
    ("scenario", "terms", "message"),
    [
        (SPAIN.replace(horizon=5), {}, "horizon"),
        ("spain_unknown_risk", {}, "knows their risk"),
        (SPAIN.replace(context={"frequency": [0.1, 1]}), {}, "one driver"),
        ("morocco", {}, "kinds of claim"),
        (SPAIN, {"price": -80}, "below 0"),
        (SPAIN, {"freezes": True}, "needs free_claims"),
        (SPAIN, {"classes": [9]}, "no class '9'"),
    ],
)
def test_refusals(scenario, terms, message):
    with pytest.raises(InputError, match=message):
        solvers.choose_cover(scenario, [Cover("c", **terms)])


@pytest.mark.usefixtures("no_pdfs")
def test_the_command_writes_a_scenario_with_the_cover(cli):
    options = "--base-premium", 1500, "--free-claims", 1, "--price", 60, "--in-class", "50%"
    found = cli("cover", "singapore", *options, "--out", "out", "--json")
    assert found["buys"] == [True, *[False] * 5] and found["break_even_price"] is None
    assert_allclose(cli("solve", "out/covered.toml", "--json")["values"], found["values"])


@settings(max_examples=20)
@given(scenarios(averse=False, periods=(1, 3)), st.floats(-5, 30), st.booleans())
def test_the_insurers_figures_are_those_of_the_scale_that_is_chosen(scenario, price, freezes):
    scenario = scenario.replace(losses=bm_env.Lognormal(4, 1))
    covers = [
        Cover("p", free_claims=1, freezes=freezes, price=price, loading=0.02),
        Cover("x", deductible=40, price=-price / 5, classes=[1]),
    ]
    found = solvers.choose_cover(scenario, covers)
    bought = [each is not None for each in found.choice]
    assert found.take_up == pytest.approx(
        solvers.chain(found.scenario).stationary @ bought, abs=1e-9
    )
    assert found.margin_change == pytest.approx(margin(found.scenario) - margin(scenario), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["belgium", "france"])
def test_few_drivers_of_a_gamma_give_the_margin_to_the_stated_error(name, monkeypatch):
    """Where all buy, the cover is only another scale, which `portfolio` integrates in full."""
    monkeypatch.setattr("solvers.insurer.cover.market._MAX_NODES", 12)
    scenario, cover = (
        load_scenario(name).replace(gamma_shape=1.5),
        Cover("p", free_claims=1, price=-1),
    )
    found = solvers.choose_cover(scenario, [cover])
    exact = margin(scenario.replace(scale=cover.applied_to(scenario.scale))) - margin(scenario)
    assert abs(found.margin_change - exact) < found.integration_error < 0.1 * abs(exact)


def test_with_a_gamma_the_command_states_its_error(cli, monkeypatch):
    monkeypatch.setattr("solvers.insurer.cover.market._MAX_NODES", 12)
    assert "estimated error" in cli("cover", "spain", "--gamma-shape", 2, "--free-claims", 1)[0]
