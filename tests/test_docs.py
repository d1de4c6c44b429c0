"""The examples in the README and the manual run as written."""

import re
import runpy
import shlex
import shutil
from dataclasses import replace

import pytest
from helpers import ROOT

import solvers
from experiments.sweep.plan import read_experiment

pytestmark = pytest.mark.usefixtures("blank_pictures")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture
def in_miniature(monkeypatch, tmp_path):
    """The benchmarks take an hour. Their lines run on small sizes, and on made-up French claims."""
    folder = shutil.copytree(ROOT / "experiments/benchmarks", tmp_path / "experiments/benchmarks")
    (folder / "freMTPL2sev.csv").write_text("IDpol,ClaimAmount\n1,900\n2,2500\n")
    for name, value in {
        "timing._enough": lambda times, budget: True,
        "environments._COPIES": 8,
        "solving._CLASSES": [23],
        "solving._DRIVERS": 10,
        "training._STEPS": 1,
        "sizes._SIZES": [100, 1000],
        "sizes._TYPES": 2,
        "sizes._REPEATS": 1,
    }.items():
        monkeypatch.setattr(f"experiments.benchmarks.{name}", value)

    def one_short_run_for_each_agent(path):
        jobs = read_experiment(path)  # which checks every run
        if "benchmarks" not in path.parts:
            return jobs
        first = [job for job in jobs if job.case is jobs[0].case and job.seed == 0]
        return [replace(job, settings=job.settings | {"steps": 300}) for job in first]

    monkeypatch.setattr("experiments.sweep.plan.read_experiment", one_short_run_for_each_agent)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, cli, tmp_path, monkeypatch, in_miniature):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r'(?:\]\(|src=")([^)"]+)', text):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                heading.lower().replace(",", "").replace(" ", "-") for heading in headings
            ]

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "toml":
            (tmp_path / block.split()[1]).write_text(block)
        for line in block.splitlines():
            # test_sweeps.py runs the line that needs a cluster.
            if line.startswith("bm-env ") and "--scheduler" not in line:
                arguments = shlex.split(line, comments=True)[1:]
                shorter = {
                    "compare": ["--steps", 500, "--seeds", 1, "--workers", 1],
                    "run": ["--workers", 1],
                }
                assert cli(*arguments, *shorter.get(arguments[0], []))[0]


def test_the_pytorch_example_learns():
    learn = runpy.run_path(ROOT / "examples" / "pytorch_loop.py")["learn"]
    assert solvers.grade("spain", learn("spain")).gain_captured > 0.9
