"""The generator of scenarios, and identities that must hold on whatever it draws."""

import hashlib
import json
import tomllib

import gymnasium
import numpy as np
import pytest
from helpers import assert_chi_square, assert_within_error, generated, rollouts
from hypothesis import given, settings
from hypothesis import strategies as st

import solvers
from bm_env import BarrierPolicy, InputError, load_scenario, random_scenario


def test_a_seeds_scenario_never_changes():
    seeds = [*range(100), *range(1_000_000, 1_000_040), 2**64 - 1]
    tables = json.dumps([random_scenario(seed).to_dict() for seed in seeds], sort_keys=True)
    assert hashlib.sha256(tables.encode()).hexdigest()[:16] == "1b6453c585637dfe"


def test_its_name_works_wherever_a_scenario_is_taken(cli):
    scenario = random_scenario(3)
    assert load_scenario("random:3").to_dict() == scenario.to_dict() and scenario.name == "random:3"
    made = gymnasium.make("BonusMalus-v0", scenario="random:3").unwrapped.scenario
    assert made.to_dict() == scenario.to_dict()
    assert (
        cli("solve", "random:3", "--json")["barriers"] == solvers.solve(scenario).barriers.tolist()
    )


@pytest.mark.parametrize("name", ["random:", "random:-1", "random:1.5", "Random7", "random:٣"])
def test_a_name_without_a_seed_is_refused(name):
    with pytest.raises(InputError, match="as in random:7"):
        load_scenario(name)


def test_it_varies_what_the_manual_says():
    drawn = [random_scenario(seed) for seed in range(100)]

    def values(of):
        return {of(each) for each in drawn}

    assert len(values(lambda s: type(s.losses))) == 5
    assert values(lambda s: s.accidents.periods) == {1, 2, 4, 12}
    assert values(lambda s: min(len(set(s.scale.deductibles) - {0}), 2)) == {0, 1, 2}
    kinds = {(kind.claims, kind.compulsory) for each in drawn for kind in each.kinds}
    assert kinds == {(1, False), (2, False), (0, False), (1, True)}
    assert values(lambda s: (s.driver.neutral, s.driver.horizon is None)) == {
        (neutral, endless) for neutral in (True, False) for endless in (True, False)
    }
    assert values(lambda s: any("/" in label for label in s.scale.classes)) == {True, False}
    assert values(lambda s: len(set(s.scale.moves[:, 1])) == 1) == {True, False}
    premiums = values(lambda s: s.scale.base_premium)
    assert min(premiums) < 10 and max(premiums) > 100_000


@pytest.mark.slow
def test_most_are_hard_for_the_myopic_baseline():
    grades = [solvers.grade(random_scenario(seed), "rule") for seed in range(200)]
    assert np.mean([grade.gain_captured_from_entry < 0.9 for grade in grades]) > 0.5


@settings(max_examples=10)
@given(generated())
def test_it_survives_a_file(scenario):
    again = load_scenario(tomllib.loads(scenario.to_toml()))
    assert solvers.solve(again).values == pytest.approx(solvers.solve(scenario).values, rel=1e-12)


@settings(max_examples=10)
@given(generated(), st.floats(0.3, 3))
def test_the_solvers_agree_and_no_other_barriers_do_better(scenario, factor):
    best = solvers.policy_iteration(scenario)
    assert solvers.value_iteration(scenario).values == pytest.approx(best.values, rel=1e-6)
    other = solvers.grade(scenario, BarrierPolicy(scenario, factor * best.state_barriers))
    assert (other.values >= best.values * (1 - 1e-9)).all()


@pytest.mark.slow
@pytest.mark.usefixtures("fewer_probes")
@settings(max_examples=20)
@given(generated(max_states=300, seeds=30), st.floats(0.3, 1.5))
def test_the_grader_finds_the_barriers_inside_a_black_box(scenario, factor):
    policy = BarrierPolicy(scenario, factor * solvers.solve(scenario).state_barriers)
    probed = solvers.grade(scenario, lambda seen: policy.predict(seen)[0], observation="one-hot")
    assert probed.values == pytest.approx(solvers.grade(scenario, policy).values, rel=1e-5)


def test_a_tail_that_is_never_held_need_not_be_integrated():
    # Under this light tail and risk aversion, the cost of holding peaks near a loss of 1e11.
    scenario = random_scenario(22)
    policy = solvers.solve(scenario)
    probed = solvers.grade(scenario, lambda seen: policy.predict(seen)[0], observation="one-hot")
    assert probed.gain_captured == pytest.approx(1)


@pytest.mark.slow
@given(generated(seeds=12))
def test_the_environment_pays_the_values_that_the_solver_gives(scenario):
    policy = solvers.solve(scenario)
    means, errors = rollouts(scenario, lambda seen, _: policy.predict(seen)[0], copies=2000)
    assert_within_error(means, errors, policy.values)


@pytest.mark.slow
@given(
    generated(seeds=12).filter(lambda s: s.driver.horizon is None),
    st.sampled_from(["optimal", "rule"]),
)
def test_perfect_samples_follow_the_stationary_distribution(scenario, policy):
    stationary = solvers.chain(scenario, policy).stationary
    assert_chi_square(solvers.cftp(scenario, policy, 5000, seed=1).counts, stationary)
