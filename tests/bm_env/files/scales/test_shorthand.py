"""Scales that are printed with bands, remarks or several sets of columns, and classes by value."""

import numpy as np
import pytest
from helpers import DATA

from bm_env import InputError, load_scenario, read_losses, read_scale
from bm_env.terms.scale import Labels

pytestmark = pytest.mark.filterwarnings("ignore::bm_env.InputWarning")
FILES = DATA / "shorthand"
HINTS = {
    "two_covers": {"level_column": "Beitragssatz Vollkasko"},
    "protected": {"move_columns": [3, 4, 5]},
}


def assert_same(scale, other):
    np.testing.assert_allclose(scale.levels, other.levels)
    np.testing.assert_array_equal(scale.moves, other.moves)


@pytest.mark.parametrize("name", [path.name[:-10] for path in sorted(FILES.glob("*_clean.csv"))])
def test_it_reads_as_its_clean_form(name):
    hints = HINTS.get(name, {})
    assert_same(read_scale(FILES / f"{name}.csv", **hints), read_scale(FILES / f"{name}_clean.csv"))
    for key in hints:
        with pytest.raises(InputError, match=key):
            read_scale(FILES / f"{name}.csv")


@pytest.mark.parametrize(
    ("text", "hints", "levels", "moves"),
    [
        (
            "years,level,0,1\n0,100,1-2,0\n1-2,80,1-2,0\n3 to 4,60,3 to 4,1-2",
            {},
            [100, 80, 80, 60, 60],
            [[1, 0], [2, 0], [3, 0], [4, 1], [4, 1]],
        ),
        (
            "k,rebate,0,1\na,malus 30%,b,a\nb,0%,c,a\nc,20%,d,a\nd,40%,d,b",
            {},
            [130, 100, 80, 60],
            [[1, 0], [2, 0], [3, 0], [3, 1]],
        ),
        (
            "ncd,0,1\nNone,20%,None\n20%,40%,None\n40%,40%,20%",
            {},
            [100, 80, 60],
            [[1, 0], [2, 0], [2, 1]],
        ),
        (
            "k,x,y,up,down,old\na,9,50,b,a,c\nb,8,90,c,a,c\nc,7,120,c,b,a",
            {"level_column": 3, "move_columns": "down,up"},
            [50, 90, 120],
            [[0, 1], [0, 2], [1, 2]],
        ),
    ],
)
def test_other_tables_of_the_same_kinds(text, hints, levels, moves, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    scale = read_scale(tmp_path / "s.csv", **hints)
    assert (scale.levels.tolist(), scale.moves.tolist()) == (levels, moves)


def test_a_row_for_several_classes_is_refused():
    with pytest.raises(InputError, match=r"'30% and under'.*a row for each class"):
        read_scale(FILES / "and_under.csv")


def test_a_number_is_matched_by_value_or_gets_its_neighbours():
    open_top, france = (
        read_scale(FILES / "open_top.csv").classes,
        load_scenario("france").scale.classes,
    )
    assert open_top[Labels(open_top).index(12)] == "9+"
    assert [france[x] for x in Labels(france).at_level("0.50")] == ["50/0", "50/1", "50/2", "50/3"]
    for value in (124, 1.24):
        with pytest.raises(InputError, match="'123' and '125'"):
            Labels(france).at_level(value)
    with pytest.raises(InputError, match="no class"):
        Labels(load_scenario("spain").scale.classes).index(0.05)


@pytest.mark.parametrize(
    ("rows", "mean"),
    [
        ("Anna,100\nBen,300\nCarl,720\nMax,720", 460),
        ("Anna,100\nSoma,300\nCarl,720\nEva,20", 285),
        ("Min,10\nAnna,100\nCarl,720\nSuma,70", 225),
        ("Anna,100\nCarl,700\nMin,100\nMax,700", 400),
    ],
)
def test_a_name_is_no_total(rows, mean, tmp_path):
    (tmp_path / "c.csv").write_text(f"name,paid\n{rows}")
    assert read_losses(tmp_path / "c.csv", "paid").expectation() == pytest.approx(mean)
