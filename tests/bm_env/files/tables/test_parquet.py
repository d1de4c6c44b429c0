import numpy as np
import pytest

import bm_env
from bm_env import InputError, InputWarning

pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")


def saved(tmp_path, **columns):
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    return tmp_path / "t.parquet"


def test_unwanted_columns_are_not_read(tmp_path):
    garbled = pa.array([b"\xff", b"\xfe"]).view(pa.string())
    forever = pa.array([2**31 - 1] * 2, pa.date32())
    path = saved(tmp_path, until=forever, remark=garbled, paid=[10.0, 30.0])
    assert bm_env.read_losses(path, "paid").expectation() == 20


def test_totals_and_currencies_are_still_noticed(tmp_path):
    path = saved(tmp_path, id=["a", "b", "Total"], paid=[10, 30, 40], ccy=["EUR", "CHF", ""])
    with pytest.warns(InputWarning) as told:
        assert bm_env.read_losses(path, "paid").expectation() == 20
    assert "CHF, EUR" in str(told[-1].message)


def test_the_row_limit_comes_from_the_footer(tmp_path, monkeypatch):
    path = saved(tmp_path, paid=np.ones(11))
    monkeypatch.setattr("bm_env.limits.ROWS", 10)
    monkeypatch.setattr(pq.ParquetFile, "iter_batches", None)
    with pytest.raises(InputError, match="limit of 10 rows"):
        bm_env.read_losses(path)


def test_float32_labels_are_as_they_were_typed(tmp_path):
    columns = {"class": [0.7, 0.85, 1.1], "0": [0.7, 0.7, 0.85], "1": [1.1] * 3}
    columns = {name: np.float32(values) for name, values in columns.items()}
    scale = bm_env.read_scale(saved(tmp_path, premium=[70, 85, 110], **columns))
    assert scale.classes == ("0.7", "0.85", "1.1")
