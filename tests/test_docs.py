"""The examples in the README and the manual run as written."""

import re
import runpy
import shlex
import shutil

import pytest
from helpers import ROOT

import solvers

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# These take minutes, or need a cluster. Other tests cover them.
ELSEWHERE = ("benchmark", "reproduce", "--scheduler")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, cli, tmp_path, monkeypatch):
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
            if line.startswith("bm-env ") and not any(word in line for word in ELSEWHERE):
                arguments = shlex.split(line, comments=True)[1:]
                assert cli(*arguments, *(["--steps", 500] if "compare" in arguments else []))[0]


def test_the_pytorch_example_learns():
    learn = runpy.run_path(ROOT / "examples" / "pytorch_loop.py")["learn"]
    assert solvers.grade("spain", learn("spain")).gain_captured > 0.9
