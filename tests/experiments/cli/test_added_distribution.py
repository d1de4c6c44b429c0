"""A severity distribution that is added as docs/architecture.md says works in every command."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import typer
from helpers import ROOT
from numpy.testing import assert_allclose
from scipy import stats

import bm_env
import solvers
from experiments.cli import app

SCENARIO = """
[scale]
preset = "taiwan"
[accidents]
frequency = 0.1
[driver]
interest = 0.05
[severity]
distribution = "rayleigh"
spread = 400
"""
COMMANDS = {
    "show": "",
    "solve": "--periods continuous",
    "advise": "--class 4 --loss 300",
    "cover": "--free-claims 1",
    "calculator": "",
    "study": "--vary severity.spread=300,500",
    "chain": "--risk-aversion 0.001",
    "sample": "-n 100",
    "portfolio": "--gamma-shape 1.5",
    "design": "--gamma-shape 1.5",
    "grade": "rule",
    "compare": "--agent lspi --steps 2000 --seeds 1 --workers 1",
    "record": "rule --steps 100",
    "fit": "--policies p.csv",
    "project": "--book p.csv --no-calibrate",
}
RUN_ALL = f"""
import contextlib
from experiments.cli import main
from experiments.report.drawing import Drawing

Drawing.render = lambda self, form: b"blank"
for name, options in {COMMANDS}.items():
    with open(name + ".json", "w") as out, contextlib.redirect_stdout(out):
        with contextlib.suppress(SystemExit):
            main([name, "s.toml", *options.split(), "--json"])
"""


def test_no_command_that_takes_a_scenario_is_left_out():
    commands = typer.main.get_command(app).commands
    flags = {name: [x.opts[0] for x in each.params] for name, each in commands.items()}
    assert {name for name in flags if "--frequency" in flags[name]} == COMMANDS.keys()


@pytest.mark.slow
def test_each_command_takes_it_and_agrees_with_scipys_distribution(tmp_path):
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    (source,) = re.findall(r"```py\n(@dataclass.*?)```", page, re.DOTALL)
    named = shutil.copytree(ROOT / "bm_env", tmp_path / "copy/bm_env") / "losses/named.py"
    code = named.read_text(encoding="utf-8").replace("\nNAMED:", f"\n{source}\nNAMED:")
    named.write_text(code.replace("Lomax, Weibull)", "Lomax, Weibull, Rayleigh)"), encoding="utf-8")

    theirs = bm_env.load_scenario("taiwan").replace(
        base_premium=100, losses=stats.rayleigh(scale=400)
    )
    rng = np.random.default_rng(0)
    classes = rng.choice(theirs.scale.classes, 4000, p=solvers.chain(theirs, "always").stationary)
    amounts = stats.rayleigh(scale=700).rvs(4000, random_state=rng)
    rows = "".join(f"{x},1,1,{amount:.2f}\n" for x, amount in zip(classes, amounts, strict=True))
    rows += "".join(f"{x},1,0,0\n" for x in classes) * 9
    (tmp_path / "p.csv").write_text("class,exposure,claims,amount\n" + rows)
    (tmp_path / "s.toml").write_text(SCENARIO)

    environment = os.environ | {"PYTHONPATH": str(tmp_path / "copy")}
    command = sys.executable, "-c", RUN_ALL
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    printed = {name: (tmp_path / f"{name}.json").read_text() for name in COMMANDS}
    assert all(printed.values()), done.stderr
    found = {name: json.loads(text) for name, text in printed.items()}
    expected = solvers.solve(theirs.replace(periods="continuous")).barriers
    assert_allclose(found["solve"]["barriers"], expected, rtol=1e-7)
    assert found["compare"]["runs"] and not found["compare"]["failures"]
    assert found["fit"]["severity"]["spread"] == pytest.approx(700, rel=0.05)
