"""One table gives one answer, as a file of any kind, a dictionary or a frame of any dtypes."""

import datetime
import tempfile
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from helpers import SPAIN
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bm_env
import solvers
from bm_env import InputError, InputWarning
from bm_env.files.claims.exposure import in_years
from bm_env.files.claims.extract import ReadOptions
from bm_env.files.claims.policies import read_policies
from bm_env.files.tables.cells import as_cells

pd, pa = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")
DAY = pd.Timestamp("2020-03-01")
LONG = 202_400_000_000_000_000


def saved(suffix, write):
    def form(frame, path):
        write(frame, path.with_suffix(suffix))
        return path.with_suffix(suffix)

    return form


def to_workbook(frame, path):
    import openpyxl

    book = openpyxl.Workbook()
    for row in [list(frame), *frame.astype(object).itertuples(index=False)]:
        # A workbook keeps 15 digits, so long ids are stored as text.
        cells = (str(x) if isinstance(x, int) and x > 1e15 else x for x in row)
        book.active.append([None if pd.isna(cell) else cell for cell in cells])
    book.save(path)


def with_dates_in(unit):
    def form(frame, _):
        times = frame.select_dtypes(["datetime", "timedelta"])
        return frame.assign(**{name: column.dt.as_unit(unit) for name, column in times.items()})

    return form


def in_records(frame, _):
    return frame.astype({"id": object}).to_records(index=False)


FORMS = {
    "csv": saved(".csv", lambda frame, path: frame.to_csv(path, index=False)),
    "workbook": saved(".xlsx", to_workbook),
    "parquet": saved(".parquet", lambda frame, path: frame.to_parquet(path)),
    "parquet, keys in the index": saved(".parquet", lambda x, at: x.set_index("id").to_parquet(at)),
    "frame": lambda frame, _: frame,
    "lists": lambda frame, _: frame.to_dict("list"),
    "series": lambda frame, _: dict(frame.items()),
    "objects": lambda frame, _: frame.astype(object),
    "nullable": lambda frame, _: frame.convert_dtypes(),
    "arrow types": lambda frame, _: frame.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda frame, _: frame.astype("category"),
    "float32": lambda x, _: x.astype(dict.fromkeys(x.select_dtypes(float), "float32")),
    "seconds": with_dates_in("s"),
    "nanoseconds": with_dates_in("ns"),
    "keys in the index": lambda frame, _: frame.set_index(["id", "start"]),
    "shuffled": lambda frame, _: frame.sample(frac=1, random_state=0),
    "arrow table": lambda frame, _: pa.Table.from_pandas(frame),
    "records": in_records,
}


@st.composite
def books(draw):
    """Policies and claims, and by class their exposure and the amounts of the claims at fault."""
    rng, size = np.random.default_rng(draw(st.integers(0, 999))), 40
    ids = draw(st.sampled_from([1, LONG])) + np.arange(size)
    ids = draw(st.sampled_from([pd.array(ids, "Int64"), pd.array([f"P{x}" for x in ids])]))
    starts = DAY + pd.to_timedelta(rng.integers(0, 3, size) * draw(st.sampled_from([24, 12])), "h")
    classes, days = np.arange(size) % 5 + 1, 73 * rng.integers(1, 6, size)
    exposure = pd.to_timedelta(days, "D") if draw(st.booleans()) else days / 365
    policies = pd.DataFrame({"id": ids, "start": starts, "class": classes, "exposure": exposure})
    of = rng.integers(1, size, 30)
    claims = policies.iloc[of, :2].assign(
        amount=rng.integers(100, 10**6, 30) / 100, fault=np.arange(30) % 4 > 0
    )
    if draw(st.booleans()):  # a policy without an id is left out
        policies.loc[0, "id"], days[0] = None, 0
    amounts = sorted(zip(classes[of][claims.fault] - 1, claims.amount[claims.fault], strict=True))
    return policies, claims, np.bincount(classes - 1, days / 365), amounts


def read(policies, claims=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return read_policies(SPAIN.scale, policies, claims, ReadOptions(**options))


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=6)
@given(books(), st.sampled_from(list(FORMS)))
def test_every_form_of_a_book_gives_its_exposures_and_claims(form, book, form_of_claims):
    policies, claims, exposure, amounts = book
    with tempfile.TemporaryDirectory() as folder:
        policies = FORMS[form](policies, Path(folder, "policies"))
        claims = FORMS[form_of_claims](claims, Path(folder, "claims"))
        found = read(policies, claims, columns={"id": "id,start"}, only={"fault": as_cells(True)})
    assert_allclose(found.exposure, exposure)
    assert sorted(zip(found.amount_group, found.amounts, strict=True)) == amounts


SUMS = pd.DataFrame({"class": [1, 3, 5], "exposure": [700.5, 200, 100], "claims": [40, 25, 13]})


@pytest.mark.parametrize(
    "values",
    [
        pd.Series([2020, 2021]),
        pd.Series([True, False], dtype="boolean"),
        pd.Series([DAY, DAY + pd.Timedelta(hours=5)]),
        pd.Series([DAY, DAY + pd.Timedelta(days=1)]).dt.tz_localize("Europe/Paris"),
        pd.Series([datetime.date(2020, 3, 1), datetime.date(2021, 3, 1)]),
        pd.Series([0.7, 0.9], dtype="float32"),
        pd.Series([LONG + 1, LONG + 2]),
        pd.Series([Decimal("1.5"), Decimal("2.5")]),
        pd.Series(["a", "b"], dtype="category"),
    ],
    ids=lambda values: str(values.dtype),
)
def test_a_filter_takes_values_as_a_column_hands_them_out(values):
    frame = pd.concat([SUMS, SUMS.assign(claims=90)], ignore_index=True)
    frame["tag"] = values.repeat(3).array
    for wanted in (values.iloc[0], values[:1], values[:1].unique(), {values.iloc[0]}):
        found = solvers.fit(SPAIN, frame, only={"tag": wanted})
        assert found.claims_per_year == pytest.approx(78 / 1000.5)


def test_fit_takes_two_frames_and_sums_with_the_class_in_the_index():
    claims = pd.DataFrame({"class": SUMS["class"].repeat(SUMS.claims), "amount": np.nan})
    by_class = SUMS.groupby("class")
    for policies in (
        SUMS[["class", "exposure"]],
        by_class[["exposure"]].sum(),
        by_class.exposure.sum(),
    ):
        with pytest.warns(InputWarning, match="no amount"):
            found = solvers.fit(SPAIN, policies, claims)
        assert found.claims_per_year == pytest.approx(78 / 1000.5)


def test_a_total_in_the_index_is_left_out_in_every_form(tmp_path):
    frame = SUMS.set_index("class")
    frame.loc["Total"] = frame.sum()
    frame.index = frame.index.astype(str)
    frame.to_parquet(tmp_path / "named.parquet")
    frame.rename_axis(None).to_parquet(tmp_path / "unnamed.parquet")
    for source in (frame, tmp_path / "named.parquet"):
        found = read(source)
        assert found.claims.tolist() == [40, 25, 13] and not found.unusable
    with pytest.warns(InputWarning, match="total"):
        assert bm_env.read_losses(
            tmp_path / "unnamed.parquet", "claims"
        ).expectation() == pytest.approx(26)


def test_a_flag_counts_as_a_claim_in_a_frame_and_in_its_csv(tmp_path):
    frame = pd.DataFrame({"class": [1, 1, 2], "claims": [True, False, True]})
    frame.to_csv(tmp_path / "flags.csv", index=False)
    assert read(frame).claims.tolist() == read(tmp_path / "flags.csv").claims.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("policies", "options", "words"),
    [
        (pd.concat([SUMS, SUMS.exposure], axis=1), {}, "two columns are named 'exposure'"),
        (SUMS.assign(id=float(LONG)), {"columns": {"id": "id"}}, "lost its last digits"),
        (SUMS.assign(exposure=[pd.Timedelta(days=9), 2, 3]), {}, "mix durations"),
        (SUMS.assign(exposure=DAY), {}, "text in place of a number"),
        (SUMS.iloc[:0], {}, "empty"),
        ({"class": [1, 2], "claims": [1]}, {}, "differ in length"),
        ([[1, 2]], {}, "no table"),
        (SUMS, {"only": {"class": []}}, "no value"),
    ],
)
def test_a_frame_that_cannot_be_read_is_refused_with_the_cause(policies, options, words):
    with pytest.raises(InputError, match=words):
        solvers.fit(SPAIN, policies, **options)


@pytest.mark.parametrize(
    ("header", "divisor"),
    [
        ("exposure (days/365)", 1),
        ("days / 365.25", 1),
        ("months_div_12", 1),
        ("tage ÷ 360", 1),
        ("days (at most 365)", 365),
        ("months (1-12)", 12),
        ("days insured to 31/12/2020", 365),
    ],
)
def test_an_exposure_that_its_header_divides_is_not_divided_again(header, divisor):
    assert_allclose(in_years(np.array([3.0, 6]), header, "book"), [3 / divisor, 6 / divisor])


def test_days_that_are_all_fractions_get_a_warning():
    with pytest.warns(InputWarning, match="none is above 1"):
        in_years(np.array([0.5, 1]), "share of days", "book")


def test_a_sheet_is_for_the_workbooks_among_the_files(cli):
    SUMS.to_parquet("sums.parquet")
    SUMS.to_csv("sums.csv", index=False)
    to_workbook(SPAIN.scale.to_frame(), "scale.xlsx")
    losses = "solve", "spain", "--column", "exposure", "--sheet", "Sheet", "--losses"
    assert "Parquet file, which has no sheet" in cli(*losses, "sums.parquet", code=2)[1]
    assert "text file, which has no sheet" in cli(*losses, "sums.csv")[1]
    assert "sheet" not in cli(*losses, "sums.parquet", "--scale", "scale.xlsx")[1]
    fit = "fit", "spain", "--policies", "sums.parquet", "--sheet", "Sheet"
    assert "no sheet" in cli(*fit, code=2)[1]
    assert "sheet" not in cli(*fit, "--scale", "scale.xlsx")[1]
    to_workbook(pd.DataFrame({"class": [1, 3], "amount": [5, 9]}), "claims.xlsx")
    assert read("sums.parquet", "claims.xlsx", sheet="Sheet").claims.sum() == 2


def test_a_stored_scenario_with_a_sheet_of_a_parquet_file_still_opens(tmp_path):
    SUMS.to_parquet(file := tmp_path / "sums.parquet")
    stored = SPAIN.to_dict() | {"severity": {"file": str(file), "column": "claims", "sheet": "a"}}
    with pytest.warns(InputWarning, match="no effect"):
        assert bm_env.load_scenario(stored).mean_loss == pytest.approx(26)


def test_claims_are_numbered_as_their_policies_are_even_if_a_class_has_none():
    policies = {"class": range(5), "exposure": [100] * 5}  # the labels are 1 to 5
    for classes, counts in (([1, 1, 2, 4], [0, 2, 1, 0, 1]), ([0, 3], [1, 0, 0, 1, 0])):
        claims = {"class": classes, "amount": [50] * len(classes)}
        assert read(policies, claims).claims.tolist() == counts


def test_the_margin_of_a_pivot_table_is_left_out_and_shifts_no_class():
    frame = pd.DataFrame({"class": range(5), "exposure": 100, "claims": [9, 8, 7, 6, 5]})
    found = read(frame.pivot_table(index="class", aggfunc="sum", margins=True))
    assert found.claims.tolist() == [9, 8, 7, 6, 5] and len(found.unusable) == 1


@pytest.mark.parametrize(
    ("column", "words"),
    [("year", "cells are merged"), ("class", "cells are merged"), ("claims", "write 0")],
)
def test_an_empty_cell_gets_a_warning_with_its_likely_cause(column, words):
    frame = SUMS.assign(year=2020).astype(object)
    frame.loc[1, column] = None
    with pytest.warns(InputWarning, match=words):
        read_policies(SPAIN.scale, frame, None, ReadOptions(only={"year": [2020]}))
