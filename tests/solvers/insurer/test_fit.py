import numpy as np
import pytest
from helpers import ROOT, SPAIN, assert_chi_square
from scipy import stats

import bm_env
import solvers
from bm_env import InputError, InputWarning, load_scenario
from bm_env.files.claims.policies import Reading, read_policies
from experiments.benchmarks.fitting import simulate
from solvers.insurer.fit.likelihood import Likelihood

LADDER = load_scenario("switzerland").replace(
    scale=bm_env.step_scale([60, 80, 100, 130, 170], up=2), base_premium=800, frequency=0.3
)
BELGIAN = ROOT.parent / "shared/data/beMTPL97.csv"


def joined(parts):
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def assert_covers(found, **truth):
    for name, value in truth.items():
        low, high = found.intervals[name]
        assert low - (high - low) / 4 <= value <= high + (high - low) / 4, name  # 3 errors


@pytest.mark.parametrize(
    "scenario",
    [
        LADDER.replace(periods=4, frequency=1.2, deductibles=150),
        SPAIN.replace(periods=3, frequency=1, losses=bm_env.Gamma(2, 30)),
        LADDER.replace(risk_aversion=0.001),
    ],
)
def test_the_model_gives_what_the_environment_reports(scenario):
    data = read_policies(scenario.scale, simulate(scenario, 0.4, 150_000, 0), None, Reading({}))
    likelihood = Likelihood(scenario, data, None)
    law = {name: getattr(scenario.losses, name) for name in likelihood.law_names}
    truth = {"honest_share": 0.4, "frequency": scenario.accidents.rate, **law}
    expected = likelihood.expected(truth)
    sizes = expected.sizes * likelihood.observed.sum(axis=1, keepdims=True)
    assert_chi_square(likelihood.observed.ravel(), sizes.ravel() / sizes.sum())
    rates = expected.claims_at_one_frequency
    assert np.all(np.abs(data.claims - rates) < 4 * np.sqrt(rates))


@pytest.mark.parametrize(("share", "verdict"), [(0, "hunger"), (0.3, "hunger"), (1, "no hunger")])
def test_it_recovers_the_truth(share, verdict):
    data = simulate(LADDER, share, 40_000, 1)
    found = solvers.fit(LADDER.replace(frequency=2, losses=bm_env.Lognormal(1, 1)), data)
    assert found.verdict == verdict
    assert_covers(found, honest_share=share, frequency=0.3, mu=7, sigma=1.2)
    assert np.ptp(found.intervals["frequency"]) < 0.06
    likelihood = Likelihood(LADDER, read_policies(LADDER.scale, data, None, Reading({})), None)
    truth = {"honest_share": share, "frequency": 0.3, "mu": 7, "sigma": 1.2}
    assert found.log_likelihood >= -likelihood.deviance(truth) / 2
    # The naive figures, and without hunger the intervals too, have closed forms.
    logs = np.log(data["amount"][data["claims"] > 0])
    assert found.naive.severity.mu == pytest.approx(logs.mean(), abs=0.002)
    assert found.naive.frequency == pytest.approx(-np.log1p(-data["claims"].mean()), rel=1e-3)
    if share == 1:
        assert np.ptp(found.intervals["mu"]) > 0.99 * 2 * 1.96 * stats.sem(logs)


def test_it_finds_a_gamma_and_rising_frequencies_are_no_hunger():
    factors = stats.gamma(2, scale=1 / 2).ppf((np.arange(30) + 0.5) / 30)
    drivers = [LADDER.replace(frequency=0.3 * factor) for factor in factors]
    honest = joined([simulate(each, 1, 1500, seed) for seed, each in enumerate(drivers)])
    assert solvers.fit(LADDER, honest).verdict == "no hunger"
    mixed = joined([simulate(each, 0.5, 1500, seed) for seed, each in enumerate(drivers)])
    found = solvers.fit(LADDER.replace(gamma_shape=10), mixed)
    assert_covers(found, honest_share=0.5, frequency=0.3, gamma_shape=2)
    assert found.scenario.accidents.gamma_shape == found.gamma_shape < 3


@pytest.mark.parametrize("years", [1500, 15_000])
@pytest.mark.parametrize("family", [bm_env.Exponential(1), bm_env.Lomax(2, 1)])
def test_a_law_of_the_wrong_shape_invents_no_hunger(family, years):
    data = simulate(LADDER.replace(losses=bm_env.Gamma(3, 600)), 1, years, 0)
    found = solvers.fit(LADDER.replace(losses=family), data)
    assert found.likeliest.honest_share < 0.6  # which the likelihood alone would have claimed
    assert (found.verdict, found.honest_share) == ("cannot tell", 1)
    assert found.intervals["honest_share"][1] == 1 and "gamma law fits best" in found.explanation


def test_hunger_shows_between_classes_under_a_wrong_law():
    data = simulate(LADDER, 0.2, 60_000, 0)
    found = solvers.fit(LADDER.replace(losses=bm_env.Exponential(1)), data)
    assert found.verdict == "hunger" and "does not fit" in found.explanation


def test_few_claims_cannot_tell():
    assert "too few" in solvers.fit(LADDER, simulate(LADDER, 1, 200, 0)).explanation


@pytest.mark.usefixtures("blank_pictures")
def test_a_list_of_paid_claims_by_level_gives_a_scenario_for_other_commands(cli, tmp_path):
    scenario = load_scenario("belgium").replace(frequency=0.3, deductibles=50)
    data = simulate(scenario, 0.5, 30_000, 0)
    levels = np.array([label.partition("/")[0] for label in data["class"]])
    years = [f"{level};{(levels == level).sum()}" for level in set(levels)]
    hit = data["claims"] > 0
    paid = [
        f"{x};{y - 50:.2f}".replace(".", ",")
        for x, y in zip(levels[hit], data["amount"][hit], strict=True)
    ]
    (tmp_path / "years.csv").write_text("\n".join(["Stufe;Jahre", *years]))
    (tmp_path / "paid.csv").write_text("\n".join(["Stufe;amount", *paid]))
    command = (
        "fit",
        "belgium",
        "--deductible",
        50,
        "--policies",
        "years.csv",
        "--claims",
        "paid.csv",
    )
    assert "--class-column" in cli(*command, code=2)[1]
    command += "--class-column", "stufe", "--exposure-column", "Jahre"
    assert "--net" in cli(*command, code=2)[1]
    found = cli(*command, "--net", "--out", "out", "--json")
    assert found["severity"]["distribution"] == "lognormal" and "18" in found["by_class"]["class"]
    assert found["honest_share"] == pytest.approx(0.5, abs=0.08)
    books = cli("portfolio", "out/fitted.toml", "--json")["books"]
    assert books["unreported_accidents"] == pytest.approx(found["unreported_accidents"])
    assert cli("solve", "out/fitted.toml", "--json")["assumed"]["frequency"] == found["frequency"]
    assert "bonus hunger" in (tmp_path / "out/fit.html").read_text()


@pytest.mark.skipif(not BELGIAN.exists(), reason="needs the Belgian policies")
def test_the_belgian_policies_show_no_hunger_and_a_poor_fit():
    with pytest.warns(InputWarning, match="--periods 12"):
        found = solvers.fit(load_scenario("belgium").replace(base_premium=450), BELGIAN)
    assert found.likeliest.honest_share > 0.95 and not found.evidence.law_fits
    assert found.verdict == "cannot tell" and "occurs 1," in found.explanation


GOOD = {"class": [1] * 200, "exposure": [1] * 200, "claims": [0, 1] * 100}
GOOD["amount"] = np.multiply(GOOD["claims"], range(200))


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("class", 9, "row 3: there is no class '9'"),
        ("exposure", -1, "row 3: exposure"),
        ("exposure", np.nan, "row 3: exposure"),
        ("claims", 0.5, "whole number"),
        ("amount", 70, "no claim"),
    ],
)
def test_a_bad_cell_is_named(column, cell, message):
    cells = np.array(GOOD[column], dtype=float)
    cells[2] = cell
    with pytest.raises(InputError, match=message):
        solvers.fit(SPAIN, GOOD | {column: cells})


@pytest.mark.parametrize(
    ("scenario", "changes", "message"),
    [
        (SPAIN, {"exposure": [365] * 200}, "Give years"),
        (SPAIN, {"exposure": [0.1] * 200}, "more --periods"),
        (SPAIN, {"amount": [0, 5] * 100}, "amounts that differ"),
        (SPAIN, {"claims": [1]}, "differ in length"),
        (SPAIN.replace(losses=[1, 2]), {}, "--distribution"),
        (SPAIN.replace(periods="continuous"), {}, "--periods 12"),
        (SPAIN.replace(horizon=3), {}, "horizon"),
        ("morocco", {}, "kinds"),
    ],
)
def test_refusals(scenario, changes, message):
    with pytest.raises(InputError, match=message):
        solvers.fit(scenario, GOOD | changes)


def test_an_interval_ends_where_a_steep_profile_does():
    """Without hunger only the deductible hides accidents, which bounds their share from below."""
    scenario = LADDER.replace(deductibles=150)
    data = simulate(scenario, 1, 20_000, 0)
    low = solvers.fit(scenario, data).intervals["unreported_accidents"][0]
    logs, edge = np.log(data["amount"][data["claims"] > 0]), np.log(150)

    def deviance(share):  # of a truncated normal with that share below the edge
        sigma = np.linspace(1, 1.4, 401)[:, None]
        mu = edge - sigma * stats.norm.ppf(share)
        return -2 * (stats.norm.logpdf(logs, mu, sigma) - np.log1p(-share)).sum(axis=1).max()

    least = min(map(deviance, np.linspace(low, 1.4 * low, 30)))
    assert deviance(low) - least == pytest.approx(3.84, abs=0.8)


def test_total_rows_are_left_out_and_missing_claims_are_noticed(tmp_path):
    data = simulate(LADDER, 1, 8000, 0)
    rows = [
        f"{n},{c},1,{k:g},{x:.2f}"
        for n, (c, _, k, x) in enumerate(zip(*data.values(), strict=True))
    ]
    path = tmp_path / "policies.csv"
    path.write_text("\n".join(["policy,class,exposure,claims,amount", *rows, "Summe,,8000,9,99"]))
    with pytest.warns(InputWarning, match="total or summary row.*8002"):
        read = read_policies(LADDER.scale, path, None, Reading({}))
    assert read.exposure.sum() == 8000 and read.claims.sum() == data["claims"].sum()
    for column in ("claims", "amount"):
        data[column][data["class"] == "3"] = 0
    with pytest.warns(InputWarning, match="Class 3 has 0 claims"):
        solvers.fit(LADDER, data)


def test_a_claim_just_below_a_barrier_does_not_trap_the_fit():
    scenario = load_scenario("switzerland").replace(periods=12)
    data = simulate(scenario, 0, 300_000, 12)
    likelihood = Likelihood(scenario, read_policies(scenario.scale, data, None, Reading({})), None)
    truth = {"honest_share": 0.0, "frequency": 0.1, "mu": 7.0, "sigma": 1.2}
    trapped = likelihood.maximum(truth | {"frequency": 0.101, "sigma": 1.21}, fixed_share=True)
    assert (
        likelihood.maximum_around(trapped).deviance < likelihood.deviance(truth) < trapped.deviance
    )
