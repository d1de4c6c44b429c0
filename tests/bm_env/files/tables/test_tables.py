"""Scales, claims and barriers as spreadsheets save them."""

import contextlib
import warnings

import numpy as np
import openpyxl
import pytest
from helpers import DATA
from hypothesis import given, settings
from hypothesis import strategies as st

import bm_env
import solvers
from bm_env import InputError, InputWarning, read_barriers, read_losses, read_scale
from bm_env.display import Table
from bm_env.files.tables.numbers import parse_numbers

FORMS = DATA / "forms"
quiet = pytest.mark.filterwarnings("ignore::bm_env.InputWarning")


def forms(name):
    return pytest.mark.parametrize("path", sorted(FORMS.glob(f"{name}-*")), ids=lambda p: p.name)


@quiet
@forms("scale")
def test_scale_forms(path):
    scale = read_scale(path)
    labels = np.array(scale.classes)
    assert {
        label: (scale.levels[i], labels[scale.moves[i]].tolist(), scale.deductibles[i])
        for i, label in enumerate(scale.classes)
    } == {
        "M": (150, ["1A", "M", "M"], 1250.5),
        "1A": (100, ["2", "M", "M"], 300),
        "2": (82.5, ["Élite", "1A", "M"], 0),
        "Élite": (70, ["Élite", "2", "1A"], 0),
    }
    assert scale.classes[scale.entry] == "1A"


@quiet
@forms("claims")
def test_claim_forms(path):
    expected = {"amounts": [80, 995.25, 1250.5, 12000], "weights": [2, 1, 1, 1]}
    assert read_losses(path, "Amount").to_dict() == expected


@quiet
@forms("barriers")
def test_barrier_forms(path):
    assert read_barriers(path, FORMS / "scenario-clean.toml").tolist() == [1300.5, 420, 75.25, 2000]


@quiet
@forms("scenario")
def test_scenario_forms(path):
    scenario = bm_env.load_scenario(path)
    assert (scenario.scale.entry, scenario.losses.expectation()) == (3, pytest.approx(2881.15))


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    def written(content, name="file.csv"):
        path = tmp_path_factory.getbasetemp() / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return written


def amounts(path, column="amount", **options):
    law = read_losses(path, column, **options)
    return np.repeat(law.amounts, law.weights.astype(int)).tolist()


def test_what_is_left_out_is_counted():
    with pytest.warns(InputWarning) as caught:
        read_losses(FORMS / "claims-total-and-gaps.csv", "amount")
    assert "1 empty, 1 zero, 1 negative" in str(caught[1].message)
    assert "row 10" in str(caught[0].message)


@pytest.mark.parametrize(
    "content",
    ['id,amount\n1,"1,250"\n2,80\n', "id;amount\n1;1.250\n", "id,amount\n1,1.250\n2,80\n"],
)
def test_the_truly_ambiguous_names_its_option(write, content):
    with pytest.raises(InputError, match=r"row 2.*ambiguous.*--decimal"):
        amounts(write(content))
    read = [amounts(write(content), decimal=mark) for mark in ".,"]
    assert {1.25 in each for each in read} == {1250 in each for each in read} == {True, False}


@quiet
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("amount\n1,250\n3,5\n", [1.25, 3.5]),
        ("amount\n1,250\n3.5\n", [3.5, 1250]),
        ("amount\n1.250.000\n2.500\n", [2500, 1250000]),
        ("id,amount\n1,3.037\n2,4.971\n", [3.037, 4.971]),
        ("amount\n1,25,000\n1.5e3\n", [1500, 125000]),
        ("amount (EUR)\n12,-\n 7 €\n-\n", [7, 12]),
        ("Claims, amount, 2025\nid;amount\n1;995,2\n", [995.2]),
        ('id,note,amount\n1,"two\nlines",5\n2,"a, b",7\n', [5, 7]),
        ("amount\n5\n7\nTotal\n12\n", [5, 7]),
        ("amount\n5\n7\nTotal: 12\n", [5, 7]),
        ("id,amount\nGrand total,12\n1,5\n2,7\n", [5, 7]),
        ("id,amount\nN,5\nN,7\nN Total,12\nS,4\nS Total,4\nTotal,16\nAverage,5.33\n", [4, 5, 7]),
        ("id,amount\n1,5\n2,7\nTotal 2025,99\n", [5, 7]),
        ("id,amount\n1,5\n2,7\n,12\n", [5, 7]),
        ("amount,note\n5,\n7,\n12,Summe\n", [5, 7]),
        ("type,amount\nglass,5\nTotal loss,900\n", [5, 900]),
        ("id,damage,amount\n1,Total,900\n2,Partial,5\n3,Total,800\n", [5, 800, 900]),
        ("id,damage,amount\n1,Partial,5\n2,Total,900\n3,Partial,7\n", [5, 7, 900]),
        ("id,name,amount\n1,Max,5\n2,Ann,7\n", [5, 7]),
        ("id,damage,amount\n1,Partial,5\n2,Total,5\n3,Total,8\n", [5, 5, 8]),
    ],
)
def test_claims_that_could_be_misread(write, content, expected):
    assert amounts(write(content)) == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id,amount\n1,5\n2,open\n", "row 3.*'open'"),
        ("id,amount\n1,5\n2,#DIV/0!\n", "row 3"),
        ("id,amount\n1,5k\n", "row 2"),
        ("id,amount\n1,5 k€\n", "row 2"),
        ("id,amount\n1,1e999\n", "too large"),
        ("id,amount\n1,12.03.2025\n", "row 2"),
        ("id,amount\n1,15%\n", "percentage"),
        ("id,amount\n1,995,20\n", "row 2 has more cells"),
        ("id,amount,note\n1,995,20,\n", "row 2 has more cells"),
        ("id;amount\n1;2,5\n2;3.5\n", "one decimal mark"),
        ("id;amount\n1;€5\n2;$3\n", "one currency"),
        ('id,amount,note\n1,5,"oops\n2,7,x\n3,9,y\n', "row 2.*quotation"),
        ("id,amount,Amount\n1,5,6\n", "two columns"),
        ("id,cost\n1,5\n", "no header.*'cost'"),
        ("id,amount\n", "no rows"),
        ("", "empty"),
        ("id,amount\n1,0\n", "no positive"),
        (b"PK\x03\x04broken", "xlsx"),
        (b"\xd0\xcf\x11\xe0", "old or locked"),
    ],
)
def test_claims_that_are_refused(write, content, words):
    with pytest.raises(InputError, match=f"file.csv: .*{words}"):
        amounts(write(content))


def test_the_column_may_go_unnamed_only_if_it_is_alone(write):
    assert amounts(write("Claims\n\nEUR\n12,5\n7\n"), None) == [7, 12.5]
    for content in ("id;amount\n1;5\n", "Claims;\n1;5\n2;7\n", "5\n7\nTotal\n12\n"):
        with pytest.raises(InputError, match="--column"):
            amounts(write(content), None)


def test_a_column_name_settles_the_code_page(write):
    assert amounts(write("Сумма\n12,5\n".encode("cp1251")), "сумма") == [12.5]


def test_workbooks_with_two_fitting_sheets_or_an_uncomputed_formula(tmp_path):
    book = openpyxl.Workbook()
    for sheet, value in ((book.active, 5), (book.create_sheet("Other"), "=2*3")):
        sheet.append(["id", "amount"])
        sheet.append([1, value])
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="--sheet"):
        amounts(tmp_path / "book.xlsx")
    assert amounts(tmp_path / "book.xlsx", sheet="sheet") == [5]
    with pytest.raises(InputError, match=r"row 2.*formula"):
        amounts(tmp_path / "book.xlsx", sheet="Other")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("class,premium,0,2\n1,70,1,1\n", "each claim count"),
        ("class,premium,0,1\n1,70,1,9\n", "no class '9'"),
        ("class,premium,0,1\n1,70,1,1\n1,80,1,1\n", "twice"),
        ("class,premium,0,1\n1,70,1,\n", "row 2"),
        ("class,premium,0,1\n1,-70,1,1\n", "row 2"),
        ("class,premium,0,1\n1,70%,1,2\n2,0.8,1,2\n", "among percentages"),
        ("class,premium,0,1,deductable\n1,70,1,1,50\n", "Rename it to deductible"),
        ("class,premium,0,1,deductible\n1,70,1,1,10%\n", "percentage"),
    ],
)
def test_scales_that_are_refused(write, content, words):
    with pytest.raises(InputError, match=words):
        read_scale(write(content))


@pytest.mark.parametrize(
    ("content", "name", "words"),
    [
        ("class,barrier\n1,5\n2,5\n", "b.csv", "class '3' is missing"),
        ("class,barrier\n1,5\n1,5\n2,5\n3,5\n", "b.csv", "twice"),
        ("class,barrier\n1,5\n2,\n3,5\n", "b.csv", "row 3"),
        ("class,period,barrier\n1,0,5\n", "b.csv", "made for"),
        ("[1, 2]", "b.json", "2 barriers for 3"),
        ("[1, NaN, 2]", "b.json", "finite"),
        ('{"format": 2, "barriers": [1, 2, 3]}', "b.json", "Upgrade"),
        ("{", "b.json", "JSON"),
    ],
)
def test_barriers_that_are_refused(write, content, name, words):
    with pytest.raises(InputError, match=words):
        read_barriers(write(content, name), "three_class")


def test_barriers_as_json(write):
    for content in ("[1, null, 3]", '{"3": 3, "1": 1, "2": null}'):
        assert read_barriers(write(content, "b.json"), "three_class").tolist() == [1, np.inf, 3]


def test_exported_labels_are_no_formulas_and_come_back(write):
    labels = ["=1+1", "-1", "@x"]
    scale = bm_env.Scale.from_table([70, 80, 90], [labels[:2]] * 3, classes=labels)
    solution = solvers.solve(bm_env.load_scenario("spain").replace(scale=scale, periods=2))
    text = Table("barriers", "", solution.table()).to_csv()
    assert [line[:3] for line in text.splitlines()[1:4]] == ["'=1", "-1,", "'@x"]
    assert (
        read_barriers(write(text), solution.scenario).state_barriers == solution.state_barriers
    ).all()


STYLES = st.tuples(
    st.sampled_from(
        [(".", ""), (",", ""), (".", ","), (",", "."), (",", " "), (",", "\xa0"), (".", "'")]
    ),
    st.sampled_from(["{}", "€{}", "{} €", "R$ {}", "{} kr.", " {} "]),
)


@settings(max_examples=200)
@given(
    st.lists(st.integers(1, 10**11), min_size=1, max_size=2),
    STYLES,
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_tables_of_numbers_round_trip(write, cents, style, delimiter, encoding):
    (mark, group), frame = style
    marks = str.maketrans({",": group, ".": mark})
    cells = [frame.format(f"{each / 100:,.2f}".translate(marks)) for each in cents]
    text = f"id{delimiter}amount\r\n" + "".join(f'x{delimiter}"{cell}"\r\n' for cell in cells)
    assert amounts(write(text.encode(encoding))) == sorted(each / 100 for each in cents)


@pytest.mark.slow
@settings(max_examples=500)
@given(st.lists(st.text("0123456789.,' -+e%€$()²٣", max_size=9) | st.text(max_size=5), max_size=3))
def test_any_text_is_numbers_or_our_own_error(cells):
    with contextlib.suppress(InputError):
        assert not np.isinf(parse_numbers(cells, str)).any()


PIECES = st.sampled_from(
    ["class", "premium", "amount", "barrier", "Total", "kind", "claims", *'012,,;\t\n\n\r". ']
)


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.sampled_from([b"", b"amount\n", b"class,premium,0,1\n", b"class;barrier\n", b"\xff\xfe"]),
    st.lists(PIECES | st.text(max_size=2), max_size=25).map(lambda x: "".join(x).encode())
    | st.binary(),
)
def test_any_file_is_read_or_gets_our_own_error(write, start, rest):
    readers = read_scale, read_losses, amounts, lambda path: read_barriers(path, "three_class")
    for reader in readers:
        with contextlib.suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            assert reader(write(start + rest)) is not None
