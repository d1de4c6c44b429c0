"""A sweep runs the code that it names, and loses and confuses nothing."""

import contextlib
import gc
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, DATA, wait_for

from bm_env.model.states import Model
from experiments.folder import load_results
from experiments.records.as_json import from_json
from experiments.records.results import Results
from experiments.sweep import run_experiment, workers
from experiments.sweep.folder import Folder
from experiments.sweep.plan import read_experiment

# As the console script runs: without the current folder on the path.
SCRIPT = [sys.executable, "-P", *COMMAND[1:]]
pytestmark = pytest.mark.usefixtures("blank_pictures")
QUICK = "compare", "spain", "--steps", 2000


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def agent(body):
    return f"import os\ndef learn(scenario, seed, steps):\n    {body}\n"


def experiment(name, seeds=1, scenario="spain"):
    return f'scenarios = ["{scenario}"]\nagents = ["{name}:learn"]\nseeds = {seeds}'


def edit_unnoticeably(path, old, new):
    """With the size and time that a .pyc remembers."""
    status = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@contextlib.contextmanager
def cluster(folder, count):
    distributed = pytest.importorskip("distributed")
    with (
        contextlib.chdir(folder),
        distributed.LocalCluster(
            n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("on_dask", [False, True])
def test_an_edited_agent_runs_as_edited(on_dask, tmp_path, monkeypatch):
    name = f"edited_{on_dask}"
    files = {f"{name}.py": agent(f"import {name}_part\n    return [{name}_part.BASE + 10] * 5")}
    write(tmp_path, files | {f"{name}_part.py": "BASE = 30\n", "e.toml": experiment(name)})
    monkeypatch.chdir(tmp_path)
    with cluster(tmp_path, 1) if on_dask else contextlib.nullcontext() as client:

        def barrier():
            address = client and client.scheduler.address
            return run_experiment("e.toml", "out", workers=1, scheduler=address)["runs"][0][
                "barriers"
            ][0]

        assert barrier() == 40
        edit_unnoticeably(tmp_path / f"{name}.py", "10", "20")
        assert barrier() == 50
        edit_unnoticeably(tmp_path / f"{name}_part.py", "30", "40")
        assert barrier() == 60


def test_runs_share_no_state_and_an_untracked_module_is_named(cli, tmp_path):
    body = "SEEN.append(seed)\n    return [__import__('by_' + 'name').BASE + len(SEEN)] * 5"
    write(tmp_path, {"stateful.py": "SEEN = []\n" + agent(body), "by_name.py": "BASE = 40"})
    _, err = cli("compare", "spain", "--agent", "stateful:learn", "--seeds", 2, "--out", "out")
    assert [run["barriers"][0] for run in load_results("out")["runs"]] == [41, 41]
    assert "by_name.py" in err


def test_on_dask_a_crash_fails_one_run_and_the_data_is_sent_once(tmp_path, monkeypatch):
    amounts = np.random.default_rng(0).uniform(1, 900, 20_000)
    scenario = 'scale = {preset = "spain"}\naccidents = {frequency = 0.1}\n'
    scenario += 'driver = {interest = 0.05}\nseverity = {file = "claims.csv"}'
    files = {"claims.csv": "amount\n" + "".join(f"{x:.4f}\n" for x in amounts), "s.toml": scenario}
    files["crashing.py"] = agent("return os._exit(3) if seed == 1 else [50] * 5")
    write(tmp_path, files | {"e.toml": experiment("crashing", 8, "s.toml")})
    monkeypatch.chdir(tmp_path)
    with cluster(tmp_path, 1) as client:
        submit, sizes = type(client).submit, []

        def measured(self, function, *arguments, **options):
            sizes.append(sum(len(pickle.dumps(x)) for x in arguments if not hasattr(x, "result")))
            return submit(self, function, *arguments, **options)

        monkeypatch.setattr(type(client), "submit", measured)
        results = run_experiment("e.toml", "out", scheduler=client.scheduler.address)
    assert [run["seed"] for run in results["failures"]] == [1] and len(results["runs"]) == 7
    assert amounts.nbytes < sum(sizes) < 1.5 * max(sizes)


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


def test_an_export_keeps_a_file_that_is_not_ours(cli, tmp_path):
    write(tmp_path, {"out/barriers.csv": "class,barrier\n"})
    assert "kept in" in cli("solve", "spain", "--out", "out")[1]
    assert "Replaced: barriers.csv" in cli("solve", "brazil", "--out", "out")[1]
    assert contents(tmp_path / "out/earlier") == {
        tmp_path / "out/earlier/1/barriers.csv": b"class,barrier\n"
    }


@pytest.mark.parametrize("label", ["optimal", "premium", "always", "class"])
def test_an_agents_label_takes_over_no_column(label, cli, tmp_path):
    agents = f'agents = [{{name = "q-learning", label = "{label}"}}]'
    write(tmp_path, {"e.toml": f'scenarios = ["spain"]\nsteps = 500\n{agents}'})
    cli("run", "e.toml", "--out", "out", "--workers", 1)
    page = (tmp_path / "out/report.html").read_text()
    assert "<td>1</td><td>70.00</td><td>78.99</td>" in page
    assert f"<th>always</th><th>{label} (agent)</th><th>optimal</th>" in page
    assert load_results(tmp_path / "out")["runs"][0]["label"] == label


@pytest.mark.parametrize(("package", "count"), [("agents", 1), ("agents", 2), ("lab", 1)])
def test_an_agent_in_a_package_imports_its_siblings(package, count, tmp_path):
    body = "from . import part, BASE\n    import loose\n"
    body += (
        f"    from {package}.part import ONE\n    return [BASE + part.ONE + ONE + loose.TWO] * 5"
    )
    files = {"mine.py": agent(body), "part.py": "ONE = 1", "__init__.py": "BASE = 40"}
    write(
        tmp_path,
        {f"{package}/{name}": text for name, text in files.items()} | {"loose.py": "TWO = 2"},
    )
    arguments = (
        "compare",
        "spain",
        "--agent",
        f"{package}.mine:learn",
        "--workers",
        str(count),
        "--json",
    )
    done = subprocess.run([*SCRIPT, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert json.loads(done.stdout)["runs"][0]["barriers"][0] == 44, done.stderr


@pytest.mark.parametrize(
    ("file", "text", "words"),
    [
        ("broken.py", "def learn(:\n", r"SyntaxError.*broken.py, line 1"),
        ("raising.py", "1 / 0", "ZeroDivisionError"),
        ("constant.py", "learn = 3", "Name a function"),
        ("agents/training.py", agent("pass"), "Rename"),
    ],
)
def test_a_faulty_agent_gets_one_message(file, text, words, cli, tmp_path):
    write(tmp_path, {file: text})
    err = cli("compare", "spain", "--agent", file[:-3].replace("/", ".") + ":learn", code=2)[1]
    assert re.search(words, err) and err.count("\n") == 1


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


def test_files_are_drafted_where_they_belong(cli, monkeypatch):
    """On Windows, `tempfile` hangs in an unwritable folder, and its folders' rights stick."""
    for name in ("TemporaryFile", "TemporaryDirectory"):
        monkeypatch.setattr(tempfile, name, None)
    cli("sample", "spain", "-n", 5, "--out", "out")
    assert not list(Path("out").glob(".partial*"))


def test_more_workers_than_windows_can_wait_for(monkeypatch):
    def wait(pipes, timeout):
        assert len(pipes) <= 63
        return [pipe for pipe in pipes if pipe == 140]

    monkeypatch.setattr(workers, "wait", wait)
    assert workers._answered(list(range(150))) == [140]


def test_a_released_folder_is_known_as_ours(tmp_path):
    shutil.copytree(DATA / "format_1" / "results", tmp_path / "r")
    report = dict.fromkeys(("report.html", "figures/scores.pdf"), "new")
    stored = load_results(tmp_path / "r") | {"scenarios": []}
    assert Folder(tmp_path / "r").write(from_json(Results, stored), report) is None
    assert load_results(tmp_path / "r") == stored
