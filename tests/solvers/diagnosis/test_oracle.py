"""The oracle, against reference values, closed forms and the environment's own steps."""

import gymnasium
import numpy as np
import pytest
from features import BASE, FEATURES
from helpers import SPAIN, assert_chi_square, scenarios
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import bm_env
import solvers
from bm_env import InputError, InputWarning, Observer

pytestmark = pytest.mark.usefixtures("fewer_probes")
EXAMPLE = SPAIN.replace(
    scale=bm_env.step_scale([60, 70, 85, 100, 125, 160], up=2, entry=4),
    base_premium=500,
    deductibles=100,
    frequency=0.15,
    losses=bm_env.Lognormal(7, 1.2),
    interest=0.05,
)
CONTEXT = BASE.replace(deductibles=15, context={"frequency": [0.2, 1.5], "loss_factor": [0.3, 3]})
CASES = FEATURES | {
    "context": CONTEXT,
    "context with periods and a horizon": BASE.replace(
        periods=2, horizon=3, context={"frequency": [0.2, 1.5]}
    ),
    "losses of 0": BASE.replace(losses=stats.poisson(1.0), base_premium=1),
}
QUICK = ("kinds and periods", "averse with unknown risk", "not monotone", "losses of 0")
EACH_CASE = pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
SLOW_CONTEXT = pytest.param("context", marks=pytest.mark.slow)


def soft_policy(observer, seed=0):
    """It samples its actions, depends on every entry, and reports every loss that is large."""
    weights = np.random.default_rng(seed).normal(0, 0.7, observer.size)
    column = observer.columns["loss"].start

    def policy(rows):
        loss = observer.unit * np.expm1(rows[:, column].astype(float))
        return np.where(loss > 250, 1.0, special.expit(rows @ weights + loss / 60 - 1))

    return policy


def steps(scenario, policy, count, seed=0, layout="one-hot", start=None):
    """Whole episodes, as (weight, observations, actions, rewards, next observations) by step."""
    envs = gymnasium.make_vec(
        "BonusMalus-v0", count, scenario=scenario, observation=layout, max_episode_steps=10**6
    )
    rng = np.random.default_rng([seed, 1])
    rows, _ = envs.reset(seed=seed, options=None if start is None else {"class": start})
    weight = 1.0
    while weight > 1e-6:
        actions = (rng.random(count) < policy(rows)).astype(int)
        following, rewards, terminated, *_ = envs.step(actions)
        yield weight, rows, actions, rewards, following
        if terminated.any():
            return
        rows = following
        weight *= envs.unwrapped.discount


def returns_of(scenario, policy, count, **options):
    return sum(
        weight * rewards for weight, _, _, rewards, _ in steps(scenario, policy, count, **options)
    )


def assert_bellman_residual_has_mean_zero(scenario, layout, seed, count=3000, most=12):
    observer = Observer(scenario, layout)
    policy = soft_policy(observer, seed)
    oracle = solvers.oracle(scenario, policy, observation=layout)
    start = np.arange(count) % len(scenario.scale)
    taken = zip(range(most), steps(scenario, policy, count, seed, layout, start), strict=False)
    _, rows, actions, rewards, following = map(np.array, zip(*(x for _, x in taken), strict=True))
    q_values = np.take_along_axis(oracle.q_values(rows), actions[..., None], -1)[..., 0]
    residual = rewards + scenario.model.discount * oracle.values(following) - q_values
    seen = observer.decode(rows)
    groups = (seen.class_index * 2 + actions) * 2 + (seen.kind >= 0)
    rounding = 1e-5 * np.abs(q_values).mean()
    for chosen in (groups >= 0, *(groups == each for each in np.unique(groups))):
        if chosen.sum() >= 500:
            assert abs(residual[chosen].mean()) <= 4.5 * stats.sem(residual[chosen]) + rounding


@pytest.mark.parametrize(
    ("policy", "q_values", "moments", "occupancy"),
    [
        (
            "optimal",
            [7591.486290, 7781.962481, 8730.616809],
            [-7705.020642, 607.753593],
            [0.650349, 0.072325],
        ),
        (
            [300] * 6,
            [7663.631465, 7854.107655, 8835.459761],
            [-7807.377932, 725.640399],
            [0.612995, 0.084837],
        ),
    ],
)
def test_the_reference_values(policy, q_values, moments, occupancy):
    oracle = solvers.oracle(EXAMPLE, policy)
    calm, hold, report = q_values
    found = oracle.q_values(oracle.observer.encode(3, [0, 200]))
    np.testing.assert_allclose(-found, [[calm, calm], [hold, report]], rtol=5e-9)
    np.testing.assert_allclose([oracle.return_mean[3], oracle.return_std[3]], moments, rtol=1e-9)
    np.testing.assert_allclose(oracle.occupancy[[0, 3]], occupancy, atol=5e-7)


@pytest.mark.slow
def test_the_reference_quantiles():
    oracle = solvers.oracle(EXAMPLE)
    levels = [0.01, 0.05, 0.5, 0.95]
    errors = oracle.return_quantile_errors(levels)
    assert (errors < 5).all()
    assert (np.abs(oracle.return_quantiles(levels) - [-9663, -8901, -7563, -6986]) < errors).all()


@settings(max_examples=15)
@given(
    scenario=scenarios(periods=(1, 3)),
    horizon=st.sampled_from([None, 3]),
    layout=st.sampled_from(["one-hot", "compact"]),
    seed=st.integers(0, 999),
)
def test_the_bellman_residual_has_mean_zero(scenario, horizon, layout, seed):
    aversion = min(scenario.driver.risk_aversion, 0.004)  # or rare losses hide the mean
    scenario = scenario.replace(horizon=horizon, risk_aversion=aversion)
    assert_bellman_residual_has_mean_zero(scenario, layout, seed)


@EACH_CASE
def test_the_bellman_residual_with_each_feature(name):
    scenario = CASES[name]
    sizes = (150, 60) if scenario.context else (20_000, 8)
    assert_bellman_residual_has_mean_zero(scenario, "compact", 1, *sizes)


@EACH_CASE
def test_occupancy_and_returns_agree_with_rollouts(name, monkeypatch):
    monkeypatch.setattr("solvers.diagnosis.quantiles._POINTS", (2048,))
    scenario = CASES[name]
    observer = Observer(scenario)
    policy = soft_policy(observer)
    oracle = solvers.oracle(scenario, policy)
    count = 40_000
    returns = np.zeros(count)
    visits = np.zeros((count, len(scenario.scale)))
    for weight, rows, _, rewards, _ in steps(scenario, policy, count):
        returns += weight * rewards
        visits += weight * rows[:, observer.columns["class"]]
    visits /= visits.sum(axis=1, keepdims=True)
    entry = scenario.scale.entry
    squares = (returns - returns.mean()) ** 2
    for sample, truth in (
        (returns, oracle.return_mean[entry]),
        (squares, oracle.return_std[entry] ** 2),
        (visits, oracle.occupancy),
    ):
        margin = 4.5 * sample.std(axis=0) / count**0.5 + 1e-5 * np.abs(truth)
        assert np.all(np.abs(sample.mean(axis=0) - truth) <= margin + 1e-4 * (sample is visits))

    levels = np.array([0.02, 0.3, 0.9])
    quantiles, errors = oracle.return_quantiles(levels), oracle.return_quantile_errors(levels)
    assert (errors < 0.2 * oracle.return_std[entry]).all()
    noise = 4.5 * np.sqrt(levels * (1 - levels) / count)
    errors += 1e-5 * np.abs(quantiles)  # the rollouts stop early
    assert ((returns[:, None] < quantiles - errors).mean(axis=0) <= levels + noise).all()
    assert ((returns[:, None] <= quantiles + errors).mean(axis=0) >= levels - noise).all()


@pytest.mark.parametrize("losses", [bm_env.Exponential(60), bm_env.Lomax(0.7, 60)])
def test_quantiles_of_one_held_loss_are_within_their_error_of_the_closed_form(losses):
    scenario = SPAIN.replace(horizon=1, probability=0.5, losses=losses, loss_timing="start")
    oracle = solvers.oracle(scenario, "never")
    levels = np.array([0.01, 0.2, 0.9])
    paid = [*losses.exceeded(levels[:2] / 0.5), 0]
    truth = -scenario.scale.premiums[scenario.scale.entry] - paid
    errors = oracle.return_quantile_errors(levels)
    assert (np.abs(oracle.return_quantiles(levels) - truth) <= errors).all()
    assert errors[0] < 0.01 * paid[0]
    assert oracle.return_quantiles(0.01) == pytest.approx(truth[0], rel=0.01)


@pytest.mark.slow
def test_quantiles_with_an_infinite_mean_agree_with_rollouts():
    scenario = BASE.replace(losses=bm_env.Lomax(0.8, 60))
    returns = returns_of(scenario, lambda rows: 0, 200_000)
    found = solvers.oracle(scenario, "never").return_quantiles([0.1, 0.5])
    np.testing.assert_allclose(found, np.quantile(returns, [0.1, 0.5]), rtol=0.02)


@pytest.mark.parametrize(
    ("shape", "has_mean", "has_std"), [(0.9, 0, 0), (1.5, 1, 0), (2, 1, 0), (2.5, 1, 1)]
)
def test_heavy_tails_give_infinite_figures_and_no_others(shape, has_mean, has_std):
    losses = bm_env.Lomax(shape, 60)
    scenario = SPAIN.replace(losses=losses, loss_timing="start")
    oracle = solvers.oracle(scenario, "never")
    assert (np.isfinite(oracle.return_mean) == has_mean).all()
    assert (np.isfinite(oracle.return_std) == has_std).all()
    assert np.isfinite(solvers.oracle(scenario).return_std).all()
    errors = oracle.critic_errors(lambda rows: np.zeros(len(rows)))
    assert np.isfinite(errors).tolist() == [has_mean, has_std]
    if has_mean:
        assert oracle.critic_errors(lambda rows: oracle.values(rows) + 1) == pytest.approx(
            (1, 1), rel=0.05
        )
    rows = oracle.observer.encode(2, [0, 50])
    if has_std:  # the premiums are certain, and each year's loss is independent
        p = scenario.accidents.per_year
        yearly = p * 2 * 60**2 / ((shape - 1) * (shape - 2)) - (p * 60 / (shape - 1)) ** 2
        discount = scenario.model.discount
        np.testing.assert_allclose(oracle.return_std**2, yearly / (1 - discount**2), rtol=1e-7)
    elif not has_mean:
        assert (oracle.q_values(rows) == -np.inf).all()
        assert np.isposinf(oracle.regret_by_class.sum())
        with pytest.warns(InputWarning, match="undefined"):
            assert np.isnan(oracle.advantages(rows)).all()


def test_only_states_that_reach_an_infinite_cost_have_one():
    scale = bm_env.Scale.from_table([50, 100, 150], [[1, 1], [2, 2], [2, 2]])
    scenario = SPAIN.replace(scale=scale, losses=bm_env.Lomax(0.5, 60), periods=2)
    oracle = solvers.oracle(scenario, [10, np.inf, 10])
    assert np.isfinite(oracle.return_mean).tolist() == [True, False, False]
    assert np.isfinite(oracle.values(oracle.observer.encode([0, 2], 0, period=1))).tolist() == [
        True,
        False,
    ]


@EACH_CASE
def test_regrets_by_class_add_up_to_the_grade_from_the_entry_class(name):
    scenario = CASES[name]
    entry = scenario.scale.entry
    policy = soft_policy(Observer(scenario))
    own, best = (solvers.grade(scenario, each).values for each in (policy, "optimal"))
    oracle = solvers.oracle(scenario, policy)
    np.testing.assert_allclose(-oracle.return_mean, own, rtol=1e-9)
    assert oracle.regret_by_class.sum() == pytest.approx(own[entry] - best[entry], rel=1e-6)
    assert not solvers.oracle(scenario).regret_by_class.any()


@pytest.mark.parametrize("name", ["kinds and periods", "averse with unknown risk", SLOW_CONTEXT])
def test_optimal_advantages_are_minus_the_meters_regrets_and_split_them_by_class(name):
    scenario = CASES[name]
    count = 20_000
    envs = solvers.RegretMeter(gymnasium.make_vec("BonusMalus-v0", count, scenario=scenario))
    rows, _ = envs.reset(seed=0)
    optimal = solvers.oracle(scenario)
    regrets = np.zeros((count, len(scenario.scale)))
    for step in range(
        len(scenario.model.layers) if scenario.driver.horizon else 25 * scenario.model.periods
    ):
        actions = (optimal.observer.decode(rows).loss > 200).astype(int)
        following, *_, info = envs.step(actions)
        if step < 3:
            advantages = optimal.advantages(rows)
            np.testing.assert_allclose(
                advantages, optimal.q_values(rows) - optimal.values(rows)[:, None], atol=1e-9
            )
            np.testing.assert_allclose(
                -advantages[np.arange(count), actions], info["regret"], atol=1e-3
            )
        regrets += scenario.model.discount**step * info["regret"][:, None] * rows[:, :5]
        rows = following
    found = solvers.oracle(scenario, [200] * 5).regret_by_class
    assert (
        np.abs(found - regrets.mean(axis=0)) <= 4.5 * stats.sem(regrets) + 2e-3 * found.sum()
    ).all()


@pytest.mark.parametrize("policy", ["optimal", "rule", "always", [50, 60, 70, 80, 90]])
def test_under_a_context_each_observation_has_the_values_of_its_own_driver(policy):
    oracle = solvers.oracle(CONTEXT, policy)
    drivers = [(1.2, 0.4), (0.25, 2.5), (1.2, 0.4), (1.5, 3)]
    frequency, factor = np.transpose(drivers)
    classes, losses = [0, 2, 4, 1], [30, 90, 0, 400]
    rows = oracle.observer.encode(classes, losses, frequency=frequency, loss_factor=factor)
    for row, (own_frequency, own_factor) in enumerate(drivers):
        alone = solvers.oracle(
            CONTEXT.replace(frequency=own_frequency, loss_factor=own_factor), policy
        )
        seen = alone.observer.encode(classes[row], losses[row])
        np.testing.assert_allclose(oracle.q_values(rows)[row], alone.q_values(seen), rtol=1e-6)
        assert oracle.values(rows)[row] == pytest.approx(alone.values(seen), rel=1e-6)


def test_a_policy_from_another_context_sees_the_driver_as_it_was_trained_to():
    narrow = CONTEXT.replace(context={"frequency": [0.3, 0.6], "loss_factor": [1, 2]})
    wide = Observer(CONTEXT)

    def policy(rows):
        seen = wide.decode(rows)
        return seen.loss > 200 * seen.frequency

    env = gymnasium.make("BonusMalus-v0", scenario=narrow, trained_on=CONTEXT)
    row, _ = env.reset(seed=0, options={"frequency": 0.5, "loss_factor": 1.5})
    alone = solvers.oracle(narrow.replace(frequency=0.5, loss_factor=1.5), [100] * 5)
    expected = alone.values(row[:-2])
    assert solvers.oracle(narrow, policy, trained_on=CONTEXT).values(row) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["kinds and periods", "unknown risk", SLOW_CONTEXT])
@pytest.mark.slow
def test_samples_follow_the_occupancy(name):
    scenario = CASES[name]
    oracle = solvers.oracle(scenario, "rule", observation="compact")
    rows = oracle.sample_observations(100_000, seed=1)
    assert np.array_equal(rows, oracle.sample_observations(100_000, seed=1))
    assert_chi_square(
        np.bincount(oracle.observer.decode(rows).class_index, minlength=5), oracle.occupancy
    )
    rule = bm_env.BarrierPolicy(
        scenario, solvers.grade(scenario.middle_driver(), "rule").behaviour.barriers
    )
    taken = list(steps(scenario, lambda x: rule.predict(x)[0], 20_000, layout="compact"))
    weights = np.array([step[0] for step in taken])
    means = np.tensordot(weights / weights.sum(), [step[1] for step in taken], 1)
    margin = 4.5 * np.hypot(stats.sem(means), stats.sem(rows.astype(float)))
    assert (np.abs(means.mean(axis=0) - rows.mean(axis=0, dtype=float)) <= margin + 1e-5).all()


@pytest.mark.parametrize("name", ["kinds and periods", "averse with unknown risk", SLOW_CONTEXT])
def test_critic_errors_agree_with_draws_from_the_occupancy(name):
    oracle = solvers.oracle(CASES[name], [80] * 5)
    size = abs(oracle.return_mean).mean()

    def critic(rows):
        return -size * (1 + 0.3 * rows[:, 4] - 0.2 * rows[:, 6])

    rows = oracle.sample_observations(200_000, seed=0)
    errors = critic(rows) - oracle.values(rows)
    bias, error = oracle.critic_errors(critic)
    assert abs(bias - errors.mean()) < 4.5 * stats.sem(errors)
    assert abs(error**2 - (errors**2).mean()) < 4.5 * stats.sem(errors**2)


@pytest.mark.slow
def test_critic_errors_over_more_states_than_are_asked_about():
    scenario = bm_env.load_scenario("switzerland").replace(periods=12, horizon=40, frequency=0.5)
    oracle = solvers.oracle(scenario)
    rows = oracle.sample_observations(400_000, seed=0)
    values = oracle.values(rows)
    bias, error = oracle.critic_errors(lambda rows: np.zeros(len(rows)))
    assert (bias, error) == pytest.approx((-values.mean(), np.sqrt(np.mean(values**2))), rel=0.005)


def test_every_form_of_a_policy_and_of_observations_gives_the_same_values():
    scenario = BASE.replace(losses=[20, 20, 75.3, 130, 600], periods=2)
    barriers = [75.3] * 5  # a loss of exactly this size is held
    observer = Observer(scenario)
    rows = observer.encode([[0, 1, 2], [3, 4, 4]], [[0, 20, 75.3], [130, 600, 75.3]], period=1)
    oracle = solvers.oracle(scenario, barriers)
    expected = oracle.values(rows)
    assert expected.shape == (2, 3) and expected[0, 2] == oracle.q_values(rows)[0, 2, 0]

    def function(batch):
        return observer.decode(batch).loss > 76

    for policy in (function, solvers.grade(scenario, function).behaviour):
        np.testing.assert_allclose(
            solvers.oracle(scenario, policy).values(rows), expected, rtol=1e-9
        )
    for form in (rows.tolist(), rows.astype(float), np.asfortranarray(rows)):
        np.testing.assert_allclose(oracle.values(form), expected, rtol=1e-12)
    assert oracle.values(rows[1, 0]) == expected[1, 0] and oracle.q_values(rows[1, 0]).shape == (2,)
    assert oracle.advantages(rows[0, :0]).shape == (0, 2)
    env = gymnasium.make("BonusMalus-v0", scenario=scenario, observation="compact")
    compact = env.unwrapped.observer.encode(3, 130, period=1)
    assert solvers.oracle(env, barriers).values(compact) == expected[1, 0]
    assert f"{oracle.occupancy[0]:.2f}"[:3] in oracle._repr_html_()


@pytest.mark.parametrize("layout", ["one-hot", "compact"])
@pytest.mark.parametrize(
    ("part", "entry"),
    [
        ("class", 0.37), ("class", -3), ("class", np.nan), ("accident", 0.5), ("accident", 0),
        ("loss", -0.1), ("loss", np.inf), ("kind", 0.5), ("claims", 1), ("claims", 1e30),
        ("period", 0.5), ("period", 1), ("years_left", 7), ("years_left", -1),
        ("frequency", 1.01), ("frequency", np.nan),
    ],
)  # fmt: skip
def test_an_observation_that_cannot_occur_is_refused(layout, part, entry):
    scenario = FEATURES["kinds and periods"].replace(horizon=2, context={"frequency": [0.1, 1]})
    oracle = solvers.oracle(scenario, observation=layout)
    rows = oracle.observer.encode([1, 2, 3], 50, kind=1)
    rows[2, oracle.observer.columns[part].start] = entry
    with pytest.raises(InputError, match=r"Observation 2 .* cannot produce"):
        oracle.q_values(rows)


def test_other_bad_input_is_refused(monkeypatch):
    oracle = solvers.oracle(SPAIN)
    for call, message in [
        (lambda: oracle.values(np.zeros((3, 6))), "has 7 entries"),
        (lambda: oracle.values("rows"), "Give one observation"),
        (lambda: oracle.values(SPAIN), "Give one observation"),
        (lambda: oracle.return_quantiles([5, 95]), "Give probabilities"),
        (lambda: oracle.return_quantiles([0, 0.5]), "Give probabilities"),
        (lambda: oracle.return_quantiles("median"), "Give probabilities"),
        (lambda: oracle.sample_observations(0), "whole number"),
        (lambda: oracle.critic_errors(oracle.q_values), "one estimate of V"),
        (lambda: oracle.critic_errors([1.0]), "Give a function"),
        (lambda: solvers.oracle(SPAIN.replace(periods="continuous")), "whole periods"),
        (lambda: solvers.oracle(SPAIN, "best"), "policy cannot be"),
        (
            lambda: solvers.oracle(SPAIN.replace(interest=1e-6)).return_quantiles(0.5),
            "out of reach",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    monkeypatch.setattr("solvers.diagnosis.subjects._MANY_DRIVERS", 1)
    over_drivers = solvers.oracle(CONTEXT, "always")
    with pytest.warns(InputWarning, match="2 different drivers"):
        over_drivers.values(over_drivers.observer.encode(0, 0, frequency=[0.3, 0.4]))


@pytest.mark.parametrize(
    "changes",
    [{"frequency": 0}, {"discount": 0}, {"probability": 1}, {"discount": 0, "risk_aversion": 0.01}],
)
def test_edges_agree_with_rollouts(changes):
    scenario = BASE.replace(**changes)
    oracle = solvers.oracle(scenario, [60] * 5)
    returns = returns_of(scenario, lambda rows: oracle.observer.decode(rows).loss > 60, 20_000)
    entry = scenario.scale.entry
    found = oracle.return_mean[entry], oracle.return_std[entry], oracle.return_quantiles(0.3)
    expected = returns.mean(), returns.std(), np.quantile(returns, 0.3)
    assert found == pytest.approx(expected, rel=0.03, abs=1e-6)


def test_the_most_extreme_levels_and_a_quantile_that_no_accident_affects():
    losses = bm_env.Exponential(60)
    scenario = SPAIN.replace(horizon=1, probability=0.5, losses=losses, loss_timing="start")
    oracle = solvers.oracle(scenario, "never")
    assert oracle.return_quantiles(0.99999) == pytest.approx(-100, rel=1e-8)
    lowest = -100 - 60 * np.log(0.5 / 0.00001)
    assert (
        abs(oracle.return_quantiles(0.00001) - lowest) < oracle.return_quantile_errors(0.00001) < 2
    )


@pytest.mark.slow
def test_quantiles_of_rewards_that_reach_their_floor_have_a_useful_error(monkeypatch):
    monkeypatch.setattr("solvers.diagnosis.quantiles._POINTS", (2048,))
    scenario = BASE.replace(losses=bm_env.Lognormal(4, 1.5), risk_aversion=0.01, horizon=4)
    oracle = solvers.oracle(scenario, "never")
    expected = np.quantile(returns_of(scenario, lambda rows: 0, 400_000), 0.3)
    assert oracle.return_quantiles(0.3) == pytest.approx(expected, rel=0.01)
    assert oracle.return_quantile_errors(0.3) < 0.05 * abs(expected)
