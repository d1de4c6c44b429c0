"""`error_bound` against the same problem solved in long doubles."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bm_env
import solvers

LONG = np.longdouble
pytestmark = pytest.mark.skipif(np.finfo(LONG).eps > 1e-18, reason="long double is double here")


def a_year(scenario, values, steps):
    """The Bellman operator on rows of values, for exponential or equally likely losses."""
    scale, law = scenario.scale, scenario.losses
    force, rate = np.log1p(LONG(scenario.driver.interest)), LONG(scenario.accidents.frequency)
    one_more = np.minimum(np.arange(scale.moves.shape[1]) + 1, scale.moves.shape[1] - 1)

    def accident(ahead):  # E[min(L, gap)], as no claim here leads anywhere better
        gap = ahead[..., one_more] - ahead
        if isinstance(law, bm_env.Exponential):
            return -law.mean * np.expm1(-gap / law.mean)
        return np.minimum(gap[..., None], law.amounts).mean(axis=-1)

    def slope(ahead):
        return rate * accident(ahead) - force * ahead

    ahead, step = values[:, scale.moves], 1 / LONG(steps)
    fall, chance = np.expm1(-force * step), -np.expm1(-rate * step)
    for _ in range(steps):
        if scenario.continuous:
            first = slope(ahead)
            second = slope(ahead + step / 2 * first)
            third = slope(ahead + step / 2 * second)
            ahead = ahead + step / 6 * (first + 2 * (second + third) + slope(ahead + step * third))
        else:
            ahead = ahead + chance * accident(ahead)
            ahead = ahead + fall * ahead
    return scale.premiums + ahead[..., 0]


def error_of(solution, steps):
    """Iterates from the solution, by Newton's method, until a thousandth of its bound is left."""
    scenario, values = solution.scenario, solution.values.astype(LONG)
    size, nudge = len(values), 1e-10 * values.max()
    for _ in range(6):
        rows = a_year(scenario, values + nudge * np.eye(size + 1, size, -1, dtype=LONG), steps)
        slopes = ((rows[1:] - rows[0]) / nudge).T.astype(float)
        move = np.linalg.solve(np.eye(size) - slopes, (rows[0] - values).astype(float))
        values = values + move
        if np.abs(move).max() < 1e-3 * solution.error_bound:
            return np.abs(values - solution.values).max()
    pytest.fail("the reference did not settle")


def scenario(seed, periods, frequency, interest, empirical):
    rng = np.random.default_rng(seed)
    return bm_env.Scenario(
        scale=bm_env.step_scale(np.sort(rng.uniform(40, 200, rng.integers(2, 5))), up=2),
        accidents=bm_env.Accidents(frequency=frequency, periods=periods),
        losses=rng.uniform(1, 150, 3) if empirical else bm_env.Exponential(rng.uniform(2, 900)),
        driver=bm_env.Driver(interest=interest),
    )


FREQUENCIES = st.sampled_from([0, 1e-6, 0.08, 0.7, 5, 50])
INTERESTS = st.floats(-4, -0.3).map(lambda power: 10**power)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 2, 12, 365, 1000]),
    FREQUENCIES,
    INTERESTS,
    st.booleans(),
)
@example(0, 10_000, 0, 0.05, False)
@example(1, 10_000, 50, 0.011, False)
def test_in_whole_periods(seed, periods, frequency, interest, empirical):
    solution = solvers.solve(scenario(seed, periods, frequency, interest, empirical))
    assert error_of(solution, periods) <= solution.error_bound < 1e-7 * solution.values.max()


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from([0, 0.08, 0.7, 5]), INTERESTS, st.booleans())
@example(1, 50, 0.05, False)
def test_in_continuous_time(seed, frequency, interest, empirical):
    solution = solvers.solve(scenario(seed, "continuous", frequency, interest, empirical))
    assert error_of(solution, 2000 + int(200 * frequency)) <= solution.error_bound


@pytest.mark.slow
@pytest.mark.parametrize("interest", [0.001, 0.011, 0.05])
@pytest.mark.parametrize(("periods", "frequency"), [(10_000, 50), ("continuous", 50)])
def test_where_rounding_is_the_whole_error(periods, frequency, interest):
    """On one class every loss costs the deductible, so the value is known in closed form."""
    flat = scenario(0, periods, frequency, interest, False).replace(
        scale=bm_env.Scale.from_table([100], [[1, 1]], deductibles=10), losses=[500]
    )
    force = np.log1p(LONG(interest))
    each_year = frequency / force
    if periods != "continuous":
        each_year = -np.expm1(-LONG(frequency) / periods) / np.expm1(force / periods)
    solution = solvers.solve(flat)
    right = 100 / -np.expm1(-force) + 10 * each_year
    assert abs(solution.values[0] - right) <= solution.error_bound
