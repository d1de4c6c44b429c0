"""What a result folder reuses and keeps: after edits, failures, kills and other commands."""

import errno
import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from helpers import ROOT, SPAIN
from sweep_helpers import agent, write

import bm_env
import solvers
from agents.benchmark_tracks.own_function import PACKAGES
from experiments.folder import load_results
from experiments.output import ownership
from experiments.own_code import loaded_files, package_files
from experiments.sweep import execution

pytestmark = pytest.mark.usefixtures("blank_pictures")
QUICK = "compare", "spain", "--steps", 500, "--out", "out"
WITHOUT_PICTURES = """
import sys
from experiments.cli import main
from experiments.report.drawing import Drawing
Drawing.render = lambda self, form: b"blank"
"""


def in_new_python(folder, *arguments, first=""):
    command = sys.executable, "-c", f"{WITHOUT_PICTURES}{first}\nmain()", *map(str, arguments)
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
def test_an_edit_to_any_agent_in_a_checkout_retrains_that_agent(tmp_path):
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package)
    body = "from agents.part import A\n    from solvers.extra import B\n    return [A + B] * 5"
    files = {"agents/mine.py": agent(body), "agents/part.py": "A = 1", "solvers/extra.py": "B = 1"}
    write(tmp_path, files)

    def trained():
        names = ["--agent", "lspi", "--agent", "q-learning", "--agent", "agents.mine:learn"]
        done = in_new_python(tmp_path, *QUICK, *names, "--json")
        lines = [line for line in done.stderr.splitlines() if " took " in line]
        return [line.split(", ")[1] for line in lines], json.loads(done.stdout)["runs"]

    def edit(name, old, new):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new, 1))

    assert len(trained()[0]) == 3
    edit("experiments/plots.py", "import", "import ")
    assert trained()[0] == []
    for name, barrier in (("agents/part.py", 3), ("solvers/extra.py", 4)):
        edit(name, "1", "2")
        again, runs = trained()
        assert again == ["agents.mine:learn"] and runs[2]["barriers"][0] == barrier
    (learner,) = tmp_path.glob("agents/**/q_learning.py")
    edit(learner, "import", "import ")
    assert {"q-learning"} <= set(trained()[0]) <= {"q-learning", "agents.mine:learn"}


def test_a_built_in_agent_that_was_edited_after_its_import_is_never_reused(cli, monkeypatch):
    monkeypatch.setattr(package_files, "IMPORTED_AT", 0)
    assert "new Python process" in cli(*QUICK)[1]
    assert "has changed" in cli(*QUICK)[1]


def test_a_run_without_a_record_of_our_code_is_reused_with_a_note(cli):
    cli(*QUICK)
    (path,) = Path("out/runs").iterdir()
    path.write_text(json.dumps(json.loads(path.read_text()) | {"package_files": None}))
    said = cli(*QUICK)[1]
    assert "Resuming" in said and "--fresh" in said


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ("compare", "spain", "--steps", 500, "--seeds", 2),
        ("run", "e.toml"),
        ("suite", "--task", "spain", "--steps", 500, "--seeds", 2),
        ("evaluate", "--task", "spain", "--steps", 500, "--seeds", 2),
    ],
    ids=lambda command: command[0],
)
def test_fresh_trains_again_and_keeps_what_it_replaces(command, cli, tmp_path):
    write(tmp_path, {"e.toml": 'scenarios = ["spain"]\nsteps = 500\nseeds = 2'})
    command += "--workers", 1, "--out", "out"
    cli(*command)
    before = {path.read_bytes() for path in tmp_path.glob("out/r*/*.json")}
    before.add(Path("out/results.json").read_bytes())
    said = cli(*command, "--fresh")[1]
    assert said.count(" took ") == 2 and "Resuming" not in said
    assert before <= {path.read_bytes() for path in tmp_path.glob("out/earlier/**/*.json")}
    assert " took " not in cli(*command)[1]


FAULTS = {
    "no start-up module": "pass",
    "the log is lost": "import shutil; shutil.rmtree(os.environ['BM_ENV_WATCH'])",
    "the watcher fails": "import hashlib; hashlib.file_digest = None; open('data.txt').read()",
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_run_that_cannot_be_tracked_goes_on_says_so_and_is_not_reused(
    fault, cli, tmp_path, monkeypatch
):
    write(tmp_path, {"mine.py": agent(f"{FAULTS[fault]}\n    return [50] * 5"), "data.txt": ""})
    if fault == "no start-up module":
        monkeypatch.setattr(loaded_files, "_STARTUP", tmp_path / "nowhere")
    for _ in range(2):
        said = cli(*QUICK, "--agent", "mine:learn")[1]
        assert "could not be tracked" in said and " took " in said
    assert load_results("out")["runs"][0]["barriers"][0] == 50


def test_a_command_that_finishes_later_keeps_the_summary_of_one_that_ran_meanwhile(
    cli, monkeypatch
):
    finish = execution.finish

    def with_another_meanwhile(*arguments):
        monkeypatch.setattr(execution, "finish", finish)
        cli(*QUICK, "--agent", "q-learning")
        return finish(*arguments)

    monkeypatch.setattr(execution, "finish", with_another_meanwhile)
    cli(*QUICK)
    assert [load_results(x)["runs"][0]["agent"] for x in ("out", "out/earlier/1")] == [
        "lspi",
        "q-learning",
    ]


def test_writers_in_one_folder_take_turns(tmp_path):
    def keep_writing(name):
        for turn in range(15):
            ownership.write_files(
                tmp_path, {"shared": f"{name}{turn}", name: "x"}, name, keep_all=True
            )

    threads = [threading.Thread(target=keep_writing, args=(name,)) for name in "abc"]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert len({path.read_text() for path in tmp_path.rglob("shared")}) == 45


@pytest.mark.slow
@pytest.mark.parametrize("writes", [0, 2])
def test_the_next_run_removes_what_a_killed_write_left(writes, cli, tmp_path):
    kill = f"import os; left = iter(range({writes}, -1, -1))\n"
    kill += "os.fsync = lambda _: next(left) or os._exit(9)"
    assert in_new_python(tmp_path, *QUICK, first=kill).returncode == 9
    write(tmp_path, {"out/.partial-notes": "mine"})
    assert len(list(tmp_path.rglob(".partial-*"))) == 2
    cli(*QUICK)
    assert [path.name for path in tmp_path.rglob(".partial-*")] == [".partial-notes"]


def test_write_log_removes_its_own_killed_write(tmp_path, monkeypatch):
    log = solvers.record(SPAIN, "always", steps=5)
    with monkeypatch.context() as killed:
        for step in ("replace", "unlink"):
            killed.setattr(Path, step, lambda *_, **__: None)
        bm_env.write_log(log, tmp_path / "log.npz")
    assert len(os.listdir(tmp_path)) == 1
    bm_env.write_log(log, tmp_path / "log.npz")
    assert os.listdir(tmp_path) == ["log.npz"]


@pytest.mark.parametrize("held", ["results.json", "results.csv", "report.html"])
@pytest.mark.slow
def test_a_file_that_is_held_open_is_named_beside_those_that_were_written(held, cli, monkeypatch):
    cli(*QUICK)
    names = "results.json", "results.csv", "report.html"
    before, replace = {name: Path("out", name).read_bytes() for name in names}, Path.replace

    def refusing(draft, target):
        if target == Path("out", held):
            raise PermissionError(errno.EACCES, "Permission denied")
        return replace(draft, target)

    with monkeypatch.context() as excel:
        excel.setattr(Path, "replace", refusing)
        said = cli(*QUICK, "--seeds", 2, code=1)[1]
    failed, _, written = said.partition("Error:")[2].partition("Written:")
    for name in names:
        is_new = Path("out", name).read_bytes() != before[name]
        assert is_new == (name != held) == (name in written) == (name not in failed)
    assert "kept in" not in cli(*QUICK, "--seeds", 2)[1]
    assert Path("out", held).read_bytes() != before[held]
