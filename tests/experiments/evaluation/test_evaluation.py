"""The commands for logged data, and the stored scores of estimators."""

import csv
import re

import numpy as np
import pytest
from helpers import ROOT, SPAIN

import bm_env
import solvers
from agents import estimators
from experiments.evaluation import report
from experiments.suite import tasks

OWN = """
import numpy as np

def learn(log, seed, barrier=60):
    assert len(log) == 2000 and log.observations.shape == (2000, 7) and not log.source
    return [barrier] * 5

def fails_once(log, policy, seed):
    return np.nan if seed else policy(log.observations).mean()
"""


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
