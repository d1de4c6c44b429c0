"""The examples in the README and the manual run as written."""

import re
import runpy
import shlex
import shutil
from itertools import pairwise

import pytest
import reference_page
import typer
from helpers import ROOT

import solvers
from experiments.benchmarks.departures import Departures
from experiments.cli import app
from experiments.suite import tasks

pytestmark = pytest.mark.usefixtures("blank_pictures", "fewer_probes")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SHORTER = {
    "compare": ["--steps", 500, "--seeds", 1],
    "evaluate": ["--steps", 500, "--seeds", 1],
    "suite": ["--steps", 500, "--seeds", 1, "--task", "spain"],
}


@pytest.fixture
def in_miniature(monkeypatch):
    """Benchmarks and learning curves take long, so they run on small sizes."""
    for name, value in {
        "timing._enough": lambda times, budget: True,
        "environments._NUM_ENVS": 8,
        "solving._CLASSES": [23],
        "solving._DRIVERS": 10,
        "training._STEPS": 1,
        "sizes._SIZES": [100, 1000],
        "jobs._LADDERS": [70],
        "jobs._DESIGNS": [4],
        "jobs._RULES": [2],
        "jobs._BOOK": 500,
        "jobs._LARGE_SCALE": "spain",
        "jobs._COVERED": "spain",
        "jobs._COVERED_CLASSES": 5,
        "fitting._POLICIES": 2000,
        "fitting._SEEDS": [0],
        "fitting._RANDOM_SEEDS": [0],
        "fitting._CASES": {"all": Departures(0.1, 0.3, True, 0.5, 0.2, 1.5)},
        "oracles._OBSERVATIONS": 100,
        "oracles._QUANTILES_OF": "three_class",
        "sizes._TYPES": 2,
        "sizes._REPEATS": 1,
    }.items():
        monkeypatch.setattr(f"experiments.benchmarks.{name}", value)
    monkeypatch.setitem(tasks._GROUPS, "generated", ("random:3",))
    monkeypatch.setattr("experiments.sweep.training_job._CHECKPOINTS", 2)
    monkeypatch.setattr("experiments.sweep.training_job._CHECKPOINTS_OF_CONTEXT", 1)


def assert_printed(block, printed):
    """Each line of the block is the start of a printed one, its numbers within 0.2%."""

    def split(line):
        parts = re.split(r"(\d[\d,]*\.\d+)", line)
        return " ".join("#".join(parts[::2]).split()), [
            float(each.replace(",", "")) for each in parts[1::2]
        ]

    lines = list(map(split, printed.splitlines()))
    for words, numbers in map(split, block.splitlines()):
        found = [theirs[: len(numbers)] for text, theirs in lines if text.startswith(words)]
        assert pytest.approx(numbers, rel=2e-3) in found, words


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.usefixtures("in_miniature")
def test_examples_print_what_is_shown_and_links_work(page, cli, tmp_path, monkeypatch, capsys):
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
    blocks, printed = re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL), ""
    for (language, block), (following, _) in pairwise([*blocks, ("", "")]):
        if language == "python":
            exec(block, names)
            printed = capsys.readouterr().out
        elif language == "toml":
            (tmp_path / block.split()[1]).write_text(block)
        elif language == "text":
            assert_printed(block, printed)
        for line in block.splitlines():
            # test_sweeps.py runs the line that needs a cluster.
            if line.startswith("bm-env ") and "--scheduler" not in line:
                arguments = shlex.split(line, comments=True)[1:]
                # A command whose output the page shows runs as it is written.
                shorter = [] if following == "text" else SHORTER.get(arguments[0], [])
                here = (
                    ["--workers", 1]
                    if arguments[0] in ("compare", "suite", "run", "evaluate")
                    else []
                )
                printed = cli(*arguments, *shorter, *here)[0]
                assert printed


@pytest.mark.slow
def test_the_pytorch_example_learns():
    learn = runpy.run_path(str(ROOT / "examples" / "pytorch_loop.py"))["learn"]
    assert solvers.grade("spain", learn("spain", steps=300_000)).gain_captured > 0.9


def test_the_reference_is_that_of_the_docstrings():
    """To renew it: python tests/reference_page.py"""
    assert reference_page.PAGE.read_text(encoding="utf-8") == reference_page.page()


def test_every_public_name_has_a_docstring_that_names_its_arguments():
    for _, name, signature, doc in reference_page.entries():
        arguments = set(signature.parameters if signature else ()) - {"scenario"}
        assert doc and arguments <= set(re.findall(r"\w+", doc)), name


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
@pytest.mark.usefixtures("in_miniature")
def test_help_has_a_whole_summary_and_an_example_that_runs(name, cli, tmp_path):
    overview, text = (cli(*each, "--help")[0] for each in ([], [name]))
    summary = " ".join(text.split("\n\n")[1].split())
    assert f"{name} {summary}" in " ".join(overview.split())
    own, _, shared = text.partition("Scenario options")
    assert "--json" in own and "  --frequency " not in own and "--json" not in shared
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (example,) = re.findall(r"Example:\n  bm-env (.*)", text)
    here = ["--workers", 1] if name in ("suite", "run", "evaluate") else []
    assert cli(*shlex.split(example), *SHORTER.get(name, []), *here)[0]


@pytest.mark.slow
def test_the_pictures_of_the_algorithms_show_what_the_page_says():
    pictures = runpy.run_path(str(ROOT / "docs" / "pictures.py"))
    for axes in pictures["convergence"]().axes:
        theory, bound, error = (line.get_ydata() for line in axes.lines)
        assert (error <= bound[: len(error)]).all() and (error <= theory[: len(error)] + 1e-9).all()
    ends = [{line.get_ydata()[-1] for line in x.lines} for x in pictures["coalescence"]().axes]
    assert [len(each) == 1 for each in ends] == [False, False, True]
