"""`fit` against simulations of the environment's rules, closed forms and public portfolios."""

import numpy as np
import pytest
from helpers import ROOT, SPAIN
from scipy import optimize, special, stats

import bm_env
import solvers
from bm_env import InputError, InputWarning, load_scenario
from experiments.benchmarks.departures import Departures
from experiments.benchmarks.extracts import simulate
from solvers.insurer.fit import counts, loglinear, posterior

LADDER = load_scenario("switzerland").replace(
    scale=bm_env.step_scale([60, 80, 100, 130, 170], up=2), base_premium=800, frequency=0.3
)
TAIWAN = load_scenario("taiwan").replace(periods=4, frequency=0.3)
PUBLIC = ROOT.parent / "shared/data"
needs_public_data = pytest.mark.skipif(not PUBLIC.exists(), reason="needs the public portfolios")


def assert_covers(found, **truth):
    for name, value in truth.items():
        low, high = found.intervals[name]
        assert low - (high - low) / 4 <= value <= high + (high - low) / 4, name  # 3 errors


def test_the_simulation_has_the_exact_long_run():
    types = [bm_env.DriverType(weight=0.6), bm_env.DriverType(weight=0.4, rational=False)]
    scenario = TAIWAN.replace(deductibles=150)
    exact = solvers.portfolio(scenario.replace(population=types)).books.unreported_accidents
    assert simulate(scenario, 0.4, 100_000, 0).unreported == pytest.approx(exact, abs=0.008)


@pytest.mark.parametrize(("share", "verdict"), [(0, "hunger"), (0.3, "hunger"), (1, "no hunger")])
def test_it_recovers_the_truth(share, verdict):
    policies = 150_000 if share == 1 else 60_000  # it takes more data to rule hunger out
    data = simulate(LADDER, share, policies, 1)
    found = solvers.fit(LADDER.replace(frequency=2, losses=bm_env.Lognormal(1, 1)), data.policies)
    assert found.verdict == verdict
    assert_covers(found, honest_share=share, frequency=0.3, mu=7, sigma=1.2)
    assert_covers(
        found, unreported_accidents=data.unreported, accidents_per_year=data.accidents.mean()
    )
    assert np.ptp(found.intervals["frequency"]) < (0.08 if share else 0.15)
    assert found.claims_per_year == len(data.claims["id"]) / policies <= found.accidents_per_year
    assert -np.expm1(-found.frequency) == pytest.approx(found.accidents_per_year)
    # The naive figures have closed forms.
    logs = np.log(data.claims["amount"])
    assert found.naive.severity.mu == pytest.approx(logs.mean(), abs=0.004)
    assert found.naive.accidents_per_year == pytest.approx(found.claims_per_year)
    for label, reporting in zip(LADDER.scale.classes, found.reporting, strict=True):
        own = data.policies["class"] == label
        true = data.policies["claims"][own].sum() / data.accidents[own].sum()
        assert reporting == pytest.approx(true, abs=0.05)
    if share == 1:
        assert "at most" in found.explanation and "same in every class" in found.explanation
        assert np.ptp(found.intervals["mu"]) > 2 * 1.96 * stats.sem(logs)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.3, 1])
def test_all_departures_at_once_neither_hide_nor_invent_hunger(share):
    data = simulate(TAIWAN, share, 60_000, 2, Departures(0.12, 0.3, True, 0.5, 0.2, 1.5))
    found = solvers.fit(TAIWAN.replace(gamma_shape=9), data.policies, data.claims)
    assert (found.verdict == "hunger") == (share < 1) and found.gamma_shape < 3
    assert_covers(found, unreported_accidents=data.unreported)
    assert isinstance(found.scenario.losses, bm_env.Empirical) and not found.evidence.law_fits
    mean = 0.4 * np.exp(6.245) + 0.45 * np.exp(8.3) + 0.15 * 1200
    assert mean < found.scenario.mean_loss < 1.3 * mean


@pytest.mark.slow
def test_each_policys_premium_sharpens_the_evidence():
    data = simulate(TAIWAN, 0.3, 40_000, 3, Departures(premium_spread=0.6))
    columns = {"id": "id", "premium": "premium"}
    known = solvers.fit(TAIWAN.replace(base_premium=1), data.policies, data.claims, columns=columns)
    unknown = solvers.fit(TAIWAN, data.policies, data.claims)
    assert known.evidence.likelihood_ratio > 2 * unknown.evidence.likelihood_ratio
    assert known.scenario.scale.base_premium == pytest.approx(500, rel=0.02)
    assert_covers(known, unreported_accidents=data.unreported)


@pytest.mark.slow
def test_a_wrong_base_premium_is_absorbed_and_named():
    data = simulate(LADDER, 0.3, 60_000, 4)
    found = solvers.fit(LADDER.replace(base_premium=400), data.policies)
    assert found.barrier_factor == pytest.approx(2, rel=0.1) and "base premium" in found.explanation
    assert_covers(found, unreported_accidents=data.unreported)


@pytest.mark.slow
def test_a_family_of_the_wrong_shape_invents_no_hunger():
    data = simulate(LADDER.replace(losses=bm_env.Gamma(3, 600)), 1, 15_000, 0)
    found = solvers.fit(LADDER, data.policies, distribution="exponential")
    assert found.verdict != "hunger" and found.honest_share == 1
    assert "gamma distribution fits better" in found.explanation
    assert found.scenario.mean_loss == pytest.approx(data.claims["amount"].mean(), rel=1e-5)


@pytest.mark.slow
def test_without_a_family_a_portfolio_in_which_all_hold_has_only_a_lower_bound():
    data = simulate(LADDER, 0, 30_000, 0)
    found = solvers.fit(LADDER, data.policies, distribution="free")
    low, high = found.intervals["unreported_accidents"]
    assert 0 < low < data.unreported and high == 1 and "At least" in found.explanation


@pytest.mark.slow
def test_a_floor_for_all_classes_and_few_claims_are_no_evidence():
    data = simulate(LADDER, 1, 8000, 0)
    above = {key: values[data.claims["amount"] > 400] for key, values in data.claims.items()}
    policies = {key: data.policies[key] for key in ("class", "exposure")}
    with pytest.warns(InputWarning, match=r"No claim is below 400\.\d\d.*--deductible"):
        found = solvers.fit(LADDER, policies, above)
    low, high = found.intervals["accidents_per_year"]
    assert found.verdict != "hunger" and low < found.accidents_per_year < high
    assert solvers.fit(LADDER, simulate(LADDER, 1, 200, 0).policies).verdict == "cannot tell"


def test_the_log_linear_fit_is_the_maximum():
    rng = np.random.default_rng(0)
    seen, reporting = rng.poisson(30, (3, 6)).astype(float), rng.uniform(0.1, 1, (3, 6))
    priors = loglinear.Priors(roughness=3).with_effect(np.array([1.0, 1, 0, 0, 0, 0]))
    model = loglinear.LogLinear.of(
        seen, np.geomspace(10, 300, 7), seen.sum(axis=0), np.zeros(3), priors
    )

    def deviance(terms):
        own = terms[9:].reshape(3, 4)
        expected = np.exp(terms[:3, None] + terms[3:9] + own @ model.effects) * reporting
        return (
            2 * special.kl_div(seen, expected).sum()
            + (own**2).sum()
            + (np.diff(terms[4:8], 3)[0] / (np.log(30) / 6) ** 3 / 3) ** 2
        )

    least = optimize.minimize(deviance, np.zeros(21), method="SLSQP", tol=1e-10).fun
    assert model.settled(reporting)[1].deviance[0] == pytest.approx(least, abs=0.01)


def test_the_predicted_gain_of_a_further_effect_is_that_of_a_refit():
    rng = np.random.default_rng(1)
    seen = rng.poisson(2000, (4, 12)).astype(float)
    candidates = rng.random((3, 12))

    def settled(priors):
        edges = np.geomspace(10, 300, 13)
        model = loglinear.LogLinear.of(seen, edges, seen.sum(axis=0), np.zeros(4), priors)
        return model.settled(np.ones(seen.shape))

    model, fitted = settled(loglinear.Priors())
    gains, freedom = model.gains(fitted.claims[0], candidates)
    refits = [settled(loglinear.Priors().with_effect(x))[1].deviance[0] for x in candidates]
    np.testing.assert_allclose(gains, fitted.deviance[0] - refits, atol=0.05)
    np.testing.assert_allclose(freedom, 3, atol=0.02)  # what all four rows share is in p


def test_the_sampler_finds_a_narrow_normal_posterior():
    centre, errors = np.array([1.5, -1, 0.3]), np.array([0.01, 0.3, 2])
    sample = posterior.sample_posterior(
        lambda x: (((x - centre) / errors) ** 2).sum(axis=1), 3, 400, 30, np.random.default_rng(0)
    )
    drawn, spread = sample.draw(1000), (1 + errors**-2) ** -0.5
    assert np.all(np.abs(drawn.mean(axis=0) - centre * (spread / errors) ** 2) < 0.2 * spread)
    np.testing.assert_allclose(drawn.std(axis=0), spread, rtol=0.15)


def test_counts_alone_give_the_rate_and_the_gamma_shape():
    rng = np.random.default_rng(0)
    years = rng.uniform(0.2, 1, 60_000)
    claims = rng.poisson(0.4 * years * rng.gamma(2, 1 / 2, len(years)))
    found = solvers.fit(
        SPAIN, {"class": rng.integers(1, 6, len(years)), "exposure": years, "claims": claims}
    )
    assert_covers(found, gamma_shape=2, claims_per_year=0.4)
    assert found.verdict == "cannot tell" and "single claims" in found.explanation
    assert solvers.portfolio(found.scenario).books.frequency == pytest.approx(found.claims_per_year)
    assert counts.negative_binomial(years, rng.poisson(0.4 * years)) is None


@pytest.mark.slow
@pytest.mark.usefixtures("no_pdfs")
def test_a_list_of_paid_claims_by_level_gives_a_scenario_for_other_commands(cli, tmp_path):
    scenario = load_scenario("belgium").replace(frequency=0.3, deductibles=50)
    data = simulate(scenario, 0.5, 60_000, 0)
    levels = np.array([label.partition("/")[0] for label in data.policies["class"]])
    years = [f"{level};{(levels == level).sum()}" for level in set(levels)]
    claims = zip(levels[data.claims["id"]], data.claims["amount"], strict=True)
    paid = [f"{x};{y - 50:.2f}".replace(".", ",") for x, y in claims]
    (tmp_path / "years.csv").write_text("\n".join(["Stufe;Jahre", *years]))
    (tmp_path / "paid.csv").write_text("\n".join(["Stufe;amount", *paid, "3;-1"]))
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
    assert found["honest_share"] == pytest.approx(0.5, abs=0.1)
    assert len(found["reporting"]) == len(found["classes"]) == 35
    books = cli("portfolio", "out/fitted.toml", "--json")["books"]
    assert books["unreported_accidents"] == pytest.approx(found["unreported_accidents"], abs=0.02)
    assert books["frequency"] == pytest.approx(found["accidents_per_year"])
    assert "bonus hunger" in (tmp_path / "out/fit.html").read_text()
    assert f"paid.csv,{len(paid) + 2}," in (tmp_path / "out/unusable_rows.csv").read_text()


@pytest.mark.slow
@needs_public_data
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("belgium --base-premium 450 --policies beMTPL97.csv", {"claims_per_year": 0.1392}),
        (
            "france --policies pg17trainpol.csv --claims pg17trainclaim.csv "
            "--id-column id_client,id_vehicle",
            {"claims_per_year": 0.12391},
        ),
        (
            "singapore --policies SingaporeAuto.csv",
            {"claims_per_year": 0.1344, "gamma_shape": 1.495},
        ),
        ("brazil --policies swautoins.csv", {"claims_per_year": 0.0475}),
    ],
)
def test_public_portfolios_run_as_they_are(command, expected, cli):
    found = cli("fit", *(PUBLIC / x if ".csv" in x else x for x in command.split()), "--json")
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=5e-4)
    assert found["verdict"] != "hunger"
    with_amounts = command.startswith(("belgium", "france"))
    assert (found["intervals"]["unreported_accidents"][1] < 0.25) == with_amounts


GOOD = {"class": [1] * 200, "exposure": [1] * 200, "claims": [0, 1] * 100}
GOOD["amount"] = np.multiply(GOOD["claims"], range(200))


@pytest.mark.parametrize(
    ("scenario", "changes", "message"),
    [
        (SPAIN, {"exposure": [0.1] * 200}, "more --periods"),
        (SPAIN, {"claims": [1]}, "differ in length"),
        (SPAIN.replace(horizon=3), {}, "horizon"),
        ("morocco", {}, "kinds"),
    ],
)
def test_refusals(scenario, changes, message):
    with pytest.raises(InputError, match=message):
        solvers.fit(scenario, GOOD | changes)


@pytest.mark.slow
def test_continuous_time_empirical_losses_and_equal_amounts_are_taken():
    found = solvers.fit(SPAIN.replace(periods="continuous", losses=[1, 2]), GOOD)
    assert found.frequency == found.accidents_per_year == 0.5 and found.scenario.continuous
    assert "single claims" in solvers.fit(SPAIN, GOOD | {"amount": [0, 5] * 100}).explanation


def test_missing_claims_are_noticed():
    data = simulate(LADDER, 1, 8000, 0).policies
    for column in ("claims", "amount"):
        data[column][data["class"] == "3"] = 0
    with pytest.warns(InputWarning, match="Class 3 has 0 claims"):
        solvers.fit(LADDER, data)
