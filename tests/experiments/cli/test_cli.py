import csv
import errno
import json
import os
import re
import subprocess

import numpy as np
import pytest
from helpers import COMMAND, DATA
from numpy.testing import assert_allclose

import solvers
from bm_env import load_scenario
from bm_env.scenario.presets import PRESETS

FORMS = DATA / "forms"


@pytest.mark.slow
@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_solves_chains_and_samples(name, cli):
    size, endless = len(load_scenario(name).scale), "unknown" not in name
    solved, chain = cli("solve", name, "--json"), cli("chain", name, "--json")
    assert len(solved["classes"]) == len(solved["barriers"]) == len(solved["values"]) == size
    assert solved["iterations"] > 0 and solved["error_bound"] < 1e-6
    assert_allclose(np.sum(chain["matrix"], axis=1), 1)
    if endless:
        assert_allclose(
            chain["stationary"] @ np.array(chain["matrix"]), chain["stationary"], atol=1e-14
        )
        assert sum(cli("sample", name, "-n", 50, "--seed", 1, "--json")["counts"]) == 50
    for command in ("solve", "chain", "sample"):
        out, _ = cli(command, name, code=0 if endless or command != "sample" else 2)
        assert out.count("\n") < 130  # readable at 698 classes


def test_list(cli):
    assert [each["name"] for each in cli("list", "--json")["presets"]] == list(PRESETS)


def test_options_override_the_scenario(cli):
    options = "--periods 3 --discount 0.9 --probability 0.2 --deductibles 10 --horizon 4"
    changes = {"periods": 3, "discount": 0.9, "probability": 0.2, "deductibles": 10, "horizon": 4}
    expected = solvers.solve(load_scenario("spain").replace(**changes)).barriers
    assert_allclose(cli("solve", "spain", *options.split(), "--json")["barriers"], expected)
    assert "993.07" in cli("solve", "spain", "--equilibrium")[1]


def test_tables_need_no_scenario_file(cli):
    files = "--scale", FORMS / "scale-workbook.xlsx", "--losses", FORMS / "claims-utf16-tabs.tsv"
    arguments = "solve", *files, "--column", "amount", "--frequency", 0.1
    expected = solvers.solve(FORMS / "scenario-clean.toml").barriers
    assert_allclose(cli(*arguments, "--json")["barriers"], expected)
    assert "--interest 0.05" in cli(*arguments)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        "morocco",
        "spain_unknown_risk",
        "taiwan --periods continuous",
        "spain --periods 2 --horizon 3",
    ],
)
def test_what_solve_writes_is_graded_optimal(cli, tmp_path, scenario):
    arguments = scenario.split()
    solved = cli("solve", *arguments, "--json", "--out", "out")
    (tmp_path / "solved.json").write_text(json.dumps(solved))
    for file in ("solved.json", "out/all_barriers.csv"):
        assert cli("grade", *arguments, file, "--json")["regret"] == 0
    assert (tmp_path / "out" / "barriers.png").stat().st_size > 10_000


def test_infinite_is_null_in_json_and_a_word_in_tables(cli):
    arguments = "grade", "brazil", "never", "--risk-aversion", 0.001
    assert cli(*arguments, "--json")["regret"] is None
    assert "Regret infinite" in cli(*arguments)[0]


def test_lemaire_comes_with_its_regret(cli):
    assert cli("solve", "switzerland", "--method", "lemaire", "--json")["regret"] > 0


def test_portfolio(cli, tmp_path):
    result = cli(
        "portfolio", DATA / "format_1" / "scenario.toml", "--balance", "--out", ".", "--json"
    )
    assert sum(result["stationary"]) == pytest.approx(1)
    assert result["mean_premium"] < result["without_hunger"]["mean_premium"]
    assert result["balance"]["base_premium"] > 0 and (tmp_path / "portfolio.pdf").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        "solve",
        "solve spian",
        "solve .",
        "solve spain --method fast",
        "solve spain --frequency nan",
        "solve spain --interest 0.1 --discount 0.9",
        "solve ladder_5 --periods 12",
        "solve ladder_5 --method lemaire",
        "solve spain --column amount",
        "chain spain --policy missing.csv",
        "chain spain --policy sometimes",
        "sample spain -n 0",
        "sample spain --seed -1",
        "compare spain --agent sarsa",
        "compare spain --set binz=3",
        "compare spain --set bins=0",
        "compare spain --plain",
        "compare spain --periods continuous",
        "compare spain --agent no_such_module:agent",
        "portfolio spain --horizon 3",
        "grade spain",
        "run missing.toml",
        "reproduce nothing",
    ],
)
def test_bad_input_exits_with_2_and_one_message(cli, arguments):
    out, err = cli(*arguments.split(), code=2)
    assert not out and err.startswith("Error: ") and err.count("\n") == 1


@pytest.mark.usefixtures("no_pdfs")
def test_labels_stay_text_and_choose_no_path(cli, tmp_path):
    labels = ["<script>x</script>", "$\\oops$", "[bold]\x1b[31m", "=1+1", "../up"]
    content = load_scenario("spain").to_dict() | {"name": "../../=<b>$_$"}
    moves = [[labels[index] for index in row] for row in load_scenario("spain").scale.moves]
    content["scale"] |= {"classes": labels, "moves": moves, "entry": labels[4]}
    (tmp_path / "s.toml").write_text(load_scenario(content).to_toml())
    out, _ = cli("compare", "s.toml", "--steps", 20_000, "--out", "a/b")
    assert "[bold]\\x1b[31m" in out and "\x1b" not in out
    page = (tmp_path / "a/b/report.html").read_text()
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page
    markup, pictures = re.subn(r'src="data:image/png;base64,[\w+/=]+"', "", page)
    assert pictures == page.count("<img") == 6 and markup.endswith("</html>")
    assert not re.search(r"http|src=|href=|url\(|@import", markup)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "s.toml"]
    cli("chain", "s.toml", "--out", "a/b")
    for path in tmp_path.glob("a/b/*.csv"):
        assert not any(
            cell[:1] == "=" for row in csv.reader(path.read_text().splitlines()) for cell in row
        )


@pytest.mark.parametrize(
    ("fault", "code"), [(OSError(errno.ENOSPC, "No space"), 1), (KeyboardInterrupt, 130)]
)
@pytest.mark.usefixtures("blank_pictures")
def test_a_full_disk_or_ctrl_c_leaves_earlier_results_whole(
    cli, tmp_path, monkeypatch, fault, code
):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def fail(_):
        raise fault

    cli("compare", "spain", "--steps", 5000, "--out", "out")
    before = files()
    monkeypatch.setattr(os, "fsync", fail)
    assert "Traceback" not in cli("compare", "spain", "--steps", 6000, "--out", "out", code=code)[1]
    assert files() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", ["solve spain", "solve france --periods 4 --json", "show france"]
)
def test_a_closed_pipe_is_quiet(arguments):
    read, write = os.pipe()
    os.close(read)
    done = subprocess.run([*COMMAND, *arguments.split()], stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert done.stderr == b""
