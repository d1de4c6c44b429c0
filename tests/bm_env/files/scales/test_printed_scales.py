"""Scales as insurers print them, and claims as other programs write them."""

import re
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
from helpers import DATA
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bm_env
from bm_env import InputError, InputWarning, read_losses, read_scale
from bm_env.files.tables.cell_formats import show_in
from bm_env.files.tables.numbers import unit_of

PRINTED, WORKBOOKS = DATA / "printed", DATA / "workbooks"
CLEAN = [343.51, 784.24, 655.71, 440.73]
LEVELS, MOVES = [60, 80, 100, 150], [[0, 2, 3], [0, 3, 3], [1, 3, 3], [2, 3, 3]]
quiet = pytest.mark.filterwarnings("ignore::bm_env.InputWarning")


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    def written(text):
        path = tmp_path_factory.getbasetemp() / "table.csv"
        path.write_text(text, encoding="utf-8")
        return path

    return written


@pytest.mark.parametrize(
    ("name", "barriers", "words"),
    [
        ("scale_clean.csv", CLEAN, "per cent"),
        ("coefficients.csv", CLEAN, "coefficients"),
        ("money.csv", CLEAN, "money"),
        ("discount.csv", [266.2, 427.2, 236.0, 236.0], "discounts"),
        ("steps.csv", [352.20, 660.35, 963.42, 731.95, 423.79], "steps"),
        ("padded_format.xlsx", CLEAN, "per cent"),
        ("level.csv", CLEAN, "per cent"),
        ("french.csv", CLEAN, "coefficients"),
        ("no_claims.csv", CLEAN, "per cent"),
        ("two_row_header.csv", CLEAN, "per cent"),
        ("two_row_header.xlsx", CLEAN, "per cent"),
        ("no_zero_column.csv", CLEAN, "next lower premium"),
    ],
)
def test_printed_scales(cli, name, barriers, words):
    solved = cli("solve", "belgium", "--scale", PRINTED / name, "--json")
    assert_allclose(solved["barriers"], barriers, atol=0.05)
    if barriers is CLEAN:
        assert solved["assumed"]["entry"] == solved["classes"][2]
    assert words in cli("solve", "belgium", "--scale", PRINTED / name)[1]


def test_letters_that_look_alike():
    found, clean = (read_scale(PRINTED / f"lookalike{end}.csv") for end in ("", "_clean"))
    assert found.classes == clean.classes and (found.moves == clean.moves).all()


def test_the_last_column_of_moves_counts_and_idle_ones_get_a_note(cli):
    chain = "chain", "belgium", "--policy", "always", "--frequency", 0.2, "--scale"
    for name in ("two_or_more.csv", "many_claims.csv"):
        arguments = *chain, PRINTED / name, "--periods", "continuous"
        assert cli(*arguments, "--json")["mean_premium"] == pytest.approx(349.07, abs=0.005)
        assert "--periods" not in cli(*arguments)[1]
    out, err = cli(*chain, PRINTED / "many_claims.csv")
    assert "330.86" in out and "--periods" in err


@quiet
@pytest.mark.parametrize(
    ("name", "column", "mean"),
    [
        *(
            (f"{name}.csv", "paid", 1550)
            for name in ("claims_clean", "r_na", "sql_null", "sas_dot", "dollars")
        ),
        ("r_write_table.tsv", "paid", 1550),
        ("r_write_table.txt", "paid", 1550),
        ("claims.parquet", "paid", 1550),
        ("no_header.tsv", "2", 243.14),
        ("no_header_clean.tsv", 2, 243.14),
    ],
)
def test_claims_of_other_programs(name, column, mean):
    if "parquet" in name:
        pytest.importorskip("pyarrow")
    assert read_losses(PRINTED / name, column).expectation() == pytest.approx(mean)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("two_units.csv", r"'paid \(%\)' and 'paid \(eur\)'"),
        ("mixed_currencies.xlsx", "one currency"),
        ("wide.csv", "Did you mean 'total_paid'"),
        ("claims.parquet", r"pip install .*parquet"),
    ],
)
def test_claims_that_are_refused(name, words, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=words):
        read_losses(PRINTED / name, "paid")


def test_a_cyrillic_scale_goes_to_a_workbook(cli):
    cli("solve", "belgium", "--scale", PRINTED / "cyrillic_export.csv", "--out", "res.xlsx")
    rows = list(openpyxl.load_workbook("res.xlsx")["barriers"].values)
    assert [row[:2] for row in rows[:3]] == [("class", "premium"), ("М", 1960), ("0", 1470)]


BODY = "A;60;A;C;D\nB;80;A;D;D\nC;100;B;D;D\nD;150;C;D;D\n"


@quiet
@pytest.mark.parametrize(
    "header",
    [
        "",
        # Languages of which the reader knows no word.
        "Daraja;Malipo;Hakuna madai;Dai moja;Madai mawili au zaidi\n",
        "კლასი;პრემია;0 ზარალი;1 ზარალი;2 და მეტი\n",
        "ชั้น;เบี้ย;ไม่มีเคลม;๑ ครั้ง;๒ ครั้งขึ้นไป\n",
        "דרגה;תשלום;ללא תביעות;תביעה אחת;שתיים או יותר\n",
        "Flokkur;Iðgjald;Eftir tjón;;\n;;ekkert;eitt;tvö eða fleiri\n",
        "Tariff 2024\nValid from;1;2024\n\nKlase;2024;0;1;>1\n",
        "Class;Level;Claims in the year;;\n;%;0;1;more than 1\n",
        "等級;保険料;無事故;1件;2件以上\n",
        "Step;Pay;No claim;1 claim;2+\n",
        "Class;Level;After 1 claim-free year;After a claim;More\n",
        "Класс;КБМ;0;1;2\n1;2;3;4;5\n",
    ],
)
def test_structure_needs_no_known_words(write, header):
    scale = read_scale(
        write(header + BODY + "Source: the insurer's conditions\n"), base_premium=500
    )
    assert (scale.classes, scale.levels.tolist(), scale.moves.tolist()) == (
        tuple("ABCD"),
        LEVELS,
        MOVES,
    )


UNITS = {
    "percent": (["Premium", "Beitragssatz", "Malipo"], lambda x: f"{x}"),
    "percent signs": (["Level", "Malipo"], lambda x: f"{x} %"),
    "coefficient": (["Coefficient", "Premium", "Malipo"], lambda x: f"{x / 100:.2f}"),
    "money": (["Premium", "Malipo"], lambda x: f"€{8 * x}"),
    "bare money": (["Premium", "Prime (EUR)", "Malipo"], lambda x: f"{8 * x}"),
    "discount": (["Discount", "Sconto %"], lambda x: f"{100 - x}"),
    "signed change": (["Bonus/malus", "Malipo"], lambda x: f"{x - 100:+}%"),
}
LABELS = [
    str,
    lambda i: str(30 - i),
    lambda i: f"SF {i}",
    lambda i: "MABCDEFGHIJKLNOP"[i],
    lambda i: str(i - 3),
]


@pytest.mark.slow
@quiet
@settings(max_examples=400)
@given(
    st.integers(0, 2**32),
    st.sampled_from(list(UNITS)),
    st.sampled_from(LABELS),
    st.sampled_from(";\t,"),
)
def test_random_scales_are_read_back_in_any_unit_and_order(write, seed, unit, label, delimiter):
    rng = np.random.default_rng(seed)
    size, (names, printed) = rng.integers(4, 16), UNITS[unit]
    others = rng.choice([*range(30, 100), *range(101, 300)], size - 2, replace=False)
    levels = np.sort([100, 25, *others])
    moves = bm_env.step_scale(levels, up=rng.integers(1, 3), max_claims=rng.integers(1, 5)).moves
    counted = rng.choice(["{}", "{} claims", "Madai {}"])
    columns = {rng.choice(["Class", "Stufe", "Daraja"]): [label(i) for i in range(size)]}
    columns[rng.choice(names)] = [printed(level) for level in levels]
    columns |= {counted.format(k): [label(i) for i in moves[:, k]] for k in range(moves.shape[1])}
    order, rows = rng.permutation(list(columns)), rng.permutation(size)
    lines = [order, *([columns[name][row] for name in order] for row in rows)]
    text = "\n".join(delimiter.join(line) for line in lines)
    scale = read_scale(
        write(text.replace(".", ",") if delimiter == ";" else text), base_premium=800
    )
    assert scale.classes == tuple(label(row) for row in rows)
    assert_allclose(scale.premiums, 8 * levels[rows])
    assert (rows[scale.moves] == moves[rows]).all() and scale.levels[scale.entry] == 100


def column_of(levels, name="premium"):
    rows = (
        f"{i};{x};" + ";".join(map(str, row))
        for i, (x, row) in enumerate(zip(levels, MOVES, strict=True))
    )
    return "\n".join([f"class;{name};0;1;2", *rows])


@quiet
@pytest.mark.parametrize(
    ("text", "options", "premiums"),
    [
        (column_of([0.6, 0.8, 1, 1.5]), {}, [0.6, 0.8, 1, 1.5]),  # money, at the default base
        (column_of([0.6, 0.8, 1, 1.5]), {"levels": "coefficient"}, LEVELS),
        (column_of([0.6, 0.8, 1, 1.5], "Coefficient"), {}, LEVELS),
        (column_of(LEVELS, "Coefficient"), {}, LEVELS),
        (column_of(LEVELS), {"levels": "money", "base_premium": 500}, LEVELS),
        (column_of([120, 160, 200, 300]), {"levels": "percent", "base_premium": 50}, LEVELS),
        (column_of([55, 40, 25, 0]), {}, [45, 60, 75, 100]),
        (column_of([55, 40, 25, 10], "Malipo"), {"levels": "discount"}, [45, 60, 75, 90]),
        (column_of([0.4, 0.2, 0, -0.5], "NCD"), {}, LEVELS),
        (column_of([0, 10, 20, 50], "Surcharge"), {}, [100, 110, 120, 150]),
        (column_of([5, 10, 20, 50], "Malus"), {"levels": "surcharge"}, [105, 110, 120, 150]),
        (column_of(["٦٠٪", "٨٠٪", "١٠٠٪", "١٥٠٪"]), {}, LEVELS),
        (column_of(LEVELS, "premium (after discount)"), {}, LEVELS),
        ("NCD;0;1\n40%;40%;0%\n20%;40%;0%\n0%;20%;0%", {}, [60, 80, 100]),
        ("no;class;discount;level;0;1\n1;B;20;80;B;A\n2;A;0;100;B;A", {}, [80, 100]),
    ],
)
def test_signs_header_and_values_decide_the_levels(write, text, options, premiums):
    assert_allclose(read_scale(write(text), **options).premiums, premiums)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (column_of([55, 40, 25, 10], "Malipo"), "--levels"),
        (column_of(LEVELS, "Discount"), "--levels"),
        (column_of([5, 10, 20, 50], "Malus"), "surcharges"),
        (column_of([90, 400, 900, 2000]), "per cent or money"),
        (column_of([60, -80, 100, 150]), "row 3"),
        (column_of(["6O", 80, 100, 150], "Malipo"), "row 2.*'6O'"),
        ("k;a;b;0;1\nA;60;50;A;B\nB;80;70;A;B", "'a' and 'b'"),
        ("k;p;0;1+;x\nA;60;A;B;B\nB;80;A;C;B\nC;90;B;C;C", "--move-columns"),
        ("k;p;0;1\nA;60;A;C\nB;80;A;X\nC;90;B;C", "row 3.*no class 'X'"),
        ("class;A;B;C\npremium;60;80;100\n0;A;A;B\n1;C;C;C", "a row for each class"),
    ],
)
def test_what_stays_open_is_refused(write, text, words):
    with pytest.raises(InputError, match=words):
        read_scale(write(text), base_premium=500)


@pytest.mark.parametrize(
    ("levels", "words"),
    [([0, 80, 100, 150], "class '0' is 0"), ([60, 80, 150, 100], "claim lowers")],
)
def test_slips_in_the_levels_give_a_warning(write, levels, words):
    with pytest.warns(InputWarning, match=words):
        read_scale(write(column_of(levels)))


@quiet
def test_row_numbers_are_no_moves_and_a_move_per_claim_adds_up(write):
    numbered = "No.;k;p;0;1\n1;M;150;0;M\n2;0;100;1;M\n3;1;80;2;M\n4;2;60;2;0"
    assert read_scale(write(numbered)).moves.tolist() == [[1, 0], [2, 0], [3, 0], [3, 1]]
    steps = "k;p;Claim-free;Per claim\n" + "".join(
        f"{i};{50 + 10 * i};-1;+2\n" for i in range(1, 7)
    )
    assert (read_scale(write(steps)).moves == bm_env.step_scale(range(6), up=2).moves).all()
    assert (
        read_scale(write("k;p;1 claim\n1;50;+2\n2;70;+2\n3;90;+2")).moves[:, 1].tolist() == [2] * 3
    )


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("id,paid,currency\n1,5,EUR\n2,900,JPY", "paid", "EUR, JPY"),
        ("paid (EUR '000)\n5\n9", "paid", "thousands"),
        ("id,paid\nAll,21\nA,5\nB,7\nC,9", "paid", "sum of the rows below"),
        ("id,paid\nA,5\nB,7\nNord Ergebnis,12\nC,1", "paid", "1 total"),
        ("Claim,2023\nA,5\nB,7", 2, "a year"),
    ],
)
def test_claims_that_give_a_warning(write, text, column, words):
    with pytest.warns(InputWarning, match=words):
        read_losses(write(text), column)


def test_a_guess_travels_with_the_results(cli, tmp_path):
    cli("solve", "belgium", "--scale", PRINTED / "no_zero_column.csv", "--out", "out")
    for name in ("solve.html", "warnings.csv"):
        assert "next lower premium" in (tmp_path / "out" / name).read_text()


def test_levels_is_a_key_beside_table(write):
    content = bm_env.load_scenario("spain").to_dict()
    content["scale"] = {
        "table": str(write(column_of(LEVELS))),
        "levels": "money",
        "base_premium": 80,
    }
    scale = bm_env.load_scenario(content).scale
    assert_allclose(scale.premiums, LEVELS)
    assert scale.entry == 1


@pytest.mark.parametrize(
    "mark", ["NA", "<NA>", "NaN", "None", "null", "\\N", ".", ".A", "#N/A", "#NV"]
)
def test_missing_values_are_counted(write, mark):
    with pytest.warns(InputWarning, match="1 empty of 3"):
        assert read_losses(write(f"id,paid\n1,5\n2,{mark}\n3,7\n"), "paid").expectation() == 6


@quiet
@pytest.mark.parametrize(
    ("text", "column", "amounts"),
    [
        ("5\n7.5\n", None, [5, 7.5]),
        ("310,5\n120\n", None, [120, 310.5]),
        ("1,2\n2,450\n", "2", [2, 450]),
        ("A;1,5;x\nB;2;y\n", 2, [1.5, 2]),
        ("Claims of 2025\n1;30\n2;40\n", 2, [30, 40]),
        ("year,1,2\n2020,5,6\n2021,7,8\n", "2", [6, 8]),  # a name, as in a triangle
        ("0,1,2\n9,5,6\n9,7,8\n", "2", [6, 8]),  # pandas' default names
        ("id\tpaid\n1\t7\t30\n2\t8\t40\n", "paid", [30, 40]),
        ('"paid"\n"1" 30\n"2" 40\n', "paid", [30, 40]),
        ("paid\n€1.200\n€30\n", "paid", [30, 1200]),
    ],
)
def test_files_without_a_full_header(write, text, column, amounts):
    assert read_losses(write(text), column).amounts.tolist() == amounts


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("310,5\n120,2\n", None),
        ("310,5\n120,2\n", 1),
        ("A,2\nB,5\n", 2),
        ("paid\n1,200 TND\n", "paid"),
    ],
)
def test_a_doubtful_bare_file_is_refused(write, text, column):
    with pytest.raises(InputError, match=r"--decimal|header"):
        read_losses(write(text), column)


@pytest.mark.parametrize("form", ["xlsx", "xls", "ods"])
def test_formats_count_in_every_kind_of_workbook(form):
    for name in ("percent", "money"):
        scale = read_scale(WORKBOOKS / f"{name}.{form}", base_premium=500)
        assert (scale.levels.tolist(), scale.moves.tolist()) == (LEVELS, MOVES)
    with pytest.warns(InputWarning, match="1 empty"):
        assert read_losses(WORKBOOKS / f"claims.{form}", "paid").expectation() == 1550
    for name, words in (("broken", "row 3.*#DIV/0!"), ("mixed_currencies", "one currency")):
        with pytest.raises(InputError, match=words):
            read_losses(WORKBOOKS / f"{name}.{form}", "paid")


@pytest.mark.parametrize(
    ("code", "shown"),
    [
        ("0.0%", (50, "%")),
        ('0" %"', (0.5, "%")),
        ("0_%", None),
        ("[Red]#,##0.00_);(#,##0.00)", None),
        ("[$-409]0.00", None),
        ("#,##0.00\\ [$€-407]", (0.5, "eur")),
        ('_-* #,##0\\ "zł"_-', (0.5, "zł")),
        ("[$CHF] 0", (0.5, "chf")),
        ("£0", (0.5, "gbp")),
    ],
)
def test_number_formats(code, shown):
    show = show_in(code)
    assert (show and (show(0.5), unit_of(show(0.5)))) == shown


def test_a_workbook_whose_cells_do_not_state_their_places(tmp_path):
    with (
        zipfile.ZipFile(WORKBOOKS / "money.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub(rb'(<c|<row) r="\w+"', rb"\1", old.read(name)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # the currency is seen, so nothing is guessed
        assert read_scale(tmp_path / "b.xlsx", base_premium=500).levels.tolist() == LEVELS


def test_a_stray_cell_far_out_takes_no_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "paid", 1
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(InputError, match="limit"):
        read_losses(tmp_path / "b.xlsx")
