"""Simulation against the solvers, for every feature."""

import gymnasium
import numpy as np
import pytest
from features import BASE, FEATURES
from helpers import assert_chi_square, assert_within_error, rollouts
from scipy import stats

import bm_env
import solvers


@pytest.mark.parametrize("name", FEATURES)
def test_rollouts_match_the_solver(name):
    solution = solvers.solve(FEATURES[name])
    means, errors = rollouts(FEATURES[name], lambda seen, _: solution.predict(seen)[0])
    assert_within_error(means, errors, solution.values)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FEATURES if "infinite" not in name])
@pytest.mark.usefixtures("fewer_probes")
def test_rollouts_match_the_grade_of_a_random_network(name):
    scenario, rng = FEATURES[name], np.random.default_rng(1)
    observer = bm_env.Observer(scenario, "compact")
    weights, at = rng.normal(size=observer.size), observer.columns["loss"].start

    def policy(seen):  # stochastic and no threshold, but it reports what is huge
        return np.where(seen[:, at] > 1.8, 1, 0.5 + 0.5 * np.sin(seen @ weights + 5 * seen[:, at]))

    def act(seen, _):
        return rng.random(len(seen)) < policy(seen)

    grade = solvers.grade(scenario, policy, observation="compact")
    assert_within_error(*rollouts(scenario, act, 15_000, observation="compact"), grade.values)
    assert grade.integration_error < 0.02 * grade.regret


@pytest.mark.parametrize("name", ["periods", "periods and a horizon", "kinds counted apart"])
def test_barriers_by_class_hold_all_year(name):
    scenario = FEATURES[name]
    barriers = np.random.default_rng(0).uniform(0, 4, len(scenario.scale)) * scenario.scale.premiums
    means, errors = rollouts(scenario, lambda _, info: info["loss"] > barriers[info["class"]])
    assert_within_error(means, errors, solvers.grade(scenario, barriers).values)


def test_the_single_environment_matches_the_solver():
    solution, env = solvers.solve(BASE), gymnasium.make("BonusMalus-v0", scenario=BASE)
    env.reset(seed=0)
    costs = np.zeros((5, 600))
    for start, episode in np.ndindex(costs.shape):
        _, info = env.reset(options={"class": start})
        for year in range(35):
            _, reward, _, _, info = env.step(int(info["loss"] > solution.barriers[info["class"]]))
            costs[start, episode] -= 0.7**year * reward
    assert_within_error(costs.mean(axis=1), stats.sem(costs, axis=1), solution.values)


@pytest.mark.parametrize("name", ["kinds and periods", "kinds counted apart", "unknown risk"])
def test_the_chain_matches_simulated_drivers(name):
    scenario, copies = FEATURES[name], 100_000
    solution, periods = solvers.solve(scenario), scenario.accidents.periods
    envs = gymnasium.make_vec("BonusMalus-v0", copies, scenario=scenario, observation="compact")
    seen, info = envs.reset(seed=0)
    for _ in range(4 * periods):
        seen, _, _, _, info = envs.step(solution.predict(seen)[0])
    counts = np.bincount(info["class"], minlength=len(scenario.scale))
    assert_chi_square(counts, solvers.chain(scenario, solution).law_by_year[4])


def test_the_books_match_simulated_drivers():
    scenario = FEATURES["periods"]
    solution = solvers.solve(scenario)
    envs = gymnasium.make_vec("BonusMalus-v0", 20_000, scenario=scenario)
    seen, info = envs.reset(seed=0)
    losses, reports = [], []
    for step in range(240):
        actions = solution.predict(seen)[0]
        if step >= 120:
            losses.append(info["loss"][info["loss"] > 0])
            reports.append(actions[info["loss"] > 0] == 1)
        seen, _, _, _, info = envs.step(actions)
    losses, reports = np.concatenate(losses), np.concatenate(reports)
    books, years = solvers.chain(scenario, solution).books, 20_000 * 30
    assert books.frequency == pytest.approx(len(losses) / years, rel=0.01)
    assert books.unreported_accidents == pytest.approx(1 - reports.mean(), rel=0.01)
    assert books.unreported_amount == pytest.approx(losses[~reports].sum() / losses.sum(), rel=0.01)
    assert books.reported_severity == pytest.approx(losses[reports].mean(), rel=0.01)
    assert books.claims_paid == pytest.approx((losses[reports] - 15).sum() / years, rel=0.015)


@pytest.mark.parametrize("losses", [bm_env.Gamma(2, 60), bm_env.Empirical([20, 60, 60, 130, 600])])
def test_an_event_by_event_simulation_matches_the_continuous_solution(losses):
    scenario = BASE.replace(periods="continuous", frequency=1.2, deductibles=10, losses=losses)
    solution, scale, rng = solvers.solve(scenario), scenario.scale, np.random.default_rng(0)
    rows = solution.table()
    barriers = np.zeros((5, 3, 257))
    barriers[rows["class"].astype(int) - 1, rows["claims"], (rows["time"] * 256).astype(int)] = (
        rows["barrier"]
    )
    start = np.arange(100_000) % 5
    classes, costs = start, np.zeros(len(start))
    for year in range(40):
        costs += 0.7**year * scale.premiums[classes]
        claims, time = np.zeros(len(start), int), rng.exponential(1 / 1.2, len(start))
        while len(hit := np.flatnonzero(time < 1)):
            loss = losses.sample(rng, len(hit))
            report = (
                loss > barriers[classes[hit], claims[hit], np.rint(256 * time[hit]).astype(int)]
            )
            costs[hit] += 0.7 ** (year + time[hit]) * np.where(report, np.minimum(loss, 10), loss)
            claims[hit] = np.minimum(claims[hit] + report, 2)
            time[hit] += rng.exponential(1 / 1.2, len(hit))
        classes = scale.moves[classes, claims]
    costs = costs.reshape(-1, 5)
    assert_within_error(costs.mean(axis=0), stats.sem(costs), solution.values)
    assert_chi_square(np.bincount(classes), solvers.chain(scenario, solution).stationary)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kinds", "horizon", "kinds counted apart"])
def test_continuous_time_is_the_limit_with_every_feature(name):
    def figures(periods):
        scenario = FEATURES[name].replace(periods=periods)
        solution = solvers.solve(scenario)
        chain = solvers.chain(scenario, solution)
        others = [solvers.grade(scenario, p).values for p in ("never", solution.barriers / 2)]
        books = [chain.books.claims_paid, chain.books.held_losses]
        return np.concatenate([solution.values, *others, chain.premium_by_year[:4], books])

    np.testing.assert_allclose(figures("continuous"), 2 * figures(128) - figures(64), rtol=2e-4)
