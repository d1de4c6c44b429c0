"""Commands lose and confuse nothing."""

import gc
import json
import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, SCRIPT, wait_for
from sweep_helpers import agent, cluster, experiment, write

import bm_env
from agents.model_based_learner.aided import AidedModelBased
from bm_env.model.states import Model
from experiments.folder import load_results
from experiments.records.results import Run
from experiments.sweep import run_experiment
from experiments.sweep.folder import Folder
from experiments.sweep.plan import read_experiment

pytestmark = pytest.mark.usefixtures("blank_pictures")
QUICK = "compare", "spain", "--steps", 2000


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_on_dask_a_crash_fails_one_run_and_the_data_is_sent_once(tmp_path, monkeypatch):
    amounts = np.random.default_rng(0).uniform(1, 900, 20_000)
    scenario = 'scale = {preset = "spain"}\naccidents = {frequency = 0.1}\n'
    scenario += 'driver = {interest = 0.05}\nseverity = {file = "claims.csv"}'
    files = {"claims.csv": "amount\n" + "".join(f"{x:.4f}\n" for x in amounts), "s.toml": scenario}
    files["crashing.py"] = agent("return os._exit(3) if seed == 1 else [50] * 5")
    write(tmp_path, files | {"e.toml": experiment("crashing", 4, "s.toml")})
    monkeypatch.chdir(tmp_path)
    with cluster(tmp_path, 1) as client:
        submit, payloads = type(client).submit, []

        def measured(self, function, *arguments, **options):
            payloads.append(pickle.dumps([x for x in arguments if not hasattr(x, "result")]))
            return submit(self, function, *arguments, **options)

        monkeypatch.setattr(type(client), "submit", measured)
        results = run_experiment("e.toml", "out", scheduler=client.scheduler.address)
    assert [run["seed"] for run in results["failures"]] == [1] and len(results["runs"]) == 3
    data = np.unique([float(f"{x:.4f}") for x in amounts]).tobytes()
    assert len(payloads) > 4 and sum(payload.count(data) for payload in payloads) == 1


@pytest.mark.slow
def test_a_cluster_without_workers_says_so(tmp_path):
    write(tmp_path, {"e.toml": 'scenarios = ["spain"]\nsteps = 2000'})
    log = tmp_path / "log"
    with cluster(tmp_path, 0) as client, log.open("w") as stream:
        arguments = "run", "e.toml", "--scheduler", client.scheduler.address
        process = subprocess.Popen([*SCRIPT, *arguments], stderr=stream, cwd=tmp_path)
        try:
            wait_for(lambda: "no workers" in log.read_text(), seconds=40)
            client.cluster.scale(1)
            assert process.wait(120) == 0
        finally:
            process.kill()


@pytest.mark.parametrize(
    "name", ["results.json", "results.csv", "report.html", "figures/scores.pdf"]
)
def test_a_folder_with_anothers_files_in_the_way_is_refused(name, cli, tmp_path):
    write(tmp_path, {f"out/{name}": json.dumps(cli("solve", "spain", "--json"))})
    before = contents(tmp_path)
    assert name in cli(*QUICK, "--out", "out", code=2)[1]
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_in_a_result_folder_only_our_files_go(cli, tmp_path):
    write(
        tmp_path,
        {
            "out/figures/scenario-mine.pdf": "mine",
            "out/figures/scenario-7-regret.txt": "too",
            "out/results.json": "",
        },
    )
    write(tmp_path, {"e.toml": 'scenarios = ["spain", "three_class"]\nsteps = 2000'})
    cli("run", "e.toml", "--out", "out", "--workers", 1)
    write(tmp_path, {"out/figures/scenario-3-regret.pdf": "also mine"})
    cli(*QUICK, "--out", "out")
    left = {path.name for path in tmp_path.glob("out/figures/*")}
    assert {
        "scenario-mine.pdf",
        "scenario-3-regret.pdf",
    } <= left and "scenario-2-regret.pdf" not in left
    with (tmp_path / "out/results.csv").open("a") as stream:
        stream.write("my remark\n")
    assert "kept in" in cli(*QUICK, "--out", "out")[1]
    assert "my remark" in (tmp_path / "out/earlier/2/results.csv").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("label", ["optimal", "premium", "always", "class"])
def test_an_agents_label_takes_over_no_column(label, cli, tmp_path):
    agents = f'agents = [{{name = "q-learning", label = "{label}"}}]'
    write(tmp_path, {"e.toml": f'scenarios = ["spain"]\nsteps = 500\n{agents}'})
    cli("run", "e.toml", "--out", "out", "--workers", 1)
    page = (tmp_path / "out/report.html").read_text()
    assert "<td>1</td><td>70.00</td><td>78.99</td>" in page
    assert f"<th>always</th><th>{label} (agent)</th><th>optimal</th>" in page
    assert load_results(tmp_path / "out")["runs"][0]["label"] == label


def test_planning_keeps_no_models(tmp_path):
    def models():
        return sum(type(each) is Model for each in gc.get_objects())

    write(tmp_path, {"e.toml": f'scenarios = ["spain"]\n[grid]\nhorizon = {list(range(1, 30))}'})
    before, jobs = models(), read_experiment(tmp_path / "e.toml")
    assert len(jobs) == 29 and models() <= before + 1


def test_planning_knows_the_limit_of_a_table_learner(cli, tmp_path):
    write(tmp_path, {"e.toml": 'scenarios = ["spain", {scenario = "france", horizon = 600}]'})
    assert "table learner" in cli("run", "e.toml", "--out", "out", code=2)[1]
    assert not (tmp_path / "out").exists()


def test_a_released_folder_is_kept_whole_and_then_known_by_its_hashes(tmp_path):
    shutil.copytree(DATA / "format_1" / "results", folder := tmp_path / "r")
    with (folder / "report.html").open("a") as stream:
        stream.write("my remark")
    before = {path.relative_to(folder): content for path, content in contents(folder).items()}
    report = dict.fromkeys(("report.html", "figures/scores.pdf"), "new")
    stored = load_results(folder) | {"scenarios": []}
    for _ in range(2):
        Folder(folder, Run).write(stored, [{"seed": 0}], report)
    assert load_results(folder) == stored and not (folder / "earlier/2").exists()
    assert [path.name for path in folder.glob("figures/*")] == ["scores.pdf"]
    for name, content in before.items():
        place = folder if name.parts[0] in ("runs", "policies") else folder / "earlier/1"
        assert (place / name).read_bytes() == content


@pytest.mark.slow
def test_a_run_that_is_not_reused_says_why(cli, tmp_path, monkeypatch):
    cli(*QUICK, "--out", "out")
    assert "setting bins was 128, and is now 9" in cli(*QUICK, "--set", "bins=9", "--out", "out")[1]
    assert "scenario or its data" in cli(*QUICK, "--frequency", 0.3, "--out", "out")[1]
    defaults = AidedModelBased.defaults
    monkeypatch.setattr(
        AidedModelBased, "defaults", lambda *given: defaults(*given) | {"copies": 7}
    )
    release = bm_env.__version__
    monkeypatch.setattr(bm_env, "__version__", "9.0.0")
    assert f"in bm-env {release}, and by default is now 7" in cli(*QUICK, "--out", "out")[1]


def test_a_warning_stays_with_its_run(cli, tmp_path):
    command = "compare", "belgium", "--track", "bare", "--steps", 1, "--out", "out"
    cli(*command)
    again = cli(*command)[1]
    assert "Resuming" in again and "Warning: belgium, lspi bare, seed 0" in again
    for name in ("report.html", "results.json", "results.csv"):
        assert "more steps" in Path("out", name).read_text()
