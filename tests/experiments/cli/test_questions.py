"""Advice, studies, efficiencies, and what the commands say that they assumed."""

import csv
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import DATA, SPAIN
from numpy.testing import assert_allclose

import bm_env
import solvers
from bm_env import InputError, load_scenario


def test_de_prils_published_row():
    """Denuit, Maréchal, Pitrebois and Walhin (2007), Table 5.11."""
    scale = bm_env.step_scale([68.5, 128.6, 138.8, 192.5, 218.5, 271.4], up=2)
    scenario = SPAIN.replace(scale=scale, frequency=0.0928, interest=0.04, periods="continuous")
    published = [0.2168178, 0.2159419, 0.2156974, 0.2120306, 0.2025930, 0.1870807]
    assert_allclose(
        solvers.chain(scenario, "always").de_pril_efficiency, published, atol=1e-6, rtol=0
    )


def test_de_pril_over_a_long_horizon_is_the_endless_one():
    scenario = load_scenario("taiwan").replace(interest=0.3, periods=3)
    found = (
        solvers.chain(each).de_pril_efficiency for each in (scenario, scenario.replace(horizon=90))
    )
    assert_allclose(*found, rtol=1e-6)


def test_loimaranta_with_the_barriers_responding(cli):
    chain = cli("chain", "switzerland", "--json")
    assert_allclose(
        [chain["efficiency"], chain["responding_efficiency"]], [0.1196, 0.1070], atol=5e-5
    )
    assert len(chain["de_pril_efficiency"]) == 22
    assert solvers.chain("spain", [50] * 5).responding_efficiency is None


def test_italy_and_japan():
    italy, japan = (load_scenario(name).scale for name in ("italy", "japan"))
    assert (italy.classes[italy.entry], italy.levels[italy.entry]) == ("14", 174)
    assert [italy.classes[at] for at in italy.moves[4, :4]] == ["4", "7", "10", "13"]
    levels, at = [], japan.entry
    for claims in (0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 2, 0):
        at = japan.moves[at, claims]
        levels.append(japan.levels[at])
    assert len(japan) == 98 and japan.levels[japan.entry] == 87
    assert levels == [73, 62, 56, 54, 52, 50, 49, 48, 80, 78, 76, 48, 85, 82]


@pytest.mark.parametrize("loss", [5, 40, 300])
def test_advice_saves_the_difference_of_the_two_futures(loss):
    scenario = SPAIN.replace(deductibles=10)
    values = solvers.solve(scenario).values
    hold, report = (loss + values[1]) / 1.05, (min(loss, 10) + values[4]) / 1.05
    advice = solvers.advise(scenario, 3, loss)
    assert advice.report == (report < hold) and advice.saving == pytest.approx(abs(hold - report))
    nearly = solvers.advise(scenario.replace(risk_aversion=1e-12), "3", loss)
    assert nearly.saving == pytest.approx(advice.saving)


@pytest.mark.parametrize(
    ("periods", "moment"), [(12, {"period": 6}), (4, {"period": 2}), ("continuous", {"time": 0.5})]
)
def test_advice_follows_the_month_and_the_claims(cli, periods, moment):
    table = solvers.solve(load_scenario("taiwan").replace(periods=periods)).table()
    [row] = np.flatnonzero(
        np.all([table[k] == v for k, v in ({"class": "2", "claims": 1} | moment).items()], axis=0)
    )
    question = "--class", 2, "--loss", 5000, "--month", 7, "--claims", 1, "--periods", periods
    advice = cli("advise", "taiwan", *question, "--json")
    assert (advice["report"], advice["barrier"]) == (True, table["barrier"][row])
    weight = 1 if periods == "continuous" else 1.05 ** (-1 / periods)
    assert advice["saving"] == pytest.approx(weight * (5000 - advice["barrier"]))


def test_a_level_with_memory_and_an_open_kind_show_their_cases(cli):
    solution = solvers.solve("belgium")
    barriers = {
        x: b
        for x, b in zip(solution.scenario.scale.classes, solution.barriers, strict=True)
        if x.startswith("18/")
    }
    question = "advise", "belgium", "--class", 18, "--loss", np.median(list(barriers.values()))
    advice = cli(*question, "--json")
    assert {case["class"]: case["barrier"] for case in advice["cases"]} == barriers
    assert advice["report"] is None and "depends" in cli(*question)[0]
    cases = solvers.advise("morocco_proposed", 90, 1500, month=5, claims={"minor": 2}).cases
    assert [case.kind for case in cases] == ["major", "bodily"]
    bound = SPAIN.replace(kinds=[bm_env.Kind("bodily", compulsory=True)])
    assert solvers.advise(bound, 1, 0.01).report


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("spain --class 9 --loss 5", "no class"),
        ("spain --class 1 --loss -5", "loss"),
        ("spain --class 1 --loss 5 --month 13", "month"),
        ("spain --class 1 --loss 5 --claims 1", "--periods"),
        ("spain --class 1 --loss 5 --claims 1 --periods 12", "--month"),
        ("spain --class 1 --loss 5 --claims x", "KIND=N"),
        ("spain --class 1 --loss 5 --kind bodily", "no kinds"),
        ("morocco_proposed --class 90 --loss 5 --kind major", "band"),
    ],
)
def test_bad_questions(cli, arguments, words):
    assert words in cli("advise", *arguments.split(), code=2)[1]


@pytest.mark.slow
def test_a_study_is_each_scenario_solved_on_its_own(cli):
    varied = "--vary", "frequency=0.05,0.2", "--vary", "mean_loss=500,900", "--periods", 2
    rows = cli("study", "spain", "brazil", *varied, "--out", "out", "--json")["rows"]
    assert [row["scenario"] for row in rows] == ["spain"] * 4 + ["brazil"] * 4
    for row in rows:
        mean = row["parameters"]["mean_loss"]
        law = (
            bm_env.Exponential(mean)
            if row["scenario"] == "spain"
            else bm_env.Lognormal(np.log(mean) - 0.72, 1.2)
        )
        alone = load_scenario(row["scenario"]).replace(
            frequency=row["parameters"]["frequency"], losses=law, periods=2
        )
        chain = solvers.chain(alone)
        assert_allclose(row["barriers"], solvers.solve(alone).barriers)
        assert_allclose(
            [row["mean_premium"], row["rsal"], row["premium_cv"], row["books"]["claims_paid"]],
            [chain.mean_premium, chain.rsal, chain.premium_cv, chain.books.claims_paid],
        )
    tidy = list(csv.DictReader(Path("out/study.csv").read_text().splitlines()))
    assert [float(row["barrier"]) for row in tidy] == [b for row in rows for b in row["barriers"]]


@pytest.mark.slow
def test_a_study_of_portfolios_horizons_and_a_laws_parameter(cli):
    [row] = solvers.study("taiwan", {"gamma_shape": [1.5], "severity.sigma": [1]})
    mixed = load_scenario("taiwan").replace(gamma_shape=1.5, losses=bm_env.Lognormal(7, 1))
    assert row.mean_premium == solvers.portfolio(mixed).mean_premium
    rows = cli("study", "spain", "--vary", "horizon=3,none", "--out", "out", "--json")["rows"]
    assert [row["mean_premium"] is None for row in rows] == [True, False]
    for option, words in (
        ("frequncy=1", "'frequency'"),
        ("frequency=-1", "frequency=-1"),
        ("interest", "KEY="),
        ("severity.mu=1", "severity.mean"),
    ):
        assert words in cli("study", "spain", "--vary", option, code=2)[1]


COMMANDS = [
    "solve",
    "chain",
    "sample -n 5",
    "portfolio",
    "grade always",
    "advise --class 1 --loss 9",
    "compare --steps 500",
]


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.usefixtures("blank_pictures")
def test_every_command_says_what_it_assumed(cli, command):
    name, *rest = command.split()
    arguments = name, "spain", *rest, "--discount", 0.8, "--entry", 2
    assert (
        "entry class 2, base premium 100, frequency 0.08, periods 1, mean loss 993, interest 25%"
        in cli(*arguments)[0]
    )
    content = cli(*arguments, "--json")
    assumed = (content["scenarios"][0] if name == "compare" else content)["assumed"]
    assert list(assumed.values())[:6] == ["2", 100, 0.08, 1, 993, 0.25]


def test_notes_go_to_standard_error(cli):
    claims = "--losses", DATA / "printed" / "claims_clean.csv", "--column", "paid"
    out, err = cli("solve", "belgium", *claims, "--deductible", 5, "--deductibles=9")
    for words in ("all accidents", "--periods", "--deductibles is given 2 times"):
        assert words in err and words not in out
    assert not cli("solve", "spain")[1] and not cli("solve", "belgium", "--periods", 12)[1]


def test_solve_shows_where_drivers_are(cli):
    def shown(*options):
        return re.findall(r"^([\d/]+)  ", cli("solve", "france", *options)[0], re.MULTILINE)

    chain = solvers.chain("france")
    assert set(shown()) == {
        "100",
        *(chain.classes[at] for at in np.argsort(-chain.stationary)[:20]),
    }
    assert len(shown("--all")) == 359


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", ["solve", "chain", "portfolio --balance", "study --vary interest=0.05,0.1"]
)
def test_pages_and_workbooks(cli, tmp_path, command):
    labels = ["=1+1", "18/2", "01", "<b>", "1e3"]
    scale = bm_env.Scale.from_table(
        SPAIN.scale.levels, np.array(labels)[SPAIN.scale.moves].tolist(), classes=labels
    )
    (tmp_path / "s.toml").write_text(SPAIN.replace(scale=scale).to_toml())
    name, *rest = command.split()
    cli(name, "s.toml", *rest, "--out", "out")
    page = re.sub(
        r'src="data:image/png;base64,[\w+/=]+"',
        "PICTURE",
        (tmp_path / f"out/{name}.html").read_text(),
    )
    assert "PICTURE" in page and "&lt;b&gt;" in page and "mean loss" in page and "993" in page
    assert not re.search(r"http|src=|href=|<b>", page)
    assert ("premiums equal claims" in page) == (name == "portfolio")

    for _ in range(2):  # our own workbook is replaced
        cli(name, "s.toml", *rest, "--out", "book.xlsx")
    book = openpyxl.load_workbook("book.xlsx")
    assert set(book.sheetnames) == {path.stem for path in tmp_path.glob("out/*.csv")}
    assert ("balance" in book.sheetnames) == (name == "portfolio")
    column = next(each for each in book.worksheets[0].columns if each[0].value == "class")
    assert [(cell.value, cell.data_type) for cell in column[1:6]] == [
        (label, "s") for label in labels
    ]


def test_anothers_workbook_is_not_replaced(cli, tmp_path):
    (tmp_path / "mine.xlsx").write_bytes(before := (DATA / "workbooks" / "money.xlsx").read_bytes())
    assert "Move it" in cli("solve", "spain", "--out", "mine.xlsx", code=2)[1]
    assert (tmp_path / "mine.xlsx").read_bytes() == before


def test_a_saving_that_has_no_size_in_money_is_not_made_up():
    backward = SPAIN.replace(scale=bm_env.Scale.from_table([50, 100], [[2, 1], [2, 1]]))
    assert solvers.advise(backward, 1, 10).saving == pytest.approx((10 + 50) / 1.05)
    assert solvers.advise(backward.replace(risk_aversion=0.01), 1, 10).saving is None
    with pytest.raises(InputError, match="one number"):
        solvers.advise(backward, 1, 10, claims={"a": 1})


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ("--frequency 0.3 --vary frequency=0.1,0.2", 2),
        ("--probability 0.3 --vary frequency=0.1,0.2", 2),
        ("--interest 0.1 --vary discount=0.8,0.9", 2),
        ("--deductible 5 --vary scale.deductibles=1,2", 2),
        ("--periods 2 --vary periods=3,4", 2),
        ("--loss-factor 2 --vary mean_loss=50,90", 2),
        ("--equilibrium --vary mean_loss=50,90", 2),
        ("--loss-factor 2 --vary loss_factor=1,2", 0),
        ("--interest 0.1 --vary frequency=0.1,0.2", 0),
    ],
)
def test_study_refuses_an_option_that_vary_would_override(options, code, cli):
    assert ("would override" in cli("study", "spain", *options.split(), code=code)[1]) == bool(code)
