import csv
import json
import subprocess

import numpy as np
import pytest
from helpers import COMMAND, DATA, NEEDS_SB3, wait_for
from scipy import stats

import solvers
from agents.training import load_policy
from bm_env import load_scenario
from experiments.folder import load_results
from experiments.report.scores import interquartile_mean
from experiments.sweep import run_experiment

pytestmark = pytest.mark.usefixtures("fewer_probes")
SCENARIO = """
scale = {preset = "spain"}
accidents = {frequency = 0.1}
severity = {file = "claims.csv", column = "amount"}
driver = {interest = 0.05}
"""
OWN_AGENTS = """
import os

def fixed(scenario, seed, steps, barrier=50):
    print("chatter")
    return [barrier + seed] * len(scenario.scale)

def flaky(scenario, seed, steps):
    if seed == 1:
        raise RuntimeError("diverged")
    if seed == 2:
        os._exit(9)
    return fixed(scenario, seed, steps)
"""


@pytest.fixture
def experiment(tmp_path):
    (tmp_path / "claims.csv").write_text("amount\n20\n55\n70\n900\n")
    (tmp_path / "own.toml").write_text(SCENARIO)
    (tmp_path / "own_agents.py").write_text(OWN_AGENTS)

    def write(text):
        (tmp_path / "experiment.toml").write_text('scenarios = ["own.toml"]\n' + text)
        return tmp_path / "experiment.toml"

    return write


def without_times(results):
    return results | {"runs": [run | {"seconds": None} for run in results["runs"]]}


@pytest.mark.slow
def test_compare(cli, tmp_path):
    results = cli("compare", "spain", "--seeds", 2, "--steps", 200_000, "--json")
    assert [(run["agent"], run["seed"]) for run in results["runs"]] == [("lspi", 0), ("lspi", 1)]
    folder = tmp_path / "results" / "compare-1"
    assert load_results(folder) == results
    for run in results["runs"]:
        assert run["gain_captured"] > 0.999 and run["curve"][-1]["regret"] == run["regret"]
        left = solvers.grade("spain", "rule").regret
        assert results["scenarios"][0]["rule_regret"] == left
        assert run["gain_beyond_rule"] == pytest.approx(1 - run["regret"] / left)
        assert load_policy(folder / run["policy"], "spain").tolist() == run["barriers"]
        record = json.loads((folder / "runs" / f"{run['id']}.json").read_text())
        assert (
            record["definition"] == load_scenario("spain").to_dict() and record["versions"]["numpy"]
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "spain_unknown_risk",
        "spain --horizon 1",
        "spain --frequency 0",
        "spain --base-premium 3000 --risk-aversion 1",
        "morocco --agent q-learning",
        pytest.param("spain --agent dqn --plain --set dqn.learning_starts=10", marks=NEEDS_SB3),
    ],
)
@pytest.mark.usefixtures("no_pdfs")
def test_compare_runs_in_odd_corners(cli, tmp_path, arguments):
    out, notes = cli("compare", *arguments.split(), "--steps", 300, "--out", "out")
    assert "ylims" not in notes
    assert "optimal" in out and (tmp_path / "out" / "report.html").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_a_killed_sweep_resumes_to_the_same_results(experiment, tmp_path):
    path = experiment('agents = ["lspi"]\nseeds = 8\nsteps = 400000')
    killed = subprocess.Popen([*COMMAND, "run", path, "--out", tmp_path / "a", "--workers", "2"])
    wait_for(lambda: list(tmp_path.glob("a/runs/*.json")))
    killed.kill()
    killed.wait()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("a/runs/*.json")}
    assert len(finished) < 8
    resumed = run_experiment(path, tmp_path / "a", workers=1)
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert without_times(resumed) == without_times(run_experiment(path, tmp_path / "b", workers=1))


@pytest.mark.usefixtures("blank_pictures")
def test_changed_settings_or_data_are_noticed_and_nothing_is_lost(experiment, cli, tmp_path):
    arguments = "run", experiment("steps = 2000"), "--out", "out", "--workers", 1
    first = cli(*arguments, "--json")
    assert "Resuming: 1 of 1" in cli(*arguments)[1] and not (tmp_path / "out/earlier").exists()
    (tmp_path / "claims.csv").write_text("amount\n20\n55\n71\n900\n")
    assert "other methods, settings, data, seeds" in cli(*arguments)[1]
    experiment("steps = 3000")
    assert "earlier/2" in cli(*arguments)[1].replace("\\", "/")
    assert load_results(tmp_path / "out/earlier/1") == first
    assert len(list(tmp_path.glob("out/runs/*"))) == len(list(tmp_path.glob("out/policies/*"))) == 3


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_grids_give_one_tidy_row_a_run(experiment, cli, tmp_path):
    grid = '[grid]\ninterest = [0.02, 0.1]\n[grid."own_agents:fixed"]\nbarrier = [30, 60]'
    path = experiment(f'agents = ["own_agents:fixed"]\nseeds = [7]\n{grid}')
    results = cli("run", path, "--out", "out", "--workers", 1, "--json")
    assert [run["barriers"][0] for run in results["runs"]] == [37, 67, 37, 67]
    rows = list(csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines()))
    assert [row["interest"] for row in rows] == ["0.02", "0.02", "0.1", "0.1"]
    for key in ("regret", "gain_beyond_rule"):
        assert [float(row[key]) for row in rows] == [run[key] for run in results["runs"]]


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_failed_and_crashed_runs_do_not_stop_the_rest(experiment, cli):
    path = experiment('agents = ["own_agents:flaky"]\nseeds = 4')
    results = cli("run", path, "--workers", 2, "--json", code=1)
    assert [run["seed"] for run in results["runs"]] == [0, 3]
    errors = [run["error"] for run in results["failures"]]
    assert errors == [
        "RuntimeError: diverged (own_agents.py, line 10)",
        "its process ended with code 9",
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("seed = 3", "Did you mean 'seeds'"),
        ("seeds = -1", "seeds is -1"),
        ("[grid]\nfrequncy = [1]", "Did you mean 'frequency'"),
        ("[grid]\nfrequency = 1", "Give a list"),
        ("[grid]\nfrequency = [-1]", "frequency is -1"),
        ("[grid.ppo]\nn_steps = [1]", "no agent"),
        ('agents = ["lspi", "lspi"]', "twice"),
        ('agents = [{name = "lspi", settings = {bin = 3}}]', "Did you mean 'bins'"),
    ],
)
def test_invalid_experiments(experiment, cli, text, words):
    err = cli("run", experiment(text), code=2)[1]
    assert "experiment.toml" in err and words in err


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_a_dask_cluster_that_loses_a_worker_gives_the_local_results(experiment, tmp_path):
    Client = pytest.importorskip("distributed").Client

    path = experiment("seeds = 6\nsteps = 1000000")
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()

    def start(role, *options):
        command = [
            COMMAND[0],
            "-m",
            f"distributed.cli.dask_{role}",
            "--host",
            "127.0.0.1",
            *options,
        ]
        command += [
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            "s.json",
        ]
        return subprocess.Popen(command, cwd=elsewhere, stderr=subprocess.DEVNULL)

    processes = [start("scheduler", "--port", "0")]
    try:
        processes += [start("worker", "--no-nanny", "--nthreads", "1") for _ in range(2)]
        with Client(scheduler_file=str(elsewhere / "s.json"), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            command = [
                "run",
                path,
                "--out",
                tmp_path / "a",
                "--scheduler",
                client.scheduler.address,
            ]
            processes.append(subprocess.Popen([*COMMAND, *command]))
            wait_for(lambda: all(client.processing().values()))
            (tmp_path / "claims.csv").rename(tmp_path / "gone.csv")  # the data travels with the job
            processes[1].kill()
            assert processes[-1].wait(timeout=120) == 0
            assert len(client.nthreads()) == 1
    finally:
        for process in processes:
            process.kill()
            process.wait()
    (tmp_path / "gone.csv").rename(tmp_path / "claims.csv")
    local = run_experiment(path, tmp_path / "b", workers=1)
    assert without_times(load_results(tmp_path / "a")) == without_times(local)


def test_interquartile_means_and_their_intervals():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=21)
    assert interquartile_mean([scores])[0] == pytest.approx(stats.trim_mean(scores, 0.25))
    assert interquartile_mean([scores[:1]])[1:] == (None, None)
    intervals = [interquartile_mean([rng.normal(size=30)])[1:] for _ in range(200)]
    assert 0.89 < np.mean([low < 0 < high for low, high in intervals]) < 0.99


def test_a_folder_of_a_later_format_is_left_alone(cli, tmp_path):
    (tmp_path / "results.json").write_text('{"format": 99}')
    assert "Upgrade" in cli("compare", DATA / "reference" / "spain.toml", "--out", ".", code=2)[1]
    assert [path.name for path in tmp_path.iterdir()] == ["results.json"]
