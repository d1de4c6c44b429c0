import csv
import dataclasses
import re
import warnings

import numpy as np
import pytest
from helpers import ROOT, SPAIN
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bm_env
import solvers
from agents import estimators
from agents.training import train
from bm_env import InputError, Observer, load_scenario
from experiments.evaluation import report
from experiments.suite import tasks
from experiments.sweep import logging_policy

NAMES = "observations actions rewards next_observations terminated truncated probabilities losses"
SMALL = SPAIN.replace(frequency=0.7, horizon=4, losses=bm_env.Exponential(60))
OWN = """
import numpy as np

def learn(log, seed, barrier=60):
    assert len(log) == 2000 and log.observations.shape == (2000, 7) and not log.source
    return [barrier] * 5

def fails_once(log, policy, seed):
    return np.nan if seed else policy(log.observations).mean()
"""


def smooth(scenario, centre):
    observer = Observer(scenario)
    return lambda rows: special.expit((observer.decode(rows).loss - centre) / 15)


def assert_same(one, other):
    for name in NAMES.split():
        assert getattr(one, name).dtype == getattr(other, name).dtype
        assert np.array_equal(getattr(one, name), getattr(other, name)), name
    for name in "discount", "columns", "source", "fingerprint":
        assert getattr(one, name) == getattr(other, name)


@given(
    st.sampled_from(["spain", "morocco", "france", "spain_unknown_risk", "BonusMalusDrivers-v0"]),
    st.integers(1, 600),
    st.integers(0, 100),
)
def test_episodes_join_up_and_the_seed_fixes_them(name, steps, seed):
    scenario = load_scenario(name)
    policy = np.full(len(scenario.scale), 100.0)
    log = solvers.record(scenario, policy, steps=steps, seed=seed, epsilon=0.3)
    assert_same(log, solvers.record(scenario, policy, steps=steps, seed=seed, epsilon=0.3))
    seen, after = map(Observer(scenario).decode, (log.observations, log.next_observations))
    going_on = ~(log.terminated | log.truncated)[:-1]
    assert len(log) == steps and not (log.terminated & log.truncated).any()
    assert np.array_equal(log.next_observations[:-1][going_on], log.observations[1:][going_on])
    assert (seen.class_index[log.starts] == scenario.scale.entry).all()
    assert seen.loss == pytest.approx(log.losses, rel=1e-5)
    assert log.probabilities == pytest.approx(
        np.where(log.actions == (log.losses > 100), 0.85, 0.15)
    )
    if scenario.driver.horizon:
        assert np.array_equal(log.terminated, after.years_left == 0)
    else:
        assert not log.terminated.any()


def test_a_cut_episode_keeps_its_final_observation():
    log = solvers.record(SPAIN, "always", steps=30_000)
    assert SPAIN.model.discount ** log.starts[1] <= 1e-6
    last = log.truncated
    reached = SPAIN.scale.moves[log.packed[last, 0].astype(int), log.actions[last]]
    assert np.array_equal(log.next_observations[last, :5].argmax(axis=1), reached)


@pytest.mark.usefixtures("fewer_probes")
@pytest.mark.parametrize("scenario", [SMALL, SMALL.replace(horizon=None, interest=0.5, periods=3)])
def test_discounted_rewards_agree_with_the_grade(scenario):
    policy = smooth(scenario, 30)
    log = solvers.record(scenario, policy, steps=400_000, seed=1, epsilon=0.1)
    episodes = log.rewards[: log.starts[-1]].reshape(-1, log.starts[1])
    returns = episodes @ log.discount ** np.arange(log.starts[1])
    truth = solvers.grade(scenario, lambda x: 0.9 * policy(x) + 0.05).values[scenario.scale.entry]
    assert abs(returns.mean() + truth) < 3.5 * stats.sem(returns) < 0.01 * truth
    assert (1 / log.probabilities).mean() == pytest.approx(2, rel=0.02)  # there are two actions


@pytest.mark.slow
@pytest.mark.usefixtures("fewer_probes")
@pytest.mark.parametrize("name", estimators.ESTIMATORS)
def test_estimators_find_the_targets_value_and_pdis_and_dr_are_unbiased(name):
    behaviour, target, entry = smooth(SMALL, 80), smooth(SMALL, 10), SMALL.scale.entry
    truth, own = (-solvers.grade(SMALL, each).values[entry] for each in (target, behaviour))
    # Small logs show a bias. The odd step makes a last episode that is cut short.
    steps, count = (401, 150) if name in ("pdis", "dr") else (20_001, 20)
    logs = (
        solvers.record(SMALL, behaviour, steps=steps, seed=x, epsilon=0.6) for x in range(count)
    )
    found = [estimators.ESTIMATORS[name](log, target) for log in logs]
    assert abs(np.mean(found) - truth) < 3.5 * stats.sem(found) < abs(own - truth) / 2


@pytest.mark.parametrize("name", ["morocco", "france", "spain_unknown_risk"])
def test_a_log_goes_to_files_and_to_minari_and_back(name, tmp_path, monkeypatch):
    monkeypatch.setattr("bm_env.logs.log._CHUNK", 20_000)
    log = solvers.record(name, "rule", steps=700, epsilon=0.5)
    bm_env.write_log(log, tmp_path / "log.npz")
    assert_same(log, bm_env.read_log(tmp_path / "log.npz"))
    with np.load(tmp_path / "log.npz", allow_pickle=False) as file:
        assert all(np.array_equal(file[key], getattr(log, key)) for key in NAMES.split())
        assert (file["format"], file["discount"]) == (1, log.discount)
    pytest.importorskip("pyarrow")
    bm_env.write_log(log, tmp_path / "log.parquet")
    assert_same(log, bm_env.read_log(tmp_path / "log.parquet"))
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    bm_env.to_minari(log, "mine/log-v0")
    assert minari.load_dataset("mine/log-v0").total_steps == 700
    assert_same(log, bm_env.from_minari("mine/log-v0"))
    with pytest.raises(InputError, match="new id"):
        bm_env.to_minari(log, "mine/log-v0")


def test_a_stored_log_of_format_1_opens():
    log = bm_env.read_log(ROOT / "tests/data/format_1/log.npz")
    assert len(log) == 50 and log.terminated.sum() == 2 and log.rewards[0] <= -100


def test_refusals(tmp_path):
    log, path = solvers.record(SPAIN, "always", steps=10), tmp_path / "log.npz"
    bm_env.write_log(log, path)
    arrays = dict(np.load(path))
    for change, message in [
        ({"format": 2}, "Upgrade"),
        ({"actions": np.array([print] * 10)}, "damaged"),
        ({"rewards": np.zeros(9)}, "shape"),
        ({"probabilities": np.zeros(10)}, "probability"),
        ({"observations": np.zeros((10, 7))}, "one-hot"),
    ]:
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=message):
            bm_env.read_log(path)
    with pytest.raises(InputError, match="memory"):
        solvers.record("france", "always", steps=10**11)
    with pytest.raises(InputError, match="probability of each action"):
        solvers.record(SPAIN, lambda x: np.random.default_rng().integers(2, size=len(x)), steps=10)
    with pytest.raises(InputError, match="needs a log"):
        train("lspi", SPAIN, track="offline")
    with pytest.raises(InputError, match=r"'class': 5.* in the log, and .*'class': 7"):
        train("lspi", "brazil", track="offline", log=log)
    with pytest.raises(InputError, match="last step"):
        dataclasses.replace(log, truncated=np.zeros(10, bool))


def test_a_log_of_another_scenario_is_noticed(tmp_path):
    log = solvers.record(SPAIN, "rule", steps=3000, epsilon=0.3)
    bm_env.write_log(log, tmp_path / "log.npz")
    with warnings.catch_warnings(action="error"):
        train("lspi", SPAIN.replace(name="mine"), track="offline", log=log)
    for change in {"frequency": 1}, {"base_premium": 500}, {"loss_factor": 2}:
        with pytest.warns(bm_env.InputWarning, match="another scenario"):
            read = bm_env.read_log(tmp_path / "log.npz")
            train("lspi", SPAIN.replace(**change), track="offline", log=read)
    for change, message in ({"interest": 0.1}, "discount"), ({"entry": "2"}, "entry class"):
        with pytest.raises(InputError, match=message):
            train("lspi", SPAIN.replace(**change), track="offline", log=log)
    with pytest.raises(InputError, match="read_log"):
        train("lspi", SPAIN, track="offline", log="log.npz")
    with pytest.raises(InputError, match="--track bare calls"):
        train(lambda make_env, seed: make_env(), SPAIN, track="offline", log=log)
    with pytest.raises(InputError, match="--track offline calls"):
        train(lambda log, seed: [0] * 5, SPAIN)


def test_a_log_edited_in_pandas_is_read_only_if_its_episodes_are_whole(tmp_path):
    pandas, path = pytest.importorskip("pandas"), tmp_path / "log.parquet"
    log = solvers.record(SPAIN, "rule", steps=2000, epsilon=0.3)
    bm_env.write_log(log, path)
    frame = pandas.read_parquet(path)

    def through_file(edited):
        edited.to_parquet(path)
        return bm_env.read_log(path)

    assert_same(log, through_file(frame))
    later = through_file(frame.iloc[log.starts[2] :])
    assert np.array_equal(later.rewards, log.rewards[log.starts[2] :])
    for edited, message in [
        (frame[(frame.losses > 0) | frame.truncated], "does not follow"),
        (frame.sort_values("truncated", kind="stable"), "does not follow"),
        (frame.sample(frac=1, random_state=0), "does not follow"),
        (frame.iloc[100:], "same class"),
        (frame.head(1000), "Set truncated"),
        (frame.head(0), "no steps"),
        (frame.drop(columns="probabilities"), "lacks probabilities"),
        (pandas.DataFrame(frame.to_dict("list")), "attrs"),
    ]:
        with pytest.raises(InputError, match=message):
            through_file(edited)
    with pytest.raises(InputError, match="Give a Log"):
        bm_env.write_log(frame, path)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["lspi", "barrier-dqn"])
@pytest.mark.usefixtures("fewer_probes")
def test_our_agents_beat_the_logging_policy(agent):
    if agent != "lspi":
        pytest.importorskip("stable_baselines3")
    scenario = SPAIN.replace(frequency=0.5)
    trained = train(agent, scenario, track="offline", log=logging_policy.log(scenario, 60_000, 5))
    assert trained.steps == 60_000
    assert solvers.grade(scenario, trained.policy).gain_captured > 0.9
    assert 0.25 < logging_policy.grade(scenario).gain_captured < 0.75


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_the_commands(cli, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    cli("record", "spain", "rule", "--steps", 500, "--epsilon", 0.2, "--seed", 3, "--out", "a.npz")
    same = solvers.record("spain", "rule", steps=500, seed=3, epsilon=0.2)
    assert np.array_equal(bm_env.read_log(tmp_path / "a.npz").rewards, same.rewards)
    assert ".parquet" in cli("record", "spain", "--out", "a.csv", code=2)[1]

    command = "compare", "spain", "--track", "offline", "--steps", 2000, "--json"
    results = cli(*command, "--agent", "own:learn", "--set", "barrier=50")
    assert results["runs"][0]["regret"] == solvers.grade(SPAIN, [50] * 5).regret
    assert 0.25 < results["scenarios"][0]["logging_gain_captured"] < 0.75

    command = "evaluate", "--task", "spain", "--steps", 2000, "--seeds", 2, "--workers", 1
    command += "--estimator", "own:fails_once", "--estimator", "dr"
    results = cli(*command, "--json", code=1)
    (failure,) = results["failures"]
    assert "returned nan" in failure["error"] and len(results["runs"]) == 3
    run, entry = results["runs"][-1], SPAIN.scale.entry
    best, always = (-solvers.grade(SPAIN, each).values[entry] for each in ("optimal", "always"))
    estimates, truths = np.array(run["estimates"]), np.array(run["truths"])
    assert (truths[0], truths.max()) == pytest.approx((always, best))
    assert run["error"] == pytest.approx(
        np.sqrt(np.mean((estimates - truths) ** 2)) / (best - always)
    )
    assert run["regret_at_1"] == pytest.approx(
        (best - truths[estimates.argmax()]) / (best - always)
    )
    assert "Resuming: 3 of 4" in cli(*command, code=1)[1]


@pytest.mark.usefixtures("blank_pictures")
def test_the_manual_shows_the_stored_estimators_and_they_are_reproduced(cli):
    page, stored = (ROOT / "docs/offline.md").read_text(), report.stored_errors(1_000_000)
    for task in tasks.TASKS:
        cells = re.search(rf"^\| `{task}` \|(.*)\|$", page, re.MULTILINE)[1].split("|")
        errors = [stored[task][name] for name in estimators.ESTIMATORS]
        assert [float(x.replace(",", "")) for x in cells] == pytest.approx(errors, rel=0.05)
    rows = csv.DictReader((ROOT / "experiments/evaluation/baselines.csv").read_text().splitlines())
    row = next(x for x in rows if (x["task"], x["estimator"], x["seed"]) == ("spain", "dr", "0"))
    command = "evaluate", "--estimator", "dr", "--task", "spain", "--steps", 10_000, "--seeds", 1
    (run,) = cli(*command, "--workers", 1, "--json")["runs"]
    assert run["error"] == pytest.approx(float(row["error_at_10000"]), rel=1e-3)
