"""Policies and claims, as insurers keep them."""

import numpy as np
import pytest
from helpers import SPAIN
from hypothesis import given
from hypothesis import strategies as st

from bm_env import InputError, load_scenario, read_losses
from bm_env.errors import collected_warnings
from bm_env.files.claims.extract import ReadOptions
from bm_env.files.claims.policies import read_policies

POLICIES = "id,class,exposure\na,1,1\nb,1,0.5\nc,2,1\nd,5,1\ne,5,1\nf,3,1\n"
CLAIMS = "id,cover,amount\na,TPL,100\na,glass,30\nd,TPL,500\nc,TPL,70\n"


@pytest.fixture
def read(tmp_path):
    def run(policies, claims=None, scale="spain", only=(), exclude=(), net=False, **columns):
        paths = [
            text and tmp_path / name for name, text in (("p.csv", policies), ("c.csv", claims))
        ]
        for path, text in zip(paths, (policies, claims), strict=True):
            if path:
                path.write_text(text)
        with collected_warnings() as said:
            reading = ReadOptions(columns, dict(only), exclude=dict(exclude))
            data = read_policies(load_scenario(scale).scale, *paths, reading, net)
        return data, " ".join(said)

    return run


def test_claims_are_joined_and_filtered(read):
    data, said = read(POLICIES, CLAIMS, id="id", only={"cover": ["tpl"]})
    assert (data.labels, said) == (["1", "2", "3", "5"], "")
    assert (data.exposure.tolist(), data.claims.tolist()) == ([1.5, 1, 1, 2], [1, 1, 0, 1])
    assert read(POLICIES, CLAIMS, id="id", only={"class": [5]})[0].amounts.tolist() == [500]
    with pytest.raises(InputError, match=r"no row has cover = 'fire'.*'TPL', 'glass'"):
        read(POLICIES, CLAIMS, id="id", only={"cover": ["fire"]})


def test_ids_may_have_several_columns_and_any_padding(read):
    policies = "client,car,class,premium\n007,1,1,140\n007,2,5,400\n8,1,5,300\n"
    data, _ = read(policies, "car,client,amount\n2,7,90\n", id="client,car", premium="premium")
    assert data.claims.tolist() == [0, 1] and data.exposure.tolist() == [1, 2]
    assert data.amount_base.tolist() == [400] and data.base_premium == 300


@pytest.mark.parametrize(
    ("policy", "claim", "problem", "years"),
    [
        ("", "z,TPL,5", "no policy of that id", 5.5),
        ("", "a,TPL,0", "an amount of 0 or less", 5.5),
        ("", "a,TPL,pending", "text in place of a number", 5.5),
        ("g,1,0", "g,TPL,5", "has no exposure", 5.5),
        ("g,9,1", "", "a class that the scale lacks ('9')", 5.5),
        ("g,1,-1", "", "negative exposure", 5.5),
        (",1,1", "", "no id", 5.5),
        ("b,1,0.5", "", "a repeated id", 6),
        ("e,5,1", "", "a copy of an earlier row", 5.5),
        ("f,4,1", "", "in two classes", 4.5),
    ],
)
def test_unusable_rows_are_counted_and_listed(read, policy, claim, problem, years):
    data, said = read(POLICIES + policy, CLAIMS + claim, id="id")
    assert problem in said and (data.exposure.sum(), data.claims.sum()) == (years, 4)
    assert data.unusable[-1].row == (6 if claim else 8) and problem in data.unusable[-1].problem


def test_it_refuses_when_most_rows_are_unusable_or_a_column_is_missing(read):
    with pytest.raises(InputError, match=r"5 of 9 rows.*row 6, is no policy"):
        read(POLICIES, CLAIMS + "z,TPL,1\n" * 5, id="id")
    with pytest.raises(
        InputError, match=r"no column 'claims' .* have: 'id', 'class', 'exposure'"
    ) as error:
        read(POLICIES)
    assert "amount" not in str(error.value)


@pytest.mark.parametrize(
    ("scale", "cells", "labels"),
    [
        ("france", ["0.5", "1", "0.79"], ["50", "78", "100"]),
        ("france", ["50%", "100%"], ["50", "100"]),
        ("singapore", ["0", "30%", "50%"], ["50", "30", "0"]),
        ("singapore", ["0", "0.3", "0.5"], ["50", "30", "0"]),
        ("belgium", ["54", "85"], ["0, 1, 2", "11"]),
        ("brazil", ["0%", "35%", "20%"], ["6", "3", "0"]),
        ("brazil", list("1234567"), list("6543210")),
    ],
)
def test_a_class_may_be_written_as_its_level(read, scale, cells, labels):
    data, _ = read("class,claims\n" + "".join(f"{x},1\n" for x in cells), scale=scale)
    assert [x.partition("/")[0] for x in data.labels] == labels and not data.unusable


@pytest.mark.parametrize(("header", "year"), [("exposure (days)", 365), ("Monate", 12), ("x", 365)])
def test_exposure_is_converted_to_years(read, header, year):
    rows = f"1,{year},0\n1,{year / 5},1\n" * 60
    assert read(f"class,{header},claims\n{rows}", exposure=header)[0].exposure == pytest.approx(
        [72]
    )


def test_totals_units_and_disagreements_are_noticed(read):
    policies = "class,year,exposure,claims\n1,2023,20,1\n1,2024,30,2\n1,Total,50,3\nSumme,,50,3\n"
    data, said = read(policies, "class,amount (thousands),currency\n1,2.5,EUR\n1,4.5,SEK\n")
    assert data.exposure.tolist() == [50]
    for words in ("2 total", "thousands", "EUR, SEK", "count 3 claims", "has 2"):
        assert words in said


def test_tariff_cells_give_a_mean_and_no_single_amounts(read):
    data, _ = read("class,exposure,claims,amount\n1,500,30,6000\n2,9,1,200\n")
    assert (data.mean_claim, len(data.amounts), data.single_policies) == (200, 0, None)


@given(st.lists(st.lists(st.integers(1, 10**6), min_size=1, max_size=4), min_size=2, max_size=4))
def test_subtotals_are_told_by_adding_up_wherever_their_label_stands(tmp_path_factory, blocks):
    lines = ["class,claim,paid"]
    for name, amounts in zip("ABCD", blocks, strict=False):
        lines += [*(f"{name},K1,{x}" for x in amounts), f"{name},Total,{sum(amounts)}"]
    path = tmp_path_factory.mktemp("claims") / "c.csv"
    path.write_text("\n".join(lines))
    with collected_warnings():
        assert read_losses(path, "paid").expectation() == pytest.approx(
            np.concatenate(blocks).mean()
        )


def test_a_filter_on_the_year_applies_to_the_exposure_too(read):
    policies = "id,year,class\na,2022,1\na,2023,2\nb,2022,1\nb,2023,1\n"
    data, said = read(
        policies, "id,year,amount\na,2022,5\nb,2023,7\n", id="id,year", only={"year": [2022]}
    )
    assert (data.exposure.tolist(), data.amounts.tolist(), said) == ([2], [5], "")


def test_a_filter_may_name_what_to_leave_out(read, cli, tmp_path):
    data, said = read(POLICIES, CLAIMS, id="id", exclude={"cover": ["Glass"]})
    assert (data.amounts.tolist(), said) == ([100, 500, 70], "")
    with pytest.raises(InputError, match="no row has cover = 'glas'"):
        read(POLICIES, CLAIMS, id="id", exclude={"cover": ["glas"]})
    with pytest.raises(InputError, match="no row passes"):
        read(POLICIES, CLAIMS, id="id", exclude={"cover": ["glass", "TPL"]})
    command = "fit", "spain", "--policies", "p.csv", "--claims", "c.csv", "--id-column", "id"
    found = cli(*command, "--only", "cover != glass", "--only", "id!=c", "--json")
    assert found["claims_per_year"] == pytest.approx(2 / 4.5)
    assert "COLUMN!=VALUE" in cli(*command, "--only", "amount>=5", code=2)[1]


@given(
    st.lists(
        st.tuples(st.sampled_from("abcd"), st.lists(st.integers(1, 9999), min_size=1, max_size=3)),
        min_size=1,
        max_size=6,
    ),
    st.randoms(),
    st.booleans(),
)
def test_the_payments_of_a_claim_add_up_in_any_order(claims, random, joined):
    policies = {"id": list("abcd"), "class": [1, 1, 2, 5]}
    classes = dict(zip(*policies.values(), strict=True))
    rows = []
    for at, (policy, payments) in enumerate(claims):
        # With policy ids, the claims of each policy may be numbered from 0.
        number = sum(earlier == policy for earlier, _ in claims[:at]) if joined else at
        rows += [(policy, classes[policy], f"K{number}", x) for x in (*payments, 7.1, -7.1)]
    random.shuffle(rows)
    table = dict(zip(("id", "class", "claim", "amount"), zip(*rows, strict=True), strict=True))
    reading = ReadOptions({"claim_id": "claim"} | ({"id": "id"} if joined else {}))
    with collected_warnings():
        data = read_policies(SPAIN.scale, policies, table, reading)
    assert sorted(data.amounts) == sorted(sum(payments) for _, payments in claims)
    assert data.claims.sum() == len(claims)


def test_doubtful_claim_ids_are_named(read):
    claims = "class,no,amount\n1,a,5\n1,a,5\n2,,7\n2,,8\n3,b,9\n5,b,9\n1,c,4\n"
    data, said = read(POLICIES, claims, claim_id="no")
    assert data.amounts.tolist() == [10, 7, 8, 4]
    for words in ("same claim id and amount", "2 row(s) with no claim id", "in two classes"):
        assert words in said
    with pytest.raises(InputError, match="--claim-id-column"):
        read(POLICIES, claims, claim_id="number")
    with pytest.raises(InputError, match="--claims"):
        read("class,claims\n1,1\n", claim_id="no")


@pytest.mark.parametrize("joined", [True, False])
@pytest.mark.parametrize("unit", [0.01, 1])
def test_copied_rows_are_told_from_flat_rates_and_from_chance(read, joined, unit):
    rng = np.random.default_rng(0)
    policies = "id,class\n" + "".join(f"{x},{1 + x % 5}\n" for x in range(3000))
    ids = rng.integers(3000, size=3000)
    amounts = (rng.lognormal(7 + ids % 5 / 10, 1.2) // unit + 1) * unit
    amounts[rng.random(3000) < 0.3] = 1236
    rows = [f"{x},{1 + x % 5},{amount:.2f}\n" for x, amount in zip(ids, amounts, strict=True)]
    columns = {"id": "id"} if joined else {}
    assert not read(policies, "id,class,amount\n" + "".join(rows), **columns)[1]
    said = read(policies, "id,class,amount\n" + "".join(rows + rows[:300]), **columns)[1]
    assert "c.csv" in said and "repeat" in said and "--claim-id-column" in said
    assert "repeat" in read(policies, "id,class,amount\n" + "".join(rows[:600] * 6), **columns)[1]


def test_a_deductible_may_stand_in_either_table(read):
    policies = "id,class,excess\na,1,50\nb,2,300\nc,2,\nd,3,100\n"
    claims = "id,class,amount\na,1,60\nb,2,400\nc,2,10\n"
    data, said = read(policies, claims, id="id", deductible="excess", net=True)
    assert data.amount_deductible.tolist() == [50, 300, 0] and "missing or negative ded" in said
    assert data.amounts.tolist() == [110, 700, 10] and data.extra_deductible == 150
    with pytest.raises(InputError, match=r"deductible of each claim.*--id-column"):
        read(policies, claims, deductible="excess")
    by_class = read("class,excess\n1,50\n2,5\n", claims, deductible="excess")[0]
    assert by_class.amount_deductible.tolist() == [50, 5, 5]
    own = read("class\n1\n", "class,amount,excess\n1,90,20\n1,70,40\n", deductible="excess")[0]
    assert own.amount_deductible.tolist() == [20, 40] and own.extra_deductible == 30
    both = "id,amount,excess\na,60,0\nb,400,\nc,10,5\n"
    data, said = read(policies, both, id="id", deductible="excess")
    assert data.amount_deductible.tolist() == [50, 300, 5] and "1 row(s) with another ded" in said
    assert "--net adds no deductible" in read(policies, claims, net=True)[1]
    with pytest.raises(InputError, match="--deductible-column"):
        read(policies, claims, deductible="franchise")


@pytest.mark.parametrize(("row", "place"), [("2,\n", "row 5"), ("2,0\n", "row 5"), ("", "no row")])
def test_a_missing_exposure_is_blamed_on_its_own_file(read, row, place):
    exposure = f"class,exposure\n1,10\n3,5\n4,5\n{row}"
    data, said = read(exposure, "class,amount\n1,5\n1,6\n2,7\n")
    assert "p.csv: there is no usable exposure for class 2" in said and place in said
    assert "c.csv" not in said and data.unusable[-1].row == 4
    with pytest.raises(InputError, match=rf"^[^:]*p\.csv: .*class 2 \(.*{place}\), and 2 of the 3"):
        read(exposure, "class,amount\n1,5\n2,6\n2,7\n")
