"""Commands replace only their own files."""

import json
import tempfile
from pathlib import Path

import openpyxl
import pytest
from sweep_helpers import write

pytestmark = pytest.mark.usefixtures("blank_pictures")
QUICK = "compare", "spain", "--steps", 2000


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_an_export_keeps_a_file_that_is_not_ours(cli, tmp_path):
    write(tmp_path, {"out/barriers.csv": "class,barrier\n"})
    assert "kept in" in cli("solve", "spain", "--out", "out")[1]
    assert "Replaced: barriers.csv" in cli("solve", "brazil", "--out", "out")[1]
    assert contents(tmp_path / "out/earlier") == {
        tmp_path / "out/earlier/1/barriers.csv": b"class,barrier\n"
    }


def test_files_are_drafted_where_they_belong(cli, monkeypatch):
    """On Windows, `tempfile` hangs in an unwritable folder, and its folders' rights stick."""
    for name in ("TemporaryFile", "TemporaryDirectory"):
        monkeypatch.setattr(tempfile, name, None)
    cli("sample", "spain", "-n", 5, "--out", "out")
    assert not list(Path("out").glob(".partial*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "names"),
    [
        (QUICK, ["results.json", "results.csv", "report.html", "figures/scores.pdf"]),
        (("solve", "spain"), ["barriers.csv", "assumed.csv", "solve.html", "barriers.png"]),
        (("design", "spain", "--gamma-shape", 2, "--policy", "always"), ["designed.toml"]),
        (("reproduce", "reporting"), ["report.html"]),
    ],
)
def test_an_edit_to_any_output_is_found_afterwards(command, names, cli, tmp_path):
    cli(*command, "--out", "out")
    edited = {name: (tmp_path / "out" / name).read_bytes() + b" \n" for name in names}
    for name, content in edited.items():
        (tmp_path / "out" / name).write_bytes(content)
    assert "kept in" in cli(*command, "--out", "out")[1]
    assert "kept in" not in cli(*command, "--out", "out")[1]
    kept = contents(tmp_path / "out/earlier")
    assert kept == {tmp_path / "out/earlier/1" / name: each for name, each in edited.items()}


def test_an_edited_workbook_and_an_edited_policy_are_found_afterwards(cli, tmp_path):
    cli("solve", "spain", "--out", "a.xlsx")
    cli("solve", "brazil", "--out", "b.xlsx")
    book = openpyxl.load_workbook("a.xlsx")
    book["barriers"]["H2"] = "mine"
    book.save("a.xlsx")
    cli("chain", "spain", "--out", "a.xlsx")
    assert openpyxl.load_workbook("earlier/1/a.xlsx")["barriers"]["H2"].value == "mine"
    assert Path("b.xlsx").exists()

    (run,) = cli(*QUICK, "--out", "out", "--json")["runs"]
    Path("out", run["policy"]).write_text("tuned by me")
    Path("out/runs", run["id"] + ".json").write_text("{ a note")
    cli(*QUICK, "--out", "out")
    assert {b"tuned by me", b"{ a note"} <= set(contents(tmp_path / "out/earlier").values())


def test_a_rerun_removes_only_what_that_command_wrote(cli, tmp_path):
    cli("sample", "spain", "-n", 5, "--out", "out")
    cli("solve", "spain", "--periods", 2, "--interest", 2, "--out", "out")
    before = {path.name for path in tmp_path.glob("out/*")}
    Path("out/warnings.csv").write_text("mine")
    assert "Removed" in cli("solve", "spain", "--out", "out")[1]
    gone = before - {path.name for path in tmp_path.glob("out/*")}
    assert "warnings.csv" in gone and "samples.csv" in before - gone
    assert Path("out/earlier/2/warnings.csv").read_text() == "mine"
    assert [path.name for path in tmp_path.glob("out/earlier/1/*")] == ["assumed.csv"]  # of sample


def test_a_ledger_cannot_point_outside_its_folder(cli, tmp_path):
    ledger = {"files": {"../mine.txt": "0"}, "writers": {"../mine.txt": "sample"}}
    write(tmp_path, {"mine.txt": "mine", "out/.bm-env.json": json.dumps(ledger)})
    cli("sample", "spain", "-n", 5, "--out", "out")
    assert Path("mine.txt").read_text() == "mine"
