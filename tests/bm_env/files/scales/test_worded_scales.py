"""Scales with words in their cells, or with several sets of transition rules."""

import pytest

from bm_env import InputError, InputWarning, read_scale
from bm_env.files.claims.classes import ClassGroups
from bm_env.terms.scale import Labels

pytestmark = pytest.mark.filterwarnings("ignore::bm_env.InputWarning")
PROTECTED = """,,Without protection,,With protection,
Years,Discount,1 claim,2 claims,1 claim,2 claims
0,0%,0,0,N/A,N/A
1,30%,0,0,N/A,N/A
2,40%,0,0,N/A,N/A
3,50%,1,0,3,2
4+,60%,2,1,4+,3"""


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "s.csv").write_text(text, encoding="utf-8")
        return read_scale(tmp_path / "s.csv", **options)

    return from_text


def table(header, cells):
    return "Class,{},0,1\n1,{},2,1\n2,{},3,1\n3,{},3,2".format(header, *cells.split(";"))


@pytest.mark.parametrize(
    ("header", "cells", "levels"),
    [
        ("Rate", "50% surcharge;25% surcharge;10% discount", [150, 125, 90]),
        ("Rate", "Zuschlag 20%;Nil;Rabatt -5%", [120, 100, 95]),
        ("Rate", "5% discount;10% discount;20% discount", [95, 90, 80]),
        ("Rate", "+50% ongezeko;+25% ongezeko;-10% punguzo", [150, 125, 90]),
        ("Discount", "25% surcharge;30%;40%", [125, 70, 60]),
        ("Discount", "Nil;30%;40% (max)", [100, 70, 60]),
        ("Rate", "150% (loading);100% (entry);80% (discount)", [150, 100, 80]),
        ("Rate", "100%;90% (10% discount);80% (20% discount)", [100, 90, 80]),
    ],
)
def test_words_beside_levels(read, header, cells, levels):
    assert read(table(header, cells)).levels.tolist() == levels


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("50% ongezeko;25% ongezeko;10% punguzo", r"words differ.*\+25%"),
        ("50% surcharge;25% surcharge;10% punguzo", "words differ"),
        ("50% surcharge;100%;10% discount", "mixes cells"),
        ("120%;tba;80%", r"row 3 \(column rate\): 'tba' is not a number. Give"),
    ],
)
def test_words_that_are_refused(read, cells, words):
    with pytest.raises(InputError, match=words):
        read(table("Rate", cells))


def test_a_unit_makes_remarks_of_unknown_words(read):
    with pytest.warns(InputWarning, match="taken for remarks"):
        scale = read(table("Rate", "90% bronze;80% silver;70% gold"), levels="percent")
    assert scale.levels.tolist() == [90, 80, 70]


def test_a_column_of_only_nil(read):
    scale = read("Years,Discount,1 claim,2 claims\nNil,0%,Nil,Nil\n1,30%,Nil,Nil\n2,40%,1,Nil")
    assert scale.classes == ("Nil", "1", "2") and not scale.moves[:, 2].any()


@pytest.mark.parametrize(
    "text",
    [
        "NCD,Claim-free,One claim\nNil,20%,Nil\n20%,60%,Nil\n60% (max),60%,20%",
        "Grade,Rate,0,1\n1,100,2,1\n2 (new),80,3,1\n3,40,3,2",
    ],
)
def test_a_label_is_found_without_its_remark(read, text):
    scale = read(text)
    assert scale.levels.tolist() == [100, 80, 40]
    assert scale.moves.tolist() == [[1, 0], [2, 0], [2, 1]]


def test_several_sets_of_rules(read):
    with pytest.raises(InputError, match=r"--move-columns 3,4\."):
        read(PROTECTED)
    with pytest.raises(InputError, match=r"row 3.*'N/A' is not a class"):
        read(PROTECTED, move_columns="5,6")
    with pytest.warns(InputWarning, match=r"'2 claims' \(number 6\) is not used"):
        read(PROTECTED, move_columns="3,4")
    with pytest.raises(InputError, match=r"--move-columns 3\."):
        read("Years,Discount,Plain 1 claim,Safe 1 claim\n0,0%,0,0\n1,10%,0,0\n2,20%,0,2")


def test_equal_premiums_are_passed_one_by_one(read):
    with pytest.warns(InputWarning, match="one by one, down the table"):
        scale = read("Years,Discount,1 claim\n0,0%,0\n1,30%,0\n2,30%,0\n3,40%,1")
    assert scale.moves[:, 0].tolist() == [1, 2, 3, 3]


def test_classes_are_found_as_they_are_printed():
    assert Labels(["20%", "0%"]).at_level("Nil") == [1]
    years = Labels(["0 years", "1 year", "2 years or more"])
    assert [years.at_level(x) for x in (1, 2, 12)] == [[1], [2], [2]]
    with pytest.raises(InputError, match="no class"):
        Labels(["0 years", "1 year"]).index(12)
    with pytest.raises(InputError, match=r"6 \(new\), 6 \(old\)"):
        Labels(["5", "6 (new)", "6 (old)", "7"]).index(6)


@pytest.mark.parametrize(
    ("cells", "classes"),
    [
        (["0", "NULL", "None", "12", "2"], [0, None, None, 2, 2]),
        (["100", "70", "60"], [0, 1, 2]),
    ],
)
def test_data_keep_their_missing_values_and_levels(read, cells, classes):
    rows = "0 years,0%,0 years\n1 year,30%,0 years\n2 years or more,40%,1 year"
    groups = ClassGroups(read(f"Years,Discount,1 claim\n{rows}"))
    found = groups.of(cells, "data")
    assert [list(groups.sets)[x][0] if x >= 0 else None for x in found] == classes
