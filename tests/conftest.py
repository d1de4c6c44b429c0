import gc
import importlib.util
import json
import os

import pytest
from hypothesis import HealthCheck, settings

# The tests themselves run side by side. Numba passes its own number on to PyTorch's OpenMP.
for variable in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of many subprocesses compiles us anew
gc.set_threshold(50_000)  # a full collection walks all of PyTorch

if not importlib.util.find_spec("stable_baselines3"):  # as in `make test-lowest`
    collect_ignore = [
        "solvers/grader/test_any_agent.py",
        "test_docs.py",
        "test_interface.py",
        "agents/neural_agents",
    ]

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs bm-env in a scratch folder. With --json it returns the object, else (out, err)."""
    from experiments.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert stop.value.code == code, err
        return json.loads(out) if "--json" in arguments and out else (out, err)

    return run


@pytest.fixture
def blank_pictures(monkeypatch):
    """Rendering is most of a small sweep's time. Tests that are not about figures skip it."""
    monkeypatch.setattr("experiments.report.drawing.Drawing.render", lambda self, form: b"blank")


@pytest.fixture
def fewer_probes(monkeypatch):
    """A tenth of the grader's probes, where a test does not need the last digits of a grade."""
    monkeypatch.setattr("solvers.grader.probing._PROBES", 100_000)


@pytest.fixture
def no_pdfs(monkeypatch):
    """Each figure is drawn for its page, and not a second time for its file."""
    from experiments.report.drawing import Drawing

    render = Drawing.render
    monkeypatch.setattr(
        Drawing, "render", lambda x, form: b"" if form == "pdf" else render(x, form)
    )
