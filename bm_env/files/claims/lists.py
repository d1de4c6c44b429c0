"""What all lists of claims or policies share: total rows, currencies and units."""

import re
from dataclasses import replace

import numpy as np

from bm_env.arrays import Flags, Floats
from bm_env.errors import warn
from bm_env.files.claims.totals import Totals
from bm_env.files.tables.numbers import Cell
from bm_env.files.tables.table import Header, InputTable, RowWatcher, plain_name, read_columns

CURRENCY = "(currency)"  # a key of `InputTable.columns` that no header has
_CURRENCY_NAMES = "currency ccy devise währung waehrung valuta moneda moeda валюта"
_SCALED = re.compile(r"\b1?000s?\b|thousand|million|tausend|\b(k|m|t|mio\.?) ?(€|eur|usd|gbp|chf)")


def read_list(
    header: Header, summed: str, watch: RowWatcher | None = None
) -> tuple[InputTable, Totals]:
    """The picked columns, with any column of currencies. Pass both results to `ordinary_rows`."""
    totals = Totals()
    at = next((at for at, name in enumerate(header.names) if name in _CURRENCY_NAMES.split()), None)
    if at is not None:
        header = replace(header, picked=header.picked | {CURRENCY: at})

    def both(index: int, cells: list[Cell]) -> None:
        totals.see(index, cells)
        if watch:
            watch(index, cells)

    table = read_columns(header, both if watch else totals.see)
    totals.clear_labels(table.columns[summed])
    return table, totals


def ordinary_rows(table: InputTable, totals: Totals, summed: Floats, path: object) -> Flags:
    """A mask of the rows that are not totals of the `summed` values."""
    found = sorted(totals.find(summed, table.rows, path))
    if found:
        listed = ", ".join(str(table.rows[index]) for index in found[:10])
        warn(f"{path}: left out {len(found):,} total or summary row(s): row {listed}.")
    kept = np.ones(len(summed), dtype=bool)
    kept[found] = False
    return kept


def warn_of_units(path: object, header: str, currencies: set[Cell]) -> None:
    """Warn of mixed currencies, and of a money column's `header` that mentions thousands."""
    if len(codes := sorted({plain_name(each).upper() for each in currencies} - {""})) > 1:
        warn(
            f"{path}: the rows are in the currencies {', '.join(codes[:5])}, and their amounts "
            "were pooled as they are. Unless they are converted, keep one currency."
        )
    if _SCALED.search(header):
        warn(
            f"{path}: the header speaks of thousands or millions, but amounts are read as they are."
        )
