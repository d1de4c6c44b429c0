"""`project` against reference values, a simulation of single drivers, and `portfolio`."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, generated
from hypothesis import given, settings
from hypothesis import strategies as st

import bm_env
import solvers
from bm_env import DriverType, InputError, InputWarning, load_scenario

LEVELS = [60, 70, 85, 100, 125, 160]
PUBLIC = ROOT.parent / "shared/data"


def ladder(up, levels=LEVELS):
    steps = np.array([-1, *range(up, 5 * up + 1, up)])
    rules = np.clip(np.arange(len(levels))[:, None] + steps, 0, len(levels) - 1).tolist()
    return bm_env.Scale.from_table(
        levels, rules, classes=range(len(levels)), entry=3, base_premium=500, deductibles=100
    )


EXAMPLE = load_scenario("taiwan").replace(scale=ladder(2), frequency=0.15, gamma_shape=1.5)
BOOK = dict(enumerate([5000, 1500, 1200, 1500, 500, 300]))
OPEN = {"lapse": 0.12, "new_business": 0.15}


def figures(found):
    return np.array([found.policies, found.premium_income, found.claims, found.claims_paid])


def test_the_reference_values_of_an_independent_implementation():
    found = solvers.project(EXAMPLE, BOOK, switch_to=EXAMPLE.replace(scale=ladder(4)), **OPEN)
    before = [
        [10000, 10300, 11708.80],
        [3837500, 3939380, 4371868],
        [922.656, 928.281, 1052.075],
        [2815390, 2872397, 3220294],
    ]
    after = [[10000, 11708.80], [3837500, 4605644], [758.792, 876.240], [2724864, 3126966]]
    np.testing.assert_allclose(figures(found.unchanged)[:, [0, 1, 9]], before, rtol=1e-6)
    np.testing.assert_allclose(figures(found)[:, [0, 9]], after, rtol=1e-6)
    assert found.loss_ratio[0] == pytest.approx(2724864 / 3837500)
    assert found.mean_level[0] == pytest.approx(76.75)
    # Premiums of that base, and the same claims, give today's loss ratio.
    income = found.premium_income * found.steady_base_premium / 500
    np.testing.assert_allclose(found.claims_paid / income, 2815390 / 3837500, rtol=1e-6)
    np.testing.assert_allclose(found.claims_from_response, found.claims - found.unchanged.claims)


@pytest.mark.slow
def test_a_simulation_of_single_drivers_with_lapses_periods_and_a_population():
    types = [
        DriverType(weight=2, frequency=0.2),
        DriverType(weight=1, frequency=0.9, interest=0.2),
        DriverType(weight=1, frequency=0.5, rational=False),
    ]
    scenario = EXAMPLE.replace(periods=3, population=types, gamma_shape=None)
    model, rng = scenario.model, np.random.default_rng(0)
    own = [scenario.replace(population=(), **each.changes()) for each in types]
    barriers = np.array([solvers.solve(each).state_barriers[:, 0] for each in own])
    barriers[2] = 100
    accident = -np.expm1(-np.array([0.2, 0.9, 0.5]) / 3)
    lapse = np.array([0.05, 0.1, 0.1, 0.2, 0.3, 0.4])

    def joined(kind, state, classes):
        new = rng.choice(3, len(classes), p=[0.5, 0.25, 0.25])
        return np.append(kind, new), np.append(state, classes)

    def year(kind, state):
        totals = np.array([len(state), scenario.scale.premiums[state].sum(), 0, 0, 0])
        stays = rng.random(len(state)) >= lapse[state]
        for _ in range(3):
            loss = (rng.random(len(state)) < accident[kind]) * rng.lognormal(7, 1.2, len(state))
            report = loss > barriers[kind, state]
            totals[2:] += report.sum(), (loss - 100)[report].sum(), (loss > 0).sum()
            state = np.where(report, model.reported[0, state], model.accident_free[state])
        return kind[stays], state[stays], totals

    # The opening book is what 80 years of steady entries leave, so its mix is not assumed.
    kind = state = np.zeros(0, dtype=int)
    for _ in range(80):
        kind, state, _ = year(kind, state)
        kind, state = joined(kind, state, np.full(30_000, 3))
    book = np.bincount(state)
    entering = {0: 0.1, 4: 0.05}
    found = solvers.project(
        scenario, dict(enumerate(book)), years=6, lapse=lapse, new_business=entering
    )
    entrants = np.repeat([0, 4], [round(x * book.sum()) for x in entering.values()])
    for number in range(6):
        np.testing.assert_allclose(np.bincount(state), found.class_counts[number], rtol=0.04)
        kind, state, totals = year(kind, state)
        kind, state = joined(kind, state, entrants)
        exact = [*figures(found)[:, number], found.accidents[number]]
        assert np.all(np.abs(totals / exact - 1) < [0.003, 0.004, 0.012, 0.025, 0.01])


@settings(max_examples=12)
@given(generated(300, 60), st.sampled_from([None, 2.0]), st.sampled_from([0.4, 1]))
def test_a_stationary_book_without_lapses_stays_the_portfolio(scenario, shape, responding):
    driver = {"horizon": None, "prior_strength": None, "risk_aversion": 0}
    scenario = scenario.replace(gamma_shape=shape, responding=responding, **driver)
    long_run = solvers.portfolio(scenario)
    book = dict(zip(long_run.classes, long_run.stationary, strict=True))
    found = solvers.project(scenario, book, years=3, switch_to=scenario)
    books = long_run.books
    expected = [1, books.premium, books.reported_frequency, books.claims_paid]
    np.testing.assert_allclose(figures(found).T, [expected] * 3, rtol=1e-8)
    np.testing.assert_allclose(found.unreported_accidents, books.unreported_accidents, atol=1e-9)
    assert found.switch.paying_more == found.switch.paying_less == 0


@pytest.mark.parametrize(
    "changes", [{}, {"periods": "continuous"}, {"gamma_shape": None, "risk_aversion": 0.0003}]
)
def test_any_closed_book_of_one_class_tends_to_the_portfolio(changes):
    scenario = EXAMPLE.replace(**changes)
    if changes.get("risk_aversion"):
        scenario = scenario.replace(losses=bm_env.Gamma(2, 500))
    stationary = solvers.portfolio(scenario).stationary
    book = dict(enumerate(stationary)) if scenario.mixed else {5: 1}
    # A switch that sends everybody to the top leaves the portfolio's own mix of risks there.
    found = solvers.project(
        scenario, book, years=400, switch_to=scenario, mapping=dict.fromkeys(range(6), 5)
    )
    assert found.class_counts[0, 5] == pytest.approx(1)
    np.testing.assert_allclose(found.class_counts[-1], stationary, atol=1e-9)


def test_claim_counts_calibrate_each_class_with_credibility():
    policies = np.array([50_000, 15_000, 12_000, 15_000, 5000, 3])
    claims = np.array([6000, 1600, 1500, 1900, 800, 3])
    book = {"class": range(6), "policies": policies, "claims": claims}
    found = solvers.project(EXAMPLE, book, **OPEN)
    assert found.claims[0] == pytest.approx(claims.sum()) and found.calibration == "mix"
    plain = solvers.project(EXAMPLE, book, calibrate=False, **OPEN)
    assert plain.claims[0] == pytest.approx(found.implied_claims) != pytest.approx(claims.sum())
    np.testing.assert_allclose(found.class_counts[0], policies)

    def rate_in(label):  # a new scale whose deductible stops the claims of all other classes
        only = EXAMPLE.replace(responding=0, deductibles=np.where(np.arange(6) == label, 100, 1e9))
        reporting_all = EXAMPLE.replace(responding=0)
        return solvers.project(reporting_all, book, switch_to=only).claims[0] / policies[label]

    assert rate_in(0) == pytest.approx(0.12, rel=0.01) and rate_in(5) < 0.5


def test_drivers_of_one_frequency_have_that_calibrated():
    book = {"class": [0, 3], "policies": [700, 300], "claims": [100, 100]}
    alike = EXAMPLE.replace(gamma_shape=None)
    with pytest.warns(InputWarning, match="one frequency"):
        found = solvers.project(alike, book)
    again = solvers.project(found.scenario, {0: 700, 3: 300})
    assert found.claims[0] == pytest.approx(200) == again.claims[0]
    two = alike.replace(population=[DriverType(weight=1), DriverType(weight=1, frequency=0.16)])
    with pytest.warns(InputWarning, match="No mix .* 200 claims"):
        solvers.project(two, book)


def test_a_higher_deductible_is_no_response():
    deaf = EXAMPLE.replace(responding=0)
    found = solvers.project(deaf, BOOK, switch_to=deaf.replace(deductibles=500), **OPEN)
    assert np.all(found.claims < 0.9 * found.unchanged.claims)
    np.testing.assert_allclose(found.claims_from_response, 0, atol=1e-6)
    np.testing.assert_allclose(found.claims_paid_from_response, 0, atol=1e-3)


def test_classes_map_by_label_or_premium_or_as_given():
    three = bm_env.Scale.from_table([64, 100, 150], [["a", "c"]] * 3, classes="abc")
    lapse = [0.1, 0, 0, 0.2, 0, 0.3]
    found = solvers.project(EXAMPLE, BOOK, switch_to=three, lapse=lapse, new_business={5: 0.1})
    switch = found.switch
    assert switch.new_classes[:4] == ("a", "a", "b", "b") and switch.mapped_by == "nearest premium"
    assert found.scenario.scale.base_premium == 500 and found.scenario.scale.deductibles[0] == 100
    change = switch.paying_more * switch.mean_rise - switch.paying_less * switch.mean_fall
    assert change == pytest.approx(found.premium_income[0] - found.unchanged.premium_income[0])
    assert found.policies[1] == pytest.approx(found.unchanged.policies[1])
    by_label = solvers.project(EXAMPLE, BOOK, switch_to=ladder(2, [1, 2, 3, 4, 5, 6, 160]))
    assert by_label.switch.new_classes == tuple("012345")
    assert by_label.switch.paying_less == pytest.approx(10000)
    given = solvers.project(EXAMPLE, {0: 2, 3: 1}, switch_to=three, mapping={0: "c", "3": "A"})
    assert given.class_counts[0] == pytest.approx([1, 0, 2])


def test_a_mapping_that_upsets_the_order_gets_a_warning_and_rank_mends_it():
    reversed_labels = replace(ladder(2), classes=tuple("543210"))
    with pytest.warns(InputWarning, match="better classes move to .* worse"):
        solvers.project(EXAMPLE, BOOK, switch_to=reversed_labels)
    found = solvers.project(EXAMPLE, BOOK, switch_to=reversed_labels, mapping="rank")
    np.testing.assert_allclose(found.claims, found.unchanged.claims)
    higher = replace(ladder(2, [100, 150, 160, 170, 180, 190]), classes=tuple("abcdef"))
    with pytest.warns(InputWarning, match="5 of the present levels fall into one"):
        solvers.project(EXAMPLE, BOOK, switch_to=higher)


def test_a_new_class_between_two_others_has_a_lapse_rate_between_theirs():
    two = EXAMPLE.replace(scale=bm_env.step_scale([80, 120]), base_premium=500)
    three = bm_env.step_scale([80, 119, 120])
    found = solvers.project(two, {1: 5, 2: 5}, lapse=[0.1, 0.3], switch_to=three, mapping="rank")
    assert found.class_counts[1, 1] > 1
    assert found.policies[2] == pytest.approx(found.class_counts[1] @ [0.9, 0.8, 0.7])


def test_a_preset_gets_the_present_base_premium():
    found = solvers.project(
        EXAMPLE.replace(base_premium=800), BOOK, switch_to="malaysia", mapping="rank"
    )
    assert found.scenario.scale.base_premium == 800


def test_tables_by_class_may_be_columns_and_in_per_cent():
    lapse = {"class": range(6), "lapse (%)": [0.5] * 6}
    mapping = {"new class": [0] * 6, "class": range(6)}
    found = solvers.project(EXAMPLE, BOOK, lapse=lapse, switch_to=EXAMPLE, mapping=mapping)
    assert found.policies[1] == pytest.approx(9950) and found.switch.paying_more == 0


@pytest.mark.slow
def test_a_switch_between_scales_with_memory_and_kinds():
    found = solvers.project(
        "morocco", {"90": 70, "100": 20, "120": 10}, switch_to="morocco_proposed"
    )
    assert found.switch.new_classes[:3] == ("90", "100/1", "100/2")
    assert found.switch.paying_more == 0 and found.class_counts[0, 1:3].sum() == pytest.approx(20)
    long_run = solvers.portfolio("morocco_proposed").books
    assert found.claims[-1] / 100 == pytest.approx(long_run.reported_frequency, rel=1e-3)


FILES = {
    "counts": "class,policies\n0,3\n3,1\n",
    "german": "Stufe;Anzahl\n0;3,0\n3;1,0\nSumme;4,0\n",
    "extract": "id,class\na,0\nb,0\nc,3\nd,0\n",
    "exposure": "class,days\n0,730\n0,365\n3,365\n",
    "levels": "class,count\n60%,3\n100%,1\n",
}


@pytest.mark.filterwarnings("ignore::bm_env.InputWarning")
@pytest.mark.parametrize("form", [*FILES, "series", "frame"])
def test_every_form_of_a_book_gives_the_same(form, tmp_path):
    columns = {"class": "Stufe", "policies": "Anzahl"} if form == "german" else {}
    if form in FILES:
        book = tmp_path / "book.csv"
        book.write_text(FILES[form])
    else:
        frame = pytest.importorskip("pandas").DataFrame({"class": [0, 0, 3, 0]})
        book = frame if form == "frame" else frame["class"].value_counts()
    found, expected = solvers.project(EXAMPLE, book, columns=columns), {0: 3, 3: 1}
    np.testing.assert_allclose(figures(found), figures(solvers.project(EXAMPLE, expected)))


@pytest.mark.parametrize(
    "text",
    [
        "class,lapse\n{},{}",
        "Storno, 2024\n\nStufe;Storno\n{};{}",
        "{};{}",
        "lapse\tx\tclass\n{1}\t5\t{0}",
    ],
)
def test_every_form_of_the_lapse_rates_gives_the_same(text, tmp_path):
    rates = [0.1, 0.125, 0.2, 0.2, 0.3, 1]
    header, _, row = text.rpartition("\n")
    cells = [str(x).replace(".", ",") if ";" in row else x for x in rates[:5]] + ["100%"]
    (tmp_path / "l.csv").write_text("\n".join([header, *map(row.format, range(6), cells)]))
    forms = rates, dict(enumerate(rates)), tmp_path / "l.csv"
    found = [solvers.project(EXAMPLE, BOOK, years=2, lapse=x).policies[1] for x in forms]
    assert found == pytest.approx([np.dot(list(BOOK.values()), 1 - np.array(rates))] * 3)


def test_a_book_that_runs_off_has_no_ratios():
    found = solvers.project(EXAMPLE, BOOK, years=2, lapse=1)
    assert found.policies[1] == 0 and np.isnan([found.loss_ratio[1], found.mean_level[1]]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"book": {9: 5}}, "book: there is no class '9'"),
        ({"book": {0: -5}}, "class 0 is -5"),
        ({"book": {0: 0}}, "no policy"),
        ({"book": {"class": [0, 1, 9], "policies": [5, 5, 1]}}, "row 3 .* lacks"),
        ({"book": {"class": [1, 2] * 15 + [9]}}, "row 31 .* lacks"),
        ({"book": {"class": [0, 1, 2], "policies": [5, 5, -1]}}, "row 3"),
        ({"book": {"class": [0, 1], "Anzahl": [5, 5]}}, "'anzahl'.*--policies-column"),
        ({"book": {"class": [0], "policies": [5], "claims": [0]}}, "--no-calibrate"),
        ({"lapse": 12}, "0.12 for 12%"),
        ({"lapse": [0.1, 0.2]}, "2 rates for 6 classes"),
        ({"lapse": {0: 0.1}}, "class 1 has no rate"),
        ({"lapse": [0.1] * 5 + [-1]}, "class 5 is -1"),
        ({"new_business": 1.5}, "at most 1"),
        ({"new_business": {0: 0.7, 1: 0.7}}, "sum of the rates"),
        ({"years": 0}, "years is 0"),
        ({"mapping": {0: 1}}, "--switch-to"),
        ({"switch_to": EXAMPLE, "mapping": {0: 1}}, "no new class for class 1, 2"),
        ({"switch_to": EXAMPLE, "mapping": {0: 7}}, "the new scale: there is no class '7'"),
        ({"scenario": EXAMPLE.replace(horizon=5)}, "horizon"),
        ({"scenario": "BonusMalusDrivers-v0"}, "context"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        solvers.project(**{"scenario": EXAMPLE, "book": BOOK} | arguments)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pdfs")
def test_the_command_reads_what_it_and_design_write(cli, tmp_path):
    (tmp_path / "s.toml").write_text(EXAMPLE.to_toml())
    (tmp_path / "b.csv").write_text("class,policies\n0,60\n3,40\n")
    cli("design", "s.toml", "--classes", "4:5", "--up", "2", "--out", "d")
    command = "project", "s.toml", "--book", "b.csv", "--lapse", 0.1, "--new-business", "0=0.1"
    from_table = cli(*command, "--switch-to", "d/scale.csv", "--out", "p", "--json")
    mapping = "--mapping", "p/mapping.csv"
    from_scenario = cli(*command, "--switch-to", "d/designed.toml", *mapping, "--json")
    assert from_table["claims"] == pytest.approx(from_scenario["claims"], rel=1e-4)
    assert from_table["unchanged"]["claims"] == cli(*command, "--json")["claims"]
    assert (tmp_path / "p/years.csv").read_text().count("\n") == 11
    printed = cli(*command, "--switch-to", "d/scale.csv", "--out", "p.xlsx")[0]
    for words in ("no claim counts", "by nearest premium", "pay more", "keep the barriers"):
        assert words in printed
    assert "0.12" in cli(*command[:4], "--lapse", "12%", code=2)[1]


@pytest.mark.slow
@pytest.mark.skipif(not PUBLIC.exists(), reason="needs the public portfolios")
def test_the_belgian_book_has_its_observed_claims():
    belgium = load_scenario("belgium").replace(base_premium=450, periods=12, gamma_shape=1.5)
    found = solvers.project(belgium.replace(frequency=0.15), PUBLIC / "beMTPL97.csv", lapse=0.12)
    assert found.claims[0] == pytest.approx(20_215, rel=0.01)
    assert found.implied_claims < 0.8 * 20_215
    assert found.premium_income[0] / found.policies[0] == pytest.approx(274, abs=1)
