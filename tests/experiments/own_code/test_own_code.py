"""A run of a user's own agent is reused exactly when its code is unchanged."""

import os
import random
import re
import shutil
import sys
import threading
import types
from operator import methodcaller

import numpy as np
import pytest
from helpers import NEEDS_SB3
from sweep_helpers import agent, cluster, experiment, write

from agents.training import load_policy, train
from bm_env import InputError, InputWarning
from experiments.own_code import Edits, OwnCode, loaded_files
from experiments.records.results import RunCode
from experiments.sweep import run_experiment

pytestmark = pytest.mark.usefixtures("blank_pictures")

# Each file adds its X to the barrier, and is reached by another route.
ROUTES = """
import importlib, importlib.util, pathlib, runpy, subprocess, sys
import at_top
HERE = pathlib.Path(__file__).parent

def learn(scenario, seed, steps):
    import inside.function
    from far import X
    spec = importlib.util.spec_from_file_location("anything", HERE / "by-path.py")
    spec.loader.exec_module(by_path := importlib.util.module_from_spec(spec))
    exec((HERE / "text.py").read_text(), names := {})
    command = sys.executable, "-c", "import child; print(child.X)"
    child = subprocess.check_output(command, cwd=HERE)
    parts = at_top.X, inside.function.X, X, by_path.X, names["X"], int(child)
    parts += importlib.import_module("by_" + "name").X, runpy.run_path(HERE / "script.py")["X"]
    return [sum(parts)] * 5
"""
REACHED = "at_top", "inside/function", "by-path", "text", "child", "by_name", "script"


def edit_unnoticeably(path, old, new):
    """With the size and time that a .pyc remembers."""
    status = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.slow
@pytest.mark.parametrize("on_dask", [False, True])
def test_an_edit_by_any_route_retrains_and_no_edit_reuses(on_dask, tmp_path, monkeypatch, capsys):
    project, library = tmp_path / "project", tmp_path / "library"
    files = {f"{name}.py": "X = 1" for name in (*REACHED, "unused")}
    write(project, files | {"mine.py": ROUTES, "e.toml": experiment("mine")})
    write(library, {"far/__init__.py": "X = 1"})
    address = None

    def run():
        (found,) = run_experiment("e.toml", "out", workers=1, scheduler=address)["runs"]
        return found, capsys.readouterr().err

    with cluster(tmp_path, 1) if on_dask else monkeypatch.context() as client:
        monkeypatch.chdir(project)
        monkeypatch.syspath_prepend(library)
        address = client.scheduler.address if on_dask else None
        first, _ = run()
        assert first["barriers"][0] == 8
        write(project, {"unused.py": "X = 2"})
        assert run()[0] == first
        for path in (*(project / f"{name}.py" for name in REACHED), library / "far/__init__.py"):
            edit_unnoticeably(path, "1", "2")
        second, said = run()
    assert second["barriers"][0] == 16 and "at_top.py has changed" in said
    loaded = {f"{name}.py" for name in (*REACHED, "mine", "far/__init__")}
    assert first["code"]["files"].keys() == loaded
    assert {
        name for name, _ in first["code"]["files"].items() - second["code"]["files"].items()
    } == loaded - {"mine.py"}


@pytest.mark.slow
def test_code_travels_to_a_cluster_that_has_no_copy_of_it(tmp_path, monkeypatch):
    files = {"agents/__init__.py": "BASE = 40", "lab/part.py": "ONE = 1"}
    files["agents/mine.py"] = agent(
        "from . import BASE\n    from lab.part import ONE\n"
        "    return BASE + ONE + int(open('data.txt').read())"
    )
    write(tmp_path / "project", files)
    monkeypatch.chdir(tmp_path / "project")
    code = OwnCode.find("agents.mine:learn", tmp_path).with_source()
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(tmp_path / "project")
    write(tmp_path, {"data.txt": "2"})  # in the worker's own folder
    done = code.run(methodcaller("__call__", None, 0, 0), 0)
    assert done.result == 43 and done.files.keys() == {*files, "./data.txt"}


def test_a_file_is_checked_where_an_import_would_find_it_now(tmp_path):
    write(tmp_path, {"a/lib.py": "1", "b/lib.py": "2", "c/lib/__init__.py": "3", "c/lib.py": "1"})
    a, b, c = (str(tmp_path / name) for name in "abc")
    digest = loaded_files.hash_now("lib.py", [a], a)
    assert loaded_files.named({tmp_path / "a/lib.py": digest}, [a, b], b) == {"lib.py": digest}
    assert loaded_files.named({tmp_path / "a/lib.py": digest}, [b, a], b) == {
        "./../a/lib.py": digest
    }
    for roots in ([b, a], [c], []):
        assert loaded_files.hash_now("lib.py", roots, b) != digest


@pytest.mark.slow
def test_trainings_share_no_state_and_data_counts_unless_the_run_wrote_it(cli, tmp_path):
    body = "SEEN.append(open('log.txt', 'a+').write(str(len(open('log.txt').read()))))\n"
    body += "    return [int(open('base.txt').read()) + len(SEEN)] * 5"
    write(tmp_path, {"src/my-agent.py": "SEEN = []\n" + agent(body), "base.txt": "40"})
    command = "suite", "--agent", "src/my-agent.py:learn", "--task", "spain", "--seeds", 1
    command += "--steps", 10_001, "--workers", 1, "--json"
    (run,) = cli(*command)["runs"]
    assert run["barriers"][0] == 41 and len(set(run["gain_at"].values())) == 1
    assert run["code"]["files"].keys() == {"my-agent.py", "base.txt"}


@pytest.mark.slow
def test_files_that_were_missing_or_opened_for_update_count_too(tmp_path, monkeypatch):
    body = "from contextlib import suppress\n    with suppress(ImportError): import local\n"
    body += "    with suppress(OSError): open('override.json')\n    open('state.txt', 'r+').read()"
    write(tmp_path, {"mine.py": agent(body), "state.txt": "1"})
    monkeypatch.chdir(tmp_path)
    code = OwnCode.find("mine:learn", tmp_path)
    files = code.run(methodcaller("__call__", None, 0, 0), 0).files
    run = types.SimpleNamespace(code=RunCode(files, ""), package_files=None)
    assert Edits().since(run, code) == {}
    write(tmp_path, changes := {"local.py": "", "override.json": "2", "state.txt": "2"})
    assert list(Edits().since(run, code)) == list(changes)


def test_a_value_that_a_script_assigned_in_a_module_gets_a_warning(tmp_path, monkeypatch):
    write(tmp_path, {"tuned.py": "RATES = {'actor': 1}\n" + agent("pass")})
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(__import__("tuned").RATES, "actor", 50)
    with pytest.warns(InputWarning, match=r"tuned.RATES is \{'actor': 50\}.*\{'actor': 1\}"):
        OwnCode.find("tuned:learn", tmp_path)


@NEEDS_SB3
def test_a_network_in_a_notebook_is_known_by_its_weights():
    import torch

    from experiments.own_code.sent_functions import pack

    def closure(seed):
        torch.manual_seed(seed)
        network = torch.nn.Linear(7, 1)
        return lambda: network

    first, again, other = (pack(each, __name__)[1] for each in list(map(closure, (0, 0, 1))))
    assert first == again != other


@pytest.mark.slow
def test_an_edit_during_the_sweep_is_told(cli, tmp_path):
    body = "os.system('echo >> mine.py')\n    return [50] * 5"
    write(tmp_path, {"mine.py": agent(body)})
    _, err = cli("compare", "spain", "--agent", "mine:learn")
    assert "loaded another version of mine.py" in err


CELL = """
class Helper:
    names = {"a", "b", "c"}
    def barrier(self):
        return BASE
def learn(scenario, seed, steps):
    return [Helper().barrier()] * 5
"""


@pytest.mark.slow
def test_a_function_from_a_notebook_is_known_by_all_that_it_uses(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", notebook := types.ModuleType("__main__"))
    write(tmp_path, {"e.toml": experiment("__main__")})
    monkeypatch.chdir(tmp_path)

    def run(cell, **names):
        vars(notebook).update(names)
        exec(compile(cell, f"<cell {len(cell)}>", "exec"), vars(notebook))
        return run_experiment("e.toml", "out", workers=1)["runs"][0]

    first = run(CELL, BASE=30)
    assert run("\n\n" + CELL) == first
    assert run(CELL, BASE=60)["barriers"][0] == 60
    with pytest.warns(InputWarning, match="never reused"):
        ids = {run(CELL.replace("BASE", "LOCK and 9"), LOCK=threading.Lock())["id"] for _ in "12"}
    assert len(ids) == 2


@pytest.mark.slow
@pytest.mark.parametrize(("package", "count"), [("agents", 2), ("experiments", 1), ("lab", 1)])
def test_an_agent_in_a_package_imports_its_siblings(package, count, cli, tmp_path):
    body = "from . import part, BASE\n    import loose, agents.training\n"
    body += (
        f"    from {package}.part import ONE\n    return [BASE + part.ONE + ONE + loose.TWO] * 5"
    )
    files = {"mine.py": agent(body), "part.py": "ONE = 1", "__init__.py": "BASE = 40"}
    files = {f"{package}/{name}": text for name, text in files.items()}
    write(tmp_path, files | {"loose.py": "TWO = 2"})
    name = "lab/mine.py:learn" if package == "lab" else f"{package}.mine:learn"
    results = cli("compare", "spain", "--agent", name, "--workers", count, "--json")
    (run,) = results["runs"]
    (saved,) = tmp_path.glob(f"results/**/{run['policy']}")
    assert run["barriers"][0] == load_policy(saved, "spain")[0] == 44


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"broken.py": "def learn(:\n"}, r"SyntaxError.*broken.py, line 1"),
        ({"raising.py": "1 / 0"}, "ZeroDivisionError"),
        ({"constant.py": "learn = 3"}, "Name a function"),
        ({"agents/training.py": agent("pass")}, "Rename"),
        ({"json.py": agent("pass")}, "Rename"),
        ({"mine.py": agent("from solvers import solve"), "solvers.py": "solve = 1"}, "Rename"),
    ],
)
def test_a_faulty_agent_gets_one_message(files, words, cli, tmp_path):
    write(tmp_path, files)
    module = next(iter(files))[:-3].replace("/", ".")
    err = cli("compare", "spain", "--agent", f"{module}:learn", code=2)[1]
    assert re.search(words, err) and err.count("\n") == 1


@pytest.mark.parametrize("with_torch", [False, pytest.param(True, marks=NEEDS_SB3)])
def test_train_seeds_the_global_generators_and_restores_them(with_torch):
    draws = [random.random, np.random.random]
    if with_torch:
        import torch

        draws.append(lambda: torch.rand(1).item())

    def learn(scenario, seed, steps):
        return [draw() for draw in draws]

    state = random.getstate()
    first, again, other = (train(learn, "spain", seed=seed).policy for seed in (1, 1, 2))
    assert first == again and not set(first) & set(other) and random.getstate() == state


def test_train_takes_a_file_and_refuses_its_namesake(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write(tmp_path, {f"{at}/twin.py": agent(f"return [{at}] * 5") for at in "12"})
    assert train(f"{tmp_path}/1/twin.py:learn", "spain").policy == [1] * 5
    with pytest.raises(InputError, match="Rename"):
        train(f"{tmp_path}/2/twin.py:learn", "spain")
