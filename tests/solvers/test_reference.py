"""Figures from an independent implementation, from textbooks and from the papers."""

import json
import runpy
from collections import Counter

import numpy as np
import pytest
from helpers import DATA, ROOT, SPAIN, table
from numpy.testing import assert_allclose

import bm_env
import solvers
from bm_env import DriverType, Scale, load_scenario

REFERENCE = DATA / "reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
SCALES = json.loads((REFERENCE / "scales.json").read_text())


def reference_file(name):
    # The French claims may not be passed on, so their scenario lies outside the repository.
    folder = ROOT.parent / "shared" / "reference" if "french" in name else REFERENCE
    if not (folder / f"{name}.toml").exists():
        pytest.skip("the French claims are absent")
    return folder / f"{name}.toml"


def reference(name):
    return load_scenario(reference_file(name))


@pytest.mark.parametrize("name", EXPECTED)
def test_the_stored_answers_can_be_recomputed_without_us(name):
    answers = runpy.run_path(str(REFERENCE / "recompute.py"))["answers"](reference_file(name))
    assert answers.keys() == EXPECTED[name].keys() - {"classes"}
    for key, found in answers.items():
        assert_allclose(found, EXPECTED[name][key], rtol=1e-7, err_msg=key)


def poisson(name, **changes):
    return SPAIN.replace(
        scale=Scale.from_table(**SCALES[name]), frequency=0.1, periods="continuous", **changes
    )


@pytest.mark.parametrize("method", ["policy-iteration", "value-iteration"])
@pytest.mark.parametrize("name", EXPECTED)
def test_reference_values(name, method):
    scenario, expected = reference(name), EXPECTED[name]
    solution = solvers.solve(scenario, method)
    assert list(scenario.scale.classes) == expected["classes"]
    assert_allclose(solution.barriers, expected["barriers"], rtol=1e-7)
    assert_allclose(solution.values, expected["values"], rtol=1e-7)
    assert solution.error_bound < 1e-9 * solution.values.max()
    for label, policy in (("optimal", solution), ("always", "always")):
        chain = solvers.chain(scenario, policy)
        assert_allclose(chain.stationary, expected[f"stationary_{label}"], rtol=1e-7)
        assert_allclose(chain.mean_premium, expected[f"mean_premium_{label}"], rtol=1e-7)


@pytest.mark.parametrize("name", ["spain", "ladder_5", "ladder_6"])
def test_presets_are_the_reference_scenarios(name):
    assert load_scenario(name).to_dict() == reference(name).to_dict()


@pytest.mark.parametrize("name", [name for name in SCALES if name != "belgium"])
def test_presets_are_the_published_scales(name):
    written = load_scenario(name).to_dict()["scale"]
    assert written == poisson(name, base_premium=500).to_dict()["scale"]


def test_belgium_is_the_published_table_with_the_four_year_rule():
    scale, plain = load_scenario("belgium").scale, Scale.from_table(**SCALES["belgium"])
    assert len(scale) == 35 and "18/2" in scale.classes
    rng = np.random.default_rng(0)
    state, step, claim_free = scale.entry, plain.entry, 0
    for claims in rng.poisson(0.22, 20_000).clip(max=5):
        state, step = scale.moves[state, claims], plain.moves[step, claims]
        claim_free = 0 if claims else claim_free + 1
        step = min(step, 14) if claim_free >= 4 else step
        assert scale.classes[state].split("/")[0] == plain.classes[step]
        assert scale.levels[state] == plain.levels[step]


def french_levels(*years):
    scale = load_scenario("france").scale
    states = [scale.entry]
    for claims in years:
        states.append(scale.moves[states[-1], claims])
    return scale.levels[states].tolist()


def test_france_follows_its_code():
    assert french_levels(*[0] * 13) == [100, 95, 90, 85, 80, 76, 72, 68, 64, 60, 57, 54, 51, 50]
    assert french_levels(2, 0, 0) == [100, 156, 148, 100]
    assert french_levels(2, 0, 1, 0, 0)[-3:] == [185, 175, 100]
    assert french_levels(*[0] * 15, 1)[-1] == 62  # after two years at 50
    assert french_levels(*[0] * 16, 1, 1)[-2:] == [50, 62]  # after three, one claim is free
    assert french_levels(10)[-1] == 350


def test_malaysia_and_brazil_of_loss_data_analytics():
    law = [0.09516258, 0.08610666, 0.07791253, 0.07049817, 0.06378939, 0.6065307]
    assert_allclose(solvers.chain(poisson("malaysia"), "always").stationary[::-1], law, atol=5e-8)
    scenario = poisson("brazil", base_premium=1000)
    chain = solvers.chain(scenario, "always")
    assert chain.mean_premium == pytest.approx(656.5, abs=0.05)
    laws = [np.full(7, 1 / 7) @ np.linalg.matrix_power(chain.matrix, year) for year in range(1, 6)]
    assert_allclose(laws @ scenario.scale.premiums, [766.9, 737.6, 713.1, 693.8, 679.2], atol=0.05)


@pytest.mark.parametrize(
    ("name", "premium", "rsal", "efficiency"),
    [
        ("belgium", 58.6539, 0.03188, 0.21482),
        ("switzerland", 57.2425, 0.05441, 0.47951),
        ("hong_kong", 47.7471, 0.12912, 0.18834),
    ],
)
def test_indicators_of_a_second_implementation(name, premium, rsal, efficiency):
    chain = solvers.chain(poisson(name), "always")
    assert chain.mean_premium == pytest.approx(premium, abs=5e-5)
    assert_allclose([chain.rsal, chain.efficiency], [rsal, efficiency], atol=5e-6)


def test_malaysian_portfolio_of_loss_data_analytics():
    types = [DriverType(weight=w, frequency=f) for w, f in ((0.6, 0.1), (0.3, 0.3), (0.1, 0.5))]
    result = solvers.portfolio(poisson("malaysia", population=types, gamma_shape=1.5), "always")
    law = [0.1621921, 0.1129319, 0.08485348, 0.06686052, 0.05442063, 0.5187414]
    assert_allclose(result.stationary[::-1], law, atol=1e-6)


def test_norberg_relativities_of_denuit_and_others():
    scenario = poisson("malaysia", gamma_shape=0.889).replace(frequency=0.1474)
    relativities = 100 * solvers.portfolio(scenario, "always").relativities
    assert_allclose(relativities, [54.7, 122.0, 134.8, 150.7, 170.9, 197.3], atol=0.1)


@pytest.mark.parametrize("losses", [bm_env.Gamma(2, 30), bm_env.Lomax(0.5, 10), [5.0, 80.0]])
def test_two_classes_of_liang_and_others(losses):
    scenario = table([60, 100], [[1, 2], [1, 2]], losses=losses, loss_timing="start")
    assert_allclose(solvers.solve(scenario).barriers, 40 / 1.05)


def test_lemaire():
    solution = solvers.solve(reference("swiss_continuous"), "lemaire")
    assert_allclose(solution.barriers[[0, 9, 21]], [429.239, 1976.986, 667.121], atol=5e-4)


def test_periods_approach_continuous_time_as_one_over_m():
    limit = EXPECTED["swiss_continuous"]["barriers"]
    gaps = [
        m * np.abs(solvers.solve(reference("swiss_1").replace(periods=m)).barriers - limit).max()
        for m in (24, 96, 384)
    ]
    assert_allclose(gaps, gaps[-1], rtol=0.01)


def test_actuarial_equilibrium():
    assert solvers.equilibrium_losses("spain").losses.mean == pytest.approx(993.07, abs=0.005)
    books = solvers.chain(solvers.equilibrium_losses("morocco_proposed"), "always").books
    assert books.premium == pytest.approx(books.losses)


@pytest.mark.parametrize(
    ("name", "groups", "reachable"),
    [("morocco", [7, 5, 14], 29), ("morocco_proposed", [15, 20, 135, 10, 65, 90, 360], 436)],
)
def test_moroccan_scales(name, groups, reachable):
    scenario = load_scenario(name)
    mixes = [label.split("/")[1].split("+") for label in scenario.scale.classes[3:]]
    assert list(Counter(tuple(n != "0" for n in mix) for mix in mixes).values()) == groups
    law, z = solvers.chain(scenario, "always").stationary, np.exp(-0.1)
    assert_allclose(law[:3], [z**3, (1 - z) * z, (1 - z) * z**2], rtol=1e-12)
    assert (law > 0).sum() == reachable
    assert scenario.model.size < 10_000
    # One bodily claim in twelve periods, and no other.
    chance = -np.expm1(-0.1 / 12)
    bodily = next(i for i, x in enumerate(scenario.scale.classes) if x.endswith("0+1"))
    assert law[bodily] == pytest.approx(12 * 0.1 * chance * (1 - chance) ** 11)
