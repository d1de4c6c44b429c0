import csv
import itertools
import math
import re

import gymnasium
import numpy as np
import pytest
from helpers import ROOT, SPAIN
from scipy import stats

import solvers
from bm_env import Observer, load_scenario
from experiments.suite import standings, tasks

OWN = """
import numpy as np

calls = []

def drive(make_env, seed, steps, fail_above=99):
    calls.append(steps)
    assert calls == [steps], "what one training left has reached the next"
    envs = make_env(100)
    assert envs.columns["class"].stop < fail_above
    assert "regret" not in envs.reset()[1]
    for _ in range(steps // 100):
        assert "regret" not in envs.step(np.ones(100, dtype=int))[4]
    # The longer it drives, the nearer to Spain's barriers.
    return np.full(envs.columns["class"].stop, steps / 5000)

class Remembering:
    def predict(self, observations, state=None):
        return np.expm1(observations[:, 6]) > 3, np.zeros(len(observations))

def remembers(make_env, seed, steps):
    return Remembering()

def told(scenario, seed, steps):
    return "always"
"""


@pytest.fixture
def own(cli, tmp_path, blank_pictures):
    (tmp_path / "entrant.py").write_text(OWN)


def test_the_tasks_are_fixed_and_are_their_ids():
    assert tasks.VERSION == 1
    assert [tasks.case(task).key for task in tasks.TASKS] == [
        "861620f2cec469d7",
        "a5112d08da3d2354",
        "e92b51a38edc21f8",
        "6190c9a62bbf487e",
        "d87afe74e7e0891c",
        "1b5967d43a54cf6f",
        "1b9544377a5702df",
        "eb2bf3b5c669be21",
    ]
    for task, name in tasks.TASKS.items():
        made = gymnasium.make(name).unwrapped.scenario
        assert made.to_dict() == tasks.case(task).scenario.to_dict()


@pytest.mark.slow
@pytest.mark.usefixtures("own")
def test_each_budget_gets_a_training_and_the_cost_is_metered(cli, tmp_path):
    command = "suite", "--agent", "entrant:drive", "--track", "bare", "--task", "spain"
    command += "--steps", 300_000, "--seeds", 1, "--workers", 1
    results = cli(*command, "--json")
    (run,) = results["runs"]
    assert run["gain_at"] == {
        str(steps): solvers.grade(SPAIN, [steps / 5000] * 5).gain_captured
        for steps in (10_000, 100_000, 300_000)
    }
    # Reporting an exponential loss x below b costs (b - x) / 1.05, in the classes that it visits.
    barriers, law = solvers.solve(SPAIN).barriers, solvers.chain(SPAIN, "always").stationary
    each = (barriers + 993 * np.expm1(-barriers / 993)) / 1.05 * -math.expm1(-0.08)
    assert run["cost_of_learning"] == pytest.approx(300_000 * law @ each, rel=0.1)
    (row,) = csv.DictReader((tmp_path / "results/suite/results.csv").read_text().splitlines())
    assert float(row["gain_at_10000"]) == run["gain_at"]["10000"]
    assert [(each["agent"], each["stored"]) for each in results["standings"]][:4] == [
        ("entrant:drive bare", False),
        ("a2c bare", True),
        ("barrier-dqn bare", True),
        ("lspi bare", True),
    ]
    out, err = cli(*command)
    assert "Resuming" in err and "300,000 steps" in err and "no aggregate" in err
    assert "cumulative regret" in out and "lspi bare (stored)" in out
    assert not (tmp_path / "results/suite/earlier").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("own", "fewer_probes")
def test_the_aggregate_is_of_all_tasks_and_seeds_or_of_none(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("experiments.report.runs.report_files", lambda *_: {})
    monkeypatch.setattr("experiments.records.indicators.SAMPLES", 10)
    agents = "--agent", "entrant:drive", "--agent", "lspi", "--track", "bare"
    results = cli("suite", *agents, "--steps", 500, "--seeds", 1, "--workers", 1, "--json", code=1)
    assert [each["scenario"] for each in results["failures"]] == ["france"]
    partial, whole = results["standings"][:2]
    gains = [run["gain_captured"] for run in results["runs"] if run["agent"] == "lspi"]
    assert partial["aggregates"] == {} and len(gains) == 8
    aggregate = whole["aggregates"]["500"]
    assert aggregate["score"] == pytest.approx(stats.trim_mean(gains, 0.25))
    assert aggregate["optimality_gap"] == pytest.approx(1 - np.mean([max(x, 0) for x in gains]))
    assert aggregate["worst_task"] == list(tasks.TASKS)[np.argmin(gains)]
    assert aggregate["worst_task_score"] == min(gains)


@pytest.mark.slow
def test_the_test_tasks_are_the_first_that_are_hard_for_the_myopic_baseline():
    names = (f"random:{seed}" for seed in itertools.count(1_000_000))
    hard = (x for x in names if solvers.grade(x, "rule").gain_captured_from_entry < 0.9)
    assert tuple(itertools.islice(hard, 24)) == tasks.GENERATED


@pytest.mark.slow
@pytest.mark.usefixtures("own")
def test_generated_tasks_are_scored_from_the_entry_class_and_apart(cli, monkeypatch):
    names = "random:0", "random:3", "random:13"
    for module in "standings", "report":
        monkeypatch.setattr(f"experiments.suite.{module}.GENERATED", names)
    monkeypatch.setitem(tasks._GROUPS, "generated", names)
    command = "suite", "--agent", "entrant:drive", "--track", "bare", "--steps", 200_000
    command += "--seeds", 1, "--workers", 1, "--task", "generated"
    (standing, *_) = cli(*command, "--task", "spain", "--json")["standings"]
    policies = {name: [40] * len(load_scenario(name).scale) for name in names}
    scores = [solvers.grade(name, policies[name]).gain_captured_from_entry for name in names]
    assert min(scores) < 0 < max(scores) and not standing["aggregates"]
    assert standing["generated"]["200000"] == {
        "median": np.median(scores),
        "worst_task": names[np.argmin(scores)],
        "worst_task_score": min(scores),
        "runs": 3,
        "runs_below_zero": sum(score < 0 for score in scores),
        "worst_run": min(scores),
    }
    out, err = cli(*command)
    assert "runs below 0" in out and "eight tasks" not in out + err
    assert "no score over the generated" in cli(*command[:-1], "random:3")[1]
    assert "runs below 0" not in cli(*command[:-1], "random:52")[0]


@pytest.mark.slow
@pytest.mark.usefixtures("own")
def test_a_policy_with_memory_gets_an_estimate(cli, tmp_path):
    command = "suite", "--agent", "entrant:remembers", "--track", "bare", "--task", "spain"
    command += "--steps", 100, "--seeds", 1, "--workers", 1
    (run,) = cli(*command, "--json")["runs"]
    exact = solvers.grade(SPAIN, [3 * Observer(SPAIN).unit] * 5)
    low, high = run["gain_captured_interval"]
    assert low < exact.gain_captured < high < low + 0.02 and run["chain"] is None
    assert run["gain_captured_from_entry"] == pytest.approx(
        exact.gain_captured_from_entry, abs=0.02
    )
    out, err = cli(*command)
    assert "Resuming" in err and "estimates from rollouts" in err and "estimate, ±" in out
    assert "estimates from rollouts" in (tmp_path / "results/suite/report.html").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("own")
def test_an_aided_agent_of_ones_own_has_no_cost_of_learning(cli):
    command = "suite", "--agent", "entrant:told", "--task", "spain", "--seeds", 1, "--workers", 1
    assert "not measured" in cli(*command)[1]
    assert "cost_of_learning" not in cli(*command, "--json")["runs"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--task", "span"], "spain"),
        (["--steps", 1_000_001], "1,000,000"),
        (["--set", "steps=5"], "--steps"),
    ],
)
def test_refusals(cli, arguments, message):
    assert message in cli("suite", *arguments, code=2)[1]


def test_the_manual_shows_the_stored_baselines():
    page = (ROOT / "docs/scores.md").read_text()
    stored = {each.agent: each for each in standings.baselines()}
    assert len(stored) == 15 and all(each.aggregates for each in stored.values())
    shown = set()
    for track, table in re.findall(r"## The (\w+) track\n.*?\n(\| Task.*?)\n\n", page, re.DOTALL):
        head, _, *rows = (line.strip("|").split("|") for line in table.splitlines())
        for column, name in enumerate(head[1:-1], 1):
            agent = name.strip(" `").replace("--", "").replace("model-based", "lspi")
            agent += "" if track == "aided" or "plain" in agent else f" {track}"
            shown.add(agent)
            steps, whole = max(stored[agent].aggregates.items())
            scores = [stored[agent].tasks[tasks.label(task)].gains[steps] for task in tasks.TASKS]
            scores += whole.score, whole.low, whole.worst_task_score, whole.optimality_gap
            for score, row in zip(scores, rows, strict=True):
                if score < -10:
                    assert row[column].strip() == "under -1,000"
                else:
                    assert 0 <= 100 * score - float(row[column].split()[0]) < 0.0100001
    assert shown == stored.keys()


def test_the_manual_and_the_readme_show_the_stored_scores_on_the_test_tasks():
    stored = {each.agent: each.generated for each in standings.baselines() if each.generated}
    page, readme = ((ROOT / name).read_text() for name in ("docs/scores.md", "README.md"))
    assert len(stored) == 5
    for agent, by_budget in stored.items():
        name, track = agent.replace("lspi", "model-based").split()
        (row,) = re.findall(rf"^\| `{name}` \| {track} \|.*?\|(.*)\|$", page, re.MULTILINE)
        *cells, below = (cell.strip() for cell in row.split("|"))
        last, all_budgets = by_budget[1_000_000], by_budget.values()
        scores = last.median, last.worst_task_score, by_budget[100_000].median
        scores += by_budget[10_000].median, min(each.worst_run for each in all_budgets)
        for score, cell in zip(scores, cells, strict=True):
            assert 0 <= 100 * score - float(cell) < 0.0100001
        assert below == f"{sum(each.runs_below_zero for each in all_budgets)} of {3 * last.runs}"
        assert re.search(rf"`{name}`.* \| {cells[0]}% \| {cells[1]}% \|", readme)


@pytest.mark.parametrize("agent", ["barrier-dqn", "barrier-dqn bare"])
def test_the_task_drivers_has_a_stored_baseline(agent):
    (stored,) = (each for each in standings.baselines() if each.agent == agent)
    score = stored.tasks["drivers"]
    assert score.seeds == 3 and 0 < score.worst_tenth < score.gains[1_000_000]
    page = (ROOT / "docs/drivers.md").read_text()
    (tenths,) = re.findall(rf"\| `barrier-dqn`, {stored.track} track \|.*\| (.*) \|", page)
    assert f"{100 * score.worst_tenth:.1f}" in tenths


@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.slow
def test_a_stored_baseline_is_reproduced(cli):
    stored = (ROOT / "experiments/suite/baselines/bare_lspi.csv").read_text().splitlines()
    row = next(x for x in csv.DictReader(stored) if (x["scenario"], x["seed"]) == ("spain", "0"))
    command = "suite", "--agent", "lspi", "--track", "bare", "--task", "spain", "--steps", 100_000
    (run,) = cli(*command, "--seeds", 1, "--workers", 1, "--json")["runs"]
    for steps in (10_000, 100_000):
        missed = 1 - float(row[f"gain_at_{steps}"])
        assert 1 - run["gain_at"][str(steps)] == pytest.approx(missed, rel=1e-3)
