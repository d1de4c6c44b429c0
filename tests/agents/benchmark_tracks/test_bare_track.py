import copy
import csv
import pickle

import gymnasium
import numpy as np
import pytest
from helpers import NEEDS_SB3, SPAIN
from numpy.testing import assert_array_equal

import solvers
from agents.benchmark_tracks.bare_env import Budget, EnvMaker
from agents.training import load_policy, train
from bm_env import InputError
from solvers.grader.regret import regrets_in

OWN = """
import numpy as np

def drive(make_env, seed, steps, extra=0, track=None):
    env = make_env(10)
    env.reset()
    for _ in range(steps // 20 + extra):
        env.step(np.ones(10, dtype=int))
    return lambda observations: np.ones(len(observations))

def peek(make_env, seed, steps):
    return "optimal"

def forget(make_env, seed, steps):
    pass

def options(make_env, seed, steps):
    make_env(4, exploring_starts=True)

def classes(scenario, seed, steps):
    return len(scenario.scale)

def told(scenario, seed, steps, track):
    return np.full(len(scenario.scale), track)

def ppo(make_env, seed, steps):
    from stable_baselines3 import PPO
    env = make_env()
    return PPO("MlpPolicy", env, gamma=env.discount, n_steps=64, seed=seed).learn(steps)
"""


@pytest.fixture
def own(cli, tmp_path):
    (tmp_path / "bare_own.py").write_text(OWN)


def reachable(start):
    """Everything that public attributes and containers lead to."""
    found, waiting = {}, [start]
    while waiting:
        each = waiting.pop()
        if id(each) in found:
            continue
        found[id(each)] = each
        if isinstance(each, dict):
            waiting += [*each, *each.values()]
        elif isinstance(each, list | tuple | set):
            waiting += each
        elif type(each).__module__.startswith(("agents", "bm_env.env", "gymnasium")):
            waiting += [getattr(each, name, None) for name in dir(each) if name[0] != "_"]
    return list(found.values())


def leaks(start):
    return [
        each
        for each in reachable(start)
        if type(each).__module__.startswith("bm_env") or (type(each) is str and "spain" in each)
    ]


def test_a_learner_cannot_reach_the_scenario():
    make_env = EnvMaker(SPAIN, Budget(100, regrets_in(SPAIN).total), 0)
    single, vector = make_env(), make_env(3)
    answers = [single.reset(), single.step(1), vector.reset(), vector.step([0, 1, 0])]
    assert not leaks([make_env, single, vector, answers])
    # The search does find it in an ordinary environment, and its name in that one's space.
    ordinary = gymnasium.make("BonusMalus-v0", scenario=SPAIN)
    assert any(each is SPAIN for each in leaks(ordinary)) and leaks(ordinary.observation_space)


def test_its_episodes_are_the_ordinary_ones():
    bare = EnvMaker(SPAIN, Budget(1000), 0)()
    ordinary = gymnasium.make("BonusMalus-v0", scenario=SPAIN)
    assert_array_equal(bare.reset(seed=4)[0], ordinary.reset(seed=4)[0])
    for step in range(1000):
        ours, theirs = bare.step(step % 2), ordinary.step(step % 2)
        assert_array_equal(ours[0], theirs[0])
        assert ours[1:] == theirs[1:]
    assert ours[3] and bare.discount == 1 / 1.05


def test_unseeded_environments_differ_and_follow_the_runs_seed():
    def losses(seed):
        make_env = EnvMaker(SPAIN, Budget(1), seed)
        return [make_env(200).reset()[1]["loss"].sum() for _ in range(2)]

    assert losses(0) == losses(0) and len({*losses(0), *losses(1)}) == 4


def test_all_environments_share_one_budget_and_one_start():
    make_env = EnvMaker(SPAIN, Budget(4), 0)
    single, vector = make_env(), make_env(3)
    for env in (single, vector):
        with pytest.raises(InputError, match="entry class"):
            env.reset(options={"class": 0})
        env.reset()
        for duplicate in (copy.deepcopy, pickle.dumps):
            with pytest.raises(InputError, match="uncounted"):
                duplicate(env)
    vector.step([0, 0, 0])
    single.step(0)
    with pytest.raises(InputError, match="budget of 4 steps"):
        single.step(0)


@pytest.mark.slow
@pytest.mark.usefixtures("own", "blank_pictures")
def test_an_own_agent_is_counted_and_stopped(cli, tmp_path):
    command = "compare", "spain", "--track", "bare", "--steps", 200, "--json", "--agent"
    (run,) = cli(*command, "bare_own:drive", "--out", "out")["runs"]
    assert (run["track"], run["steps"]) == ("bare", 100)
    assert run["gain_captured"] == pytest.approx(0, abs=1e-6)
    (row,) = csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines())
    assert row["track"] == "bare"
    (failed,) = cli(*command, "bare_own:drive", "--set", "extra=11", code=1)["failures"]
    assert "budget of 200 steps" in failed["error"]


@pytest.mark.usefixtures("own")
@pytest.mark.parametrize(
    ("agent", "track", "message"),
    [
        ("peek", "bare", "did not learn"),
        ("forget", "bare", "returned None"),
        ("options", "bare", "no option exploring_starts"),
        ("classes", "bare", "--track aided"),
        ("drive", "aided", "--track bare"),
    ],
)
def test_an_own_agents_slips_are_named(agent, track, message):
    with pytest.raises((InputError, AttributeError), match=message):
        train(f"bare_own:{agent}", "spain", track=track)


@pytest.mark.slow
@pytest.mark.usefixtures("own", "blank_pictures")
def test_an_own_setting_may_be_named_track(cli):
    assert train("bare_own:told", "spain", track=7).policy.tolist() == [7] * 5
    results = cli("compare", "spain", "--agent", "bare_own:told", "--set", "track=7", "--json")
    assert results["runs"][0]["barriers"] == [7] * 5 and results["runs"][0]["track"] == "aided"


@pytest.mark.slow
@NEEDS_SB3
@pytest.mark.usefixtures("own", "blank_pictures")
def test_a_bare_model_is_saved_and_graded_alike(cli, tmp_path):
    arguments = "--agent", "bare_own:ppo", "--track", "bare", "--steps", 128, "--out", "out"
    (run,) = cli("compare", "three_class", *arguments, "--json")["runs"]
    model = load_policy(tmp_path / "out" / run["policy"], "three_class")
    assert solvers.grade("three_class", model).regret == pytest.approx(run["regret"])


@pytest.mark.slow
@pytest.mark.usefixtures("own", "blank_pictures")
def test_a_file_sets_the_track_and_tracks_share_no_run(cli, tmp_path):
    agents = '["lspi", { name = "lspi", track = "aided" }]'
    text = f'scenarios = ["spain"]\ntrack = "bare"\nsteps = 3000\nagents = {agents}'
    (tmp_path / "sweep.toml").write_text(text)
    runs = cli("run", "sweep.toml", "--workers", 1, "--json")["runs"]
    assert [(run["label"], run["track"]) for run in runs] == [
        ("lspi bare", "bare"),
        ("lspi", "aided"),
    ]
    command = "compare", "spain", "--agent", "bare_own:drive", "--steps", 200, "--out", "out"
    cli(*command, "--track", "bare")
    assert "Resuming" not in cli(*command, code=1)[1]


@pytest.mark.parametrize(
    ("agent", "options", "message"),
    [
        ("ppo", {"track": "aided", "plain": True}, "plain run is on the bare track"),
        ("q-learning", {"track": "bare"}, "no configuration for the bare track"),
        ("lspi", {"track": "naked"}, "bare"),
        ("lspi", {"track": "bare", "episode_steps": 2}, "no setting"),
    ],
)
def test_refusals(agent, options, message):
    with pytest.raises(InputError, match=message):
        train(agent, "spain", **options)


def test_resets_count_against_the_budget_beyond_each_environments_first():
    make_env = EnvMaker(SPAIN, Budget(6), 0)
    single, vector = make_env(), make_env(4)
    for env in (single, vector, vector, single):
        env.reset()
    vector.reset(options={"reset_mask": np.array([False, True, False, False])})
    with pytest.raises(InputError, match="more episodes than its budget of 6"):
        single.reset()
    with pytest.raises(InputError, match="more episodes"):
        for _ in range(100):
            make_env(1000).reset()


def test_a_contract_of_one_year_can_use_its_whole_budget():
    env = EnvMaker(SPAIN.replace(horizon=1), Budget(20), 0)()
    env.reset()
    for _ in range(20):
        assert env.step(1)[2]
        env.reset()
