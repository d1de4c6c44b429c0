"""Layouts of a scale that we do not read are refused with their real cause."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bm_env
from bm_env import InputError


def read(folder, rows, separator=";", **options):
    (folder / "scale.csv").write_text("\n".join(separator.join(map(str, row)) for row in rows))
    return bm_env.read_scale(folder / "scale.csv", base_premium=500, **options)


@st.composite
def printed_scales(draw):
    """The rows of a scale with levels on both sides of 100."""
    below, above = draw(st.integers(2, 6)), draw(st.integers(2, 6))
    levels = [*range(100 - 10 * below, 100, 10), 100, *range(125, 125 + 25 * above, 25)]
    moves = bm_env.step_scale(levels, up=draw(st.integers(1, 3)), max_claims=2).moves
    first, prefix = draw(st.integers(0, 1)), draw(st.sampled_from(["", "B"]))
    labels = np.array([f"{prefix}{first + at}" for at in range(len(levels))])
    counts = draw(st.sampled_from([["0", "1", "2+"], ["No claim", "1 claim", "2 claims"]]))
    rows = [
        [x, f"{level}%", *labels[to]] for x, level, to in zip(labels, levels, moves, strict=True)
    ]
    return [["Class", "Premium", *counts], *rows]


@settings(max_examples=15)
@given(printed_scales(), st.sampled_from(";,\t"), st.booleans())
def test_a_transposed_scale(tmp_path, rows, separator, titled):
    assert len(read(tmp_path, rows, separator)) == len(rows) - 1
    with pytest.raises(InputError, match="transposed"):
        read(tmp_path, [["Our scale"]] * titled + list(zip(*rows, strict=True)), separator)


@settings(max_examples=15)
@given(printed_scales(), st.sampled_from(["/", " / ", " & ", ", "]))
def test_a_row_for_two_classes(tmp_path, rows, joint):
    header, first, second, *rest = [[str(x).removeprefix("B") for x in row] for row in rows]
    with pytest.raises(InputError, match=r"row 2, .* stands for several classes"):
        read(tmp_path, [header, [f"{first[0]}{joint}{second[0]}", *first[1:]], *rest])


def test_a_level_without_its_memory_is_not_taken_for_a_joined_row(tmp_path):
    rows = [
        ["class", "premium", 0, 1],
        [0, 80, 0, "1/2"],
        ["1/2", 100, "1/3", 1],
        ["1/3", 100, 0, "1/2"],
    ]
    with pytest.raises(InputError, match="Use one of: 1/2, 1/3"):
        read(tmp_path, rows)


@settings(max_examples=25)
@given(
    printed_scales(),
    st.sampled_from([("Discount", "Surcharge"), ("Rabatt", "Aufschlag"), ("Bonus", "Malus")]),
    st.sampled_from(["0%", "0", "", "-"]),
)
def test_discounts_and_surcharges_in_two_columns(tmp_path, rows, names, nothing):
    def sides(cell):
        change = int(cell[:-1]) - 100
        return [f"{x}%" if x > 0 else nothing for x in (-change, change)]

    split = [names, *(sides(row[1]) for row in rows[1:])]
    with pytest.raises(InputError, match="each hold a part of the levels"):
        read(tmp_path, [[row[0], *two, *row[2:]] for row, two in zip(rows, split, strict=True)])
    with pytest.warns(bm_env.InputWarning, match="not used"):
        both = read(tmp_path, [[*row, *two] for row, two in zip(rows, split, strict=True)])
    assert both.levels.tolist() == [int(row[1][:-1]) for row in rows[1:]]


def test_an_empty_column_of_surcharges_is_no_obstacle(tmp_path):
    rows = [["class", "discount", "surcharge", 0, 1], ["A", "20%", "", "A", "B"]]
    with pytest.warns(bm_env.InputWarning, match="not used"):
        assert read(tmp_path, [*rows, ["B", "0%", "", "A", "B"]]).levels.tolist() == [80, 100]
