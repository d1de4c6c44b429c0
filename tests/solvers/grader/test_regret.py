"""The regret meter, and the grades built on it, against the exact grade."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from features import BASE, FEATURES
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from helpers import SPAIN, assert_within_error, scenarios
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import stats

import bm_env
import solvers
from bm_env import InputError, Observer
from solvers import RegretMeter

ID = "BonusMalus-v0"
FINITE_COSTS = [name for name in FEATURES if "infinite" not in name]


def policies(scenario):
    observer = Observer(scenario, "compact")
    at = observer.columns["loss"].start
    return {
        "threshold": lambda seen: seen[:, at] > 0.8,
        "stochastic": lambda seen: np.where(
            seen[:, at] > 1.8, 1, 0.5 + 0.5 * np.sin(5 * seen[:, at])
        ),
    }


def assert_meter_matches_grade(scenario, policy, copies):
    envs = RegretMeter(gymnasium.make_vec(ID, copies, scenario=scenario, observation="compact"))
    start, rng = np.arange(copies) % len(scenario.scale), np.random.default_rng(1)
    seen, _ = envs.reset(seed=0, options={"class": start})
    total, weight, ended = np.zeros(copies), 1.0, [False]
    while weight > 1e-5 and not ended[0]:
        had_accident = seen[:, 4] > 0
        seen, _, ended, _, info = envs.step(rng.random(copies) < policy(seen))
        assert (info["regret"] >= 0).all() and not info["regret"][~had_accident].any()
        total, weight = total + weight * info["regret"], weight * envs.unwrapped.discount
    grade = solvers.grade(scenario, policy, observation="compact")
    assert_within_error(
        np.array([total.mean()]), np.array([stats.sem(total)]), np.array([grade.regret])
    )


@pytest.mark.slow
@pytest.mark.parametrize("sort", ["threshold", "stochastic"])
@pytest.mark.parametrize("name", FINITE_COSTS)
@pytest.mark.usefixtures("fewer_probes")
def test_the_discounted_sum_is_the_exact_regret(name, sort):
    scenario = FEATURES[name]
    assert_meter_matches_grade(scenario, policies(scenario)[sort], 12_180)


@given(scenarios(periods=(1, 3)))
def test_the_optimal_policy_has_no_regret_and_any_other_action_has_some(scenario):
    solution = solvers.solve(scenario)
    for flip in (0, 1):
        envs = RegretMeter(gymnasium.make_vec(ID, 200, scenario=scenario, exploring_starts=True))
        seen, before = envs.reset(seed=0)
        regret = envs.step(solution.predict(seen, layout="one-hot")[0] ^ flip)[4]["regret"]
        assert not regret[before["loss"] * flip == 0].any()
        assert (regret[before["loss"] * flip > scenario.scale.deductibles.max()] > 0).all()


def test_a_wrong_decision_costs_its_distance_from_the_barrier():
    barriers = solvers.solve(BASE).barriers
    env, checked = RegretMeter(gymnasium.make(ID, scenario=BASE)), 0
    _, before = env.reset(seed=0)
    for step in range(200):
        info = env.step(step % 2)[4]
        excess = before["loss"] - barriers[before["class"]]
        wrong = before["loss"] > 0 and (excess > 0) != step % 2
        assert info["regret"] == pytest.approx(0.7 * abs(excess) * wrong)
        before, checked = info, checked + wrong
    assert checked > 20


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("looped", ["sync", "async"])
def test_all_kinds_of_environment_measure_alike(mode, looped):
    options = {
        "scenario": FEATURES["kinds and periods"].replace(frequency=4.0),
        "max_episode_steps": 4,
    }
    every = [
        RegretMeter(gymnasium.make_vec(ID, 1, autoreset_mode=mode, **options)),
        RegretMeter(gymnasium.make_vec(ID, 1, looped, {"autoreset_mode": mode}, **options)),
    ]
    if mode == "NextStep":
        single = RegretMeter(
            wrappers.NormalizeReward(wrappers.Autoreset(gymnasium.make(ID, **options)))
        )
        every.append(gymnasium.vector.SyncVectorEnv([lambda: single], autoreset_mode=mode))
        every[-1].step = lambda actions: single.step(actions[0])
    regrets = []
    for envs in every:
        envs.reset(seed=3)
        regrets.append(
            np.ravel([envs.step(np.array([step % 2]))[4]["regret"] for step in range(60)])
        )
        envs.close()
    assert regrets[0].any()
    for other in regrets[1:]:
        assert_allclose(other, regrets[0])


def test_the_meter_sees_the_action_that_reached_the_environment():
    flipped = wrappers.TransformAction(gymnasium.make(ID, scenario=BASE), lambda a: 1 - a, None)
    env, solution = RegretMeter(flipped), solvers.solve(BASE)
    seen, _ = env.reset(seed=0)
    for _ in range(50):
        seen, _, _, _, info = env.step(1 - solution.predict(seen)[0])
        assert info["regret"] == 0


def test_the_meter_refuses_what_it_cannot_measure():
    class Twice(gymnasium.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    env = RegretMeter(Twice(gymnasium.make(ID)))
    env.reset()
    with pytest.raises(InputError, match="several steps"):
        env.step(0)
    others = gymnasium.make("CartPole-v1"), gymnasium.make_vec("CartPole-v1", 2, "sync")
    for other in others:
        with pytest.raises(InputError, match="BonusMalusVecEnv"):
            RegretMeter(other)


def test_the_meter_is_copied_and_stored():
    env = RegretMeter(gymnasium.make(ID, scenario=BASE))
    stored = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    regrets = []
    for each in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), stored, env):
        each.reset(seed=0)
        regrets.append([each.step(1)[4]["regret"] for _ in range(20)])
    assert any(regrets[0]) and all(each == regrets[0] for each in regrets)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "risk aversion", "kinds counted apart", "unknown risk"])
@pytest.mark.usefixtures("fewer_probes")
def test_rollouts_grade_every_scenario_that_has_an_environment(name):
    scenario = FEATURES[name]
    barriers = np.full(len(scenario.scale), 0.7 * solvers.solve(scenario).barriers.mean())
    for policy in (policies(scenario)["stochastic"], barriers, "always"):
        options = {"observation": "compact"}
        rolled = solvers.grade_by_rollouts(scenario, policy, episodes=10_000, **options)
        exact, (low, high) = solvers.grade(scenario, policy, **options), rolled.regret_interval
        assert abs(rolled.regret - exact.regret) < high - low < 0.25 * exact.regret


@pytest.mark.slow
def test_the_intervals_cover_as_often_as_they_say():
    true = solvers.grade(BASE, "always").regret
    grades = [solvers.grade_by_rollouts(BASE, "always", episodes=600, seed=s) for s in range(150)]
    assert (
        0.89
        < np.mean([low < true < high for low, high in (g.regret_interval for g in grades)])
        < 0.995
    )
    assert np.mean([g.regret for g in grades]) == pytest.approx(true, rel=0.01)


def test_wrap_shows_the_agent_what_it_saw():
    observer = Observer(BASE)

    def wrap(envs):
        return wrappers.vector.TransformObservation(envs, lambda x: -x)

    rolled = solvers.grade_by_rollouts(BASE, lambda x: observer.decode(-x).loss > 90, wrap=wrap)
    assert rolled.regret == pytest.approx(solvers.grade(BASE, [90] * 5).regret, rel=0.02)
    with pytest.raises(InputError, match="Wrap the one"):
        solvers.grade_by_rollouts(
            BASE,
            "always",
            wrap=lambda envs: gymnasium.make_vec(ID, envs.num_envs, observation="compact"),
        )


def test_rollouts_at_the_edges():
    assert solvers.grade_by_rollouts(BASE.replace(discount=0), "never", episodes=10).regret == 0
    ruinous = BASE.replace(utility=lambda money: np.log(300 + money), losses=bm_env.Lomax(1, 500))
    assert solvers.grade_by_rollouts(ruinous, "never", episodes=100).regret == np.inf
    with pytest.raises(InputError, match="Raise the interest"):
        solvers.grade_by_rollouts(SPAIN.replace(interest=1e-7), "never")
