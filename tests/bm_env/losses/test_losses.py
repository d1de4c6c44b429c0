import mpmath
import numpy as np
import pytest
from helpers import SPAIN
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bm_env
import solvers
from bm_env import InputError
from bm_env.losses.given import as_severity

PAIRS = [
    (bm_env.Exponential(90), stats.expon(scale=90)),
    (bm_env.Gamma(0.3, 200), stats.gamma(0.3, scale=200)),
    (bm_env.Lognormal(4, 1.2), stats.lognorm(1.2, scale=np.exp(4))),
    (bm_env.Lomax(2.5, 100), stats.lomax(2.5, scale=100)),
    (bm_env.Lomax(1, 100), stats.lomax(1, scale=100)),
    (bm_env.Weibull(0.6, 70), stats.weibull_min(0.6, scale=70)),
]
AMOUNTS = np.array([0, 1e-3, 12, 300, 4000])


@pytest.mark.parametrize(("law", "twin"), PAIRS)
def test_named_laws_against_scipy(law, twin):
    assert_allclose(law.survival(AMOUNTS), twin.sf(AMOUNTS))
    partial = [integrate.quad(lambda x: x * twin.pdf(x), 0, x, epsabs=0)[0] for x in AMOUNTS[1:]]
    assert_allclose(law.partial_mean(AMOUNTS), [0, *partial], rtol=1e-7)
    assert law.expectation() == pytest.approx(twin.mean())
    assert stats.kstest(law.sample(np.random.default_rng(0), 20_000), twin.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("law", "twin"), PAIRS)
@pytest.mark.parametrize("aversion", [0, 0.02])
def test_scipy_laws_solve_like_their_closed_forms(law, twin, aversion):
    ours, theirs = (SPAIN.replace(losses=each, risk_aversion=aversion) for each in (law, twin))
    assert_allclose(solvers.solve(theirs).values, solvers.solve(ours).values, rtol=1e-10)
    assert_allclose(solvers.grade(theirs, "never").values, solvers.grade(ours, "never").values)


@pytest.mark.parametrize(
    "twin", [stats.uniform(20, 50), stats.triang(0.3, 5, 90), stats.pareto(1.5, scale=30)]
)
def test_laws_with_kinks_and_ends(twin):
    amounts = np.array([10, 25, 32, 60, 200.0])
    partial = [
        twin.expect(ub=x, epsabs=1e-12) if twin.cdf(x) else 0 for x in amounts.clip(max=twin.isf(0))
    ]
    assert_allclose(as_severity(twin).partial_mean(amounts), partial, rtol=1e-8)
    assert np.isfinite(solvers.solve(SPAIN.replace(losses=twin, risk_aversion=0.3)).barriers).all()


@pytest.mark.parametrize("law", [bm_env.Gamma, bm_env.Lognormal, bm_env.Lomax, bm_env.Weibull])
def test_laws_by_mean_and_cv(law):
    made = law.from_mean(500, 1.3)
    square = integrate.quad(lambda x: 2 * x * made.survival(np.array([x]))[0], 0, np.inf)[0]
    assert_allclose([made.expectation(), np.sqrt(square - 500**2) / 500], [500, 1.3], rtol=1e-6)


def test_the_gamma_tail_past_underflow():
    amounts = np.array([500.0, 900, 1e5])
    exact = [float(mpmath.log(mpmath.gammainc(7.5, x, regularized=True))) for x in amounts]
    assert_allclose(bm_env.Gamma(7.5, 1).log_survival(amounts), exact, rtol=1e-13)


def test_a_band_of_a_law():
    band = bm_env.Exponential(100).band(50, 200)
    twin = stats.truncexpon(1.5, 50, 100)
    assert_allclose(band.survival(np.array([0, 80, 300.0])), twin.sf([0, 80, 300]))
    assert band.expectation() == pytest.approx(twin.mean())
    assert stats.kstest(band.sample(np.random.default_rng(0), 20_000), twin.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "losses", [stats.norm(10, 5), stats.gamma, stats.gamma(-1), [], [1, np.nan], [[1, 2]], "big"]
)
def test_what_is_no_loss_law(losses):
    with pytest.raises(InputError):
        SPAIN.replace(losses=losses)


@pytest.mark.parametrize("shape", [1e-4, 0.05, 0.3, 0.99, 1.1, 1.99, 2.5])
def test_a_gamma_of_any_shape_keeps_its_digits_in_both_tails(shape):
    amounts = np.append(np.geomspace(1e-30, 0.1, 9), np.linspace(0.2, 12, 25))
    with mpmath.workdps(120):
        tails = [mpmath.gammainc(shape, x, mpmath.inf, regularized=True) for x in amounts]
        expected = np.array([[float(x), float(mpmath.log(x))] for x in tails]).T
    law = bm_env.Gamma(shape, 1)
    assert_allclose([law.survival(amounts), law.log_survival(amounts)], expected, rtol=2e-12)
    assert law.survival(np.array([0, np.inf])).tolist() == [1, 0]
