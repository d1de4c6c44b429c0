"""Extracts that look like bonus hunger, or hide it, for another reason."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bm_env
import solvers
from bm_env import InputWarning
from bm_env.errors import collected_warnings
from bm_env.files.claims.extract import ReadOptions
from bm_env.files.claims.policies import read_policies
from experiments.benchmarks import departures, fitting
from experiments.benchmarks.departures import Deductibles, Departures, Glass
from experiments.benchmarks.extracts import simulate
from solvers.insurer.fit.sizes import SizeTable

TAIWAN = bm_env.load_scenario("taiwan").replace(periods=4, frequency=0.3)
BONUS = np.arange(10) < 3


def exposure_of(data):
    classes, years = np.unique(data.policies["class"], return_counts=True)
    return {"class": classes, "exposure": years}


def fit(data, keep=slice(None), factor=1):
    claims = {"class": data.claims["class"][keep], "amount": factor * data.claims["amount"][keep]}
    return solvers.fit(TAIWAN, exposure_of(data), claims)


@pytest.mark.slow
@pytest.mark.parametrize("in_bonus", [0.8, 1.25])
def test_a_spread_that_differs_by_class_is_no_evidence(in_bonus):
    def wider(_, accidents):
        return 1100 * (accidents.loss / 1100) ** np.where(BONUS, in_bonus, 1)[accidents.start]

    found = fit(simulate(TAIWAN, 1, 100_000, 0, Departures(distortions=(wider,))))
    assert found.evidence.hunger_p > 0.001 and found.verdict != "hunger"


@pytest.mark.slow
def test_glass_in_the_bonus_classes_is_told_from_hunger():
    glass = Departures(lapse=0.12, glass=Glass(np.where(BONUS, 0.6, 0.15), 270, 0.5))
    found = fit(simulate(TAIWAN, 1, 100_000, 0, glass))
    assert found.evidence.hunger_p < 0.001 and found.verdict == "cannot tell"
    assert "commoner in some classes" in found.explanation and found.unreported_accidents == 0
    data = simulate(TAIWAN, 0.3, 100_000, 0, glass)
    found = fit(data)
    low, high = found.intervals["unreported_accidents"]
    assert found.verdict == "hunger" and low < data.unreported < high
    assert "--only" in found.explanation


@pytest.mark.slow
def test_thinning_below_other_classes_barriers_is_no_hunger():
    data = simulate(TAIWAN, 1, 100_000, 0, Departures(lapse=0.12))
    barriers = solvers.solve(TAIWAN).barriers
    index = np.array([TAIWAN.scale.classes.index(label) for label in data.claims["class"]])
    reports_all = np.random.default_rng(0).random(len(index)) < 0.3

    def thinned(thresholds):
        return fit(data, reports_all | (data.claims["amount"] > thresholds[index]))

    assert thinned(barriers).verdict == "hunger"
    found = thinned(barriers[[1, 3, 5, 6, 0, 4, 2, 7, 8, 9]])
    assert found.evidence.hunger_p < 0.001 and found.verdict == "cannot tell"
    assert "not the classes' own barriers" in found.explanation


@pytest.mark.slow
@pytest.mark.parametrize("reporting_all", [0.3, 1])
@pytest.mark.parametrize("amounts", [[150, 600], np.arange(50, 700, 25)])
def test_each_policys_deductible_truncates_its_claims_and_moves_its_barrier(reporting_all, amounts):
    terms = Deductibles(np.array(amounts), np.where(BONUS, 0.2, 0.7), stated=True)
    data = simulate(TAIWAN, reporting_all, 100_000, 1, Departures(lapse=0.1, deductibles=terms))
    columns = {"id": "id", "deductible": "deductible"}
    found = solvers.fit(TAIWAN, data.policies, data.claims, columns=columns)
    low, high = found.intervals["unreported_accidents"]
    assert (found.verdict == "hunger") == (reporting_all < 1)
    assert low < data.unreported < high
    assert found.unreported_accidents == pytest.approx(data.unreported, abs=0.04)
    assert found.barrier_factor in (None, pytest.approx(1, abs=0.15))
    mean = data.policies["deductible"].mean()
    np.testing.assert_allclose(found.scenario.scale.deductibles, mean, atol=0.01)


def test_a_row_of_mixed_deductibles_is_weighted_by_accidents_not_by_claims():
    rng = np.random.default_rng(0)
    shares = []
    for _ in range(20):
        deductible, loss = rng.choice([100, 2000], 800), rng.lognormal(7, 1.2, 800)
        claimed = loss > deductible
        table = {"class": ["1"] * 800, "claims": claimed, "amount": loss * claimed, "d": deductible}
        data = read_policies(TAIWAN.scale, table, None, ReadOptions({"deductible": "d"}))
        sizes = SizeTable.of(data, np.zeros(1))
        shares.append(sizes.covered[0, sizes.edges.searchsorted(500)])
        assert (data.amount_deductible == 100).mean() > 0.7
    assert np.mean(shares) == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "slip"), [(100, "in cents"), (0.001, "in thousands")])
def test_amounts_in_another_unit_give_no_bound(factor, slip):
    with pytest.warns(InputWarning, match=f"{slip}.*--base-premium"):
        found = fit(simulate(TAIWAN, 0.3, 30_000, 0), factor=factor)
    assert found.verdict == "cannot tell" and found.intervals["unreported_accidents"][1] == 1


@pytest.mark.slow
@settings(max_examples=6)
@given(st.sampled_from([0.3, 1.2]), st.sampled_from([0, 0.3, 1]), st.sampled_from([0, 200]))
def test_a_clean_extract_gets_no_warning(sigma, reporting_all, deductible):
    scenario = TAIWAN.replace(losses=bm_env.Lognormal(7, sigma), deductibles=deductible)
    data = simulate(scenario, reporting_all, 20_000, 0, Departures(rounding=10))
    with collected_warnings() as said:
        solvers.fit(scenario, exposure_of(data), data.claims)
    assert not said


@pytest.mark.parametrize("family", departures.TUNED_ON | departures.HELD_OUT)
def test_every_family_of_the_benchmark_changes_the_extract(family):
    drawn = departures.drawn(np.random.default_rng(0), TAIWAN.scale, [family], Departures())
    plain, changed = (simulate(TAIWAN, 0.3, 300, 0, x).claims["amount"] for x in (None, drawn))
    assert not np.array_equal(plain, changed)


def test_a_random_trial_has_several_departures_and_never_changes():
    one, again, other = (fitting.random_trial(seed, True, True) for seed in (1, 1, 3))
    assert one.reporting_all == again.reporting_all != other.reporting_all
    assert len(one.departures.distortions) >= 2
    assert fitting.random_trial(1, False, False).reporting_all == 1


@pytest.mark.slow
def test_a_minimum_bill_that_rises_with_the_barriers_is_no_hunger():
    brazil = bm_env.load_scenario("brazil").replace(frequency=0.2)
    least = solvers.solve(brazil).barriers

    def raised(rng, accidents):
        bills = least[accidents.start] * rng.lognormal(0, 0.25, len(accidents.loss))
        return np.maximum(accidents.loss, bills)

    data = simulate(brazil, 1, 100_000, 0, Departures(lapse=0.12, distortions=(raised,)))
    found = solvers.fit(brazil, exposure_of(data), data.claims)
    assert found.verdict == "cannot tell" and "minimum bill" in found.explanation


@pytest.mark.slow
@pytest.mark.usefixtures("no_pdfs")
def test_after_no_hunger_every_command_says_that_nobody_responds(cli, tmp_path):
    data = simulate(TAIWAN.replace(gamma_shape=1.5), 1, 20_000, 0, Departures(gamma_shape=1.5))
    rows = zip(*(data.policies[key] for key in ("class", "claims", "amount")), strict=True)
    lines = ["class,claims,amount", *(f"{x},{n},{paid:.2f}" for x, n, paid in rows)]
    (tmp_path / "p.csv").write_text("\n".join(lines))
    found = cli("fit", "taiwan", "--periods", 4, "--policies", "p.csv", "--out", "f", "--json")
    share = found["explanation"].partition("--responding ")[2].split()[0]
    assert 0 <= float(share) - (1 - found["intervals"]["honest_share"][0]) < 0.01
    for command in ("design", "portfolio", "solve", "study", "sample"):
        printed, said = cli(command, "f/fitted.toml")
        assert "No driver in the portfolio" in said and "--responding" in said
        assert "drivers respond to the levels" not in printed
    books = cli("portfolio", "f/fitted.toml", "--responding", share, "--json")["books"]
    assert books["unreported_accidents"] > 0.01
    assert "No driver" not in cli("portfolio", "f/fitted.toml", "--responding", share)[1]


@given(st.floats(0, 1), st.floats(0, 1), st.integers(0, 3))
@settings(max_examples=10)
def test_a_share_that_responds_is_that_mixture_of_the_two_portfolios(before, share, seed):
    types = [bm_env.DriverType(weight=2, frequency=0.1 + seed / 10), bm_env.DriverType(weight=1)]
    scenario = TAIWAN.replace(population=types[: seed % 3])
    mixed = scenario.replace(responding=before).replace(responding=share)
    ends = [solvers.portfolio(scenario, x).stationary for x in ("optimal", "always")]
    assert mixed.responding == pytest.approx(share) and len(mixed.population) <= 4
    np.testing.assert_allclose(
        solvers.portfolio(mixed).stationary, np.dot([share, 1 - share], ends), atol=1e-12
    )
