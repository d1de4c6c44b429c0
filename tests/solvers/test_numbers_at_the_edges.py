"""Inputs on which a plain formula loses its digits, or SciPy its way."""

import dataclasses
import math
import subprocess
import sys
import tomllib

import gymnasium
import mpmath
import numpy as np
import pytest
from helpers import SPAIN, table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import bm_env
import solvers
from bm_env import InputError, InputWarning, load_scenario

NEWER = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs a newer SciPy")


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("wealth", [5000, 400])
def test_a_power_utility_is_ruined_at_its_pole(power, wealth):
    def utility(money):
        return -1 / (wealth + money) ** power

    def cost(paid):
        return np.where(paid < wealth, -utility(-paid), np.inf)

    losses, premiums, down = np.array([20.0, 60, 300, 2000]), SPAIN.scale.premiums, [0, 0, 1, 2, 3]
    chance, d, values = SPAIN.accidents.per_year, 1 / 1.05, np.zeros(5)
    for _ in range(800):
        hold = cost(premiums[:, None] + d * losses) + d * values[down, None]
        best = np.minimum(hold, (cost(premiums) + d * values[4])[:, None]).mean(1)
        values = (1 - chance) * (cost(premiums) + d * values[down]) + chance * best
    barriers = wealth - premiums - (cost(premiums) + d * (values[4] - values[down])) ** (-1 / power)
    scenario = SPAIN.replace(utility=utility, losses=losses)
    solution = solvers.solve(scenario)
    assert_allclose(solution.values, values, rtol=1e-9)
    assert_allclose(solution.barriers, barriers / d, rtol=1e-7)
    assert (solvers.grade(scenario, "never").regret == np.inf) == (wealth < 2000)
    smooth = scenario.replace(losses=bm_env.Exponential(993))
    assert solvers.solve(smooth).barriers.max() < wealth
    assert solvers.grade(smooth, "never").regret == np.inf


@pytest.mark.parametrize(
    "utility",
    [
        lambda money: -1 / (150 + money),
        lambda money: (150 + money) ** 2,
        lambda money: math.log(abs(150 + money)),
        lambda money: -1 / (150 + float(money)) ** 2,
    ],
)
def test_where_any_utility_stops_rising_is_ruin(utility):
    scenario = SPAIN.replace(utility=utility, probability=1, losses=[900])
    assert np.all(SPAIN.scale.premiums + solvers.solve(scenario).barriers / 1.05 <= 150 + 1e-4)
    env = gymnasium.make("BonusMalus-v0", scenario=scenario)
    env.reset()
    assert env.step(0)[1] == -1e30


def test_a_constant_that_swamps_the_utility_is_noticed():
    with pytest.raises(InputError, match="constant term"):
        SPAIN.replace(utility=lambda money: ((5000 + money) ** -4 - 1) / -4)
    with pytest.warns(InputWarning, match="constant term"):
        SPAIN.replace(utility=lambda money: ((5000 + money) ** -2 - 1) / -2)


def test_premiums_past_ruin_are_refused():
    with pytest.raises(InputError, match="wealth"):
        SPAIN.replace(utility=lambda money: -1 / (50 + money))


@pytest.mark.parametrize("part", ["levels", "moves", "classes"])
def test_a_changed_moroccan_scale_is_stored_as_it_is(part):
    morocco = load_scenario("morocco")
    moves = morocco.scale.moves.copy()
    moves[1, 0, 0] = 0
    changed = {
        "levels": np.r_[80, morocco.scale.levels[1:]],
        "moves": moves,
        "classes": ("bonus", *morocco.scale.classes[1:]),
    }
    before = morocco.replace(scale=dataclasses.replace(morocco.scale, **{part: changed[part]}))
    after = load_scenario(tomllib.loads(before.to_toml()))
    np.testing.assert_equal(getattr(after.scale, part), changed[part])
    assert_allclose(solvers.solve(after).barriers, solvers.solve(before).barriers)


def test_a_type_with_its_own_losses_is_stored():
    before = SPAIN.replace(population=[bm_env.DriverType(weight=1, losses=bm_env.Gamma(2, 40))])
    assert load_scenario(tomllib.loads(before.to_toml())).population == before.population


@pytest.mark.parametrize("strength", [0.01, 0.1, 5])
def test_the_price_of_not_knowing_under_a_vague_prior(strength):
    scenario, mean = SPAIN.replace(horizon=20, prior_strength=strength), SPAIN.accidents.per_year
    nodes, weights = special.roots_jacobi(80, strength * (1 - mean) - 1, strength * mean - 1)
    known = (scenario.replace(prior_strength=None, probability=(1 + x) / 2) for x in nodes)
    told = weights @ [solvers.solve(each).values for each in known] / weights.sum()
    price = solvers.solve(scenario).values - told
    assert_allclose(solvers.price_of_not_knowing(scenario), price, rtol=5e-3)


def test_the_price_vanishes_in_proportion_to_a_very_vague_prior():
    prices = [
        solvers.price_of_not_knowing(SPAIN.replace(horizon=20, prior_strength=n)) / n
        for n in (1e-3, 1e-5)
    ]
    assert prices[0].min() > 0.01
    assert_allclose(*prices, rtol=5e-3)


def test_a_policy_that_beats_the_optimum_is_an_error_and_no_perfect_grade():
    class Inconsistent(bm_env.Exponential):  # it hides what held losses cost
        def partial_mean(self, amount):
            return np.where(np.isinf(amount), self.mean, 0.0)

    with pytest.raises(solvers.ConvergenceError, match="below the optimum"):
        solvers.grade(SPAIN.replace(losses=Inconsistent(993)), [500] * 5)


def test_a_finite_cost_under_an_inverse_gaussian():
    scenario = SPAIN.replace(losses=stats.invgauss(0.5, scale=1000), risk_aversion=1e-4)
    chance, generating = SPAIN.accidents.per_year, np.exp(2 - 2 * np.sqrt(1 - 0.05 / 1.05))
    right = 21 * np.exp(70e-4) * (1 - chance + chance * generating)
    assert solvers.grade(scenario, "never").values[0] == pytest.approx(right, rel=1e-9)
    assert solvers.grade(scenario.replace(risk_aversion=2.2e-3), "never").values[0] == np.inf


@pytest.mark.parametrize("shape", [0.8, 1.5])
def test_a_heavy_tail_whose_survival_function_is_noise(shape):
    ours = SPAIN.replace(losses=stats.mielke(2, shape, scale=300))
    twin = SPAIN.replace(losses=stats.burr(shape, 2 / shape, scale=300))
    for policy in ("optimal", "never", [1e14] * 5):
        assert_allclose(*(solvers.grade(each, policy).values for each in (ours, twin)), rtol=1e-9)


def test_a_mean_that_does_not_exist_is_not_taken_from_scipys_formula():
    scenario = SPAIN.replace(losses=stats.invweibull(0.4, scale=100))
    assert solvers.grade(scenario, "never").regret == np.inf


@pytest.mark.parametrize(
    "law", [stats.poisson(80, loc=0.1), stats.poisson(80, -0.7), stats.binom(n=90, p=0.3, loc=1e-3)]
)
def test_a_shifted_discrete_law_keeps_its_mass(law):
    assert SPAIN.replace(losses=law).losses.expectation() == pytest.approx(law.mean(), rel=1e-12)


def test_a_mask_is_never_dropped():
    amounts = np.ma.masked_greater([10, 30, 99_999], 100)
    for make in (
        lambda: SPAIN.replace(losses=amounts).losses,
        lambda: bm_env.Empirical([10, 30, 5], np.ma.masked_equal([1, 1, 9], 9)),
    ):
        with pytest.warns(InputWarning, match="1 masked"):
            assert make().expectation() == 20
    gap = np.ma.masked_equal([10, 20, 30, 40, 50], 30)
    for use in (
        lambda: solvers.grade(SPAIN, gap),
        lambda: SPAIN.replace(deductibles=gap),
        lambda: bm_env.step_scale(gap),
        lambda: solvers.solve_drivers(SPAIN, frequency=gap),
    ):
        with pytest.raises(InputError):
            use()


@pytest.mark.slow
@NEWER
def test_scipys_newer_objects():
    pairs = [
        (60 * stats.make_distribution(stats.gamma)(a=2), bm_env.Gamma(2, 60)),
        (stats.exp(stats.Normal(mu=4, sigma=1)), bm_env.Lognormal(4, 1)),
        (
            stats.truncate(stats.Normal(mu=80, sigma=60), 10, 300),
            stats.truncnorm(-7 / 6, 11 / 3, 80, 60),
        ),
        (
            stats.truncate(stats.Normal(mu=80, sigma=60), 20, np.inf),
            stats.truncnorm(-1, np.inf, 80, 60),
        ),
        (stats.Binomial(n=200, p=0.3), stats.binom(200, 0.3)),
        (
            stats.Mixture([stats.Uniform(a=0, b=50), stats.Uniform(a=50, b=100)]),
            stats.uniform(0, 100),
        ),
    ]
    for pair in pairs:
        newer, twin = (SPAIN.replace(losses=law) for law in pair)
        for policy in ("optimal", "never"):
            assert_allclose(*(solvers.grade(s, policy).values for s in (newer, twin)), rtol=1e-9)
        drawn = newer.losses.sample(np.random.default_rng(0), 4000)
        assert drawn.mean() == pytest.approx(twin.losses.expectation(), rel=0.08)
        assert newer.to_dict()["severity"]
    for law in (stats.Normal(), stats.Uniform(a=[0, 1], b=5)):
        with pytest.raises(InputError, match="losses"):
            SPAIN.replace(losses=law)


def test_lemaire_at_a_very_low_interest():
    def barriers(interest):
        return solvers.solve(
            load_scenario("switzerland").replace(interest=interest), "lemaire"
        ).barriers

    slope = (barriers(2e-5) - barriers(1e-5)) / 1e-5
    for interest in (1e-6, 1e-8):
        assert_allclose(barriers(interest), barriers(1e-5) + slope * (interest - 1e-5), rtol=1e-6)


@pytest.mark.parametrize(
    ("law", "density"),
    [
        (bm_env.Gamma(4, 5), lambda x: x**3 * mpmath.exp(-x / 5)),
        (stats.gamma(4, scale=5), lambda x: x**3 * mpmath.exp(-x / 5)),
        (bm_env.Exponential(4), lambda x: mpmath.exp(-x / 4)),
        (bm_env.Weibull(2, 35), lambda x: x * mpmath.exp(-((x / 35) ** 2))),
        (bm_env.Lognormal(3, 0.25), lambda x: mpmath.exp(-8 * (mpmath.log(x) - 3) ** 2) / x),
        (bm_env.Lomax(20, 20), lambda x: (1 + x / 20) ** -21),
    ],
)
def test_the_mean_of_very_rare_reports(law, density):
    scenario, ends = SPAIN.replace(losses=law), [240, 260, 400, mpmath.inf]
    moments = (mpmath.quad(lambda x, k=k: x**k * density(x) / density(240), ends) for k in (1, 0))
    right, observer = float(next(moments) / next(moments)), bm_env.Observer(scenario)
    for policy in ([240] * 5, lambda seen: observer.decode(seen).loss > 240):
        assert solvers.chain(scenario, policy).books.reported_severity == pytest.approx(
            right, rel=1e-6
        )
    assert scenario.losses.band(240, np.inf).expectation() == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
def test_very_rare_reports_in_continuous_time():
    scenario = table([70, 100], [[1, 2], [1, 2]], losses=bm_env.Exponential(0.5))
    severity = solvers.chain(scenario.replace(periods="continuous")).books.reported_severity
    many = solvers.chain(scenario.replace(periods=1000)).books.reported_severity
    assert severity == pytest.approx(many, rel=1e-3)


@pytest.mark.parametrize("periods", [1, 2])
@pytest.mark.parametrize("frequency", [30, 36, 100])
def test_tiny_stationary_chances_at_a_high_frequency(frequency, periods):
    scenario, quiet = SPAIN.replace(frequency=frequency, periods=periods), np.exp(-frequency)
    right = [quiet**4, *(quiet ** np.arange(3, -1, -1) * (1 - quiet))]
    for result in (solvers.chain(scenario, "always"), solvers.portfolio(scenario, "always")):
        assert_allclose(result.stationary, right, rtol=1e-12)


def test_a_tiny_chance_of_holding():
    scenario = SPAIN.replace(probability=1, losses=bm_env.Gamma(20, 100))
    held = special.gammainc(20, 0.5)
    assert solvers.chain(scenario, [50] * 5).stationary[3] == pytest.approx(held, rel=1e-9, abs=0)


@given(st.integers(0, 2**32), st.integers(1, 12), st.integers(1, 3))
def test_a_rule_keeps_the_states_that_some_future_tells_apart(seed, size, most):
    rng = np.random.default_rng(seed)
    moves, levels = rng.integers(size, size=(size, most + 1)), rng.choice([80, 100], size)
    apart, reached = levels[:, None] != levels, {0}
    for _ in range(size):
        apart = apart | apart[moves[:, None], moves[None]].any(axis=-1)
        reached |= set(moves[sorted(reached)].ravel().tolist())
    scale = bm_env.rule_scale(lambda s, k: int(moves[s, k]), 0, levels.item, max_claims=most)
    assert len(scale) == len({apart[state].tobytes() for state in reached})
    state, at = 0, scale.entry
    for claims in rng.integers(most + 1, size=40):
        state, at = moves[state, claims], scale.moves[at, claims]
        assert scale.levels[at] == levels[state]


def test_the_work_on_a_long_memory_is_not_quadratic():
    def entries_sorted(years):
        """Every way to merge states groups them by sorting or hashing. Count NumPy's share."""
        count, unique = 0, np.unique

        def counting(values, *arguments, **options):
            nonlocal count
            count += len(values)
            return unique(values, *arguments, **options)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(np, "unique", counting)
            scale = bm_env.rule_scale(
                lambda s, k: 0 if k else min(s + 1, years),
                0,
                lambda s: 100 - (s == years),
                max_claims=1,
            )
        assert len(scale) == years + 1
        return count

    assert entries_sorted(800) < 6 * entries_sorted(200)


def test_a_scale_on_which_no_class_stays_put():
    scenario = table([70, 85, 100], [[2, 3], [3, 1], [1, 2]])
    assert solvers.sample(scenario, "always", 100, seed=0).counts.all()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it limits the size of files")
def test_sampling_needs_no_room_for_its_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = """
import resource, solvers
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
assert solvers.sample("spain", n=5).counts.sum() == 5
"""
    subprocess.run([sys.executable, "-B", "-c", code], check=True, capture_output=True)
