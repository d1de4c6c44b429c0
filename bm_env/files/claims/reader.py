"""A column of claim amounts, as an empirical loss law."""

import os
import re
from pathlib import Path

import numpy as np

from bm_env.errors import InputError, located, shown, warn
from bm_env.files.claims.positions import by_position
from bm_env.files.claims.totals import Totals, warn_of_totals
from bm_env.files.tables.numbers import Cell, is_number
from bm_env.files.tables.sources import open_sources
from bm_env.files.tables.table import find_column, find_header, no_header, plain_name, read_columns
from bm_env.losses.empirical import Empirical

_CURRENCY_NAMES = (
    "currency",
    "ccy",
    "devise",
    "währung",
    "waehrung",
    "valuta",
    "moneda",
    "moeda",
    "валюта",
)
_SCALED = re.compile(r"\b1?000s?\b|thousand|million|tausend|\b(k|m|t|mio\.?) ?(€|eur|usd|gbp|chf)")


def read_losses(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Empirical:
    """The positive amounts in a column. What is left out is counted in an `InputWarning`.

    Args:
        path: A text table, a workbook or a Parquet file.
        column: Its name, or its number from 1. It may be left out if there is only one.
        decimal: "." or ",". It settles numbers such as 1,250 where the file gives no clue.
        sheet: Of a workbook in which several fit.
        encoding: Of a text file, such as "cp1250", where it cannot be told.
    """
    column = None if column is None else str(column)
    name = column or "of amounts"

    currencies: set[Cell] = set()

    def pick(names: list[str]) -> dict[str, int] | None:
        if column is not None:
            at = find_column(names, plain_name(column))
            return None if at is None else {name: at}
        filled = [at for at, each in enumerate(names) if each]
        alone = len(filled) == 1 and not re.search(r"[\t;,|]", names[filled[0]])
        return {name: filled[0]} if alone and not is_number(names[filled[0]]) else None

    def watch(index: int, cells: list[Cell]) -> None:
        if column is None and index == 0 and len(cells) - cells.count("") > 1:
            raise InputError("there are several columns. Name one with --column (key: column).")
        rows.see(index, cells)
        if currency_at is not None and currency_at < len(cells):
            currencies.add(cells[currency_at])

    wanted = f"a column {shown(column)}" if column else "one column; name one with --column"
    with located(path):
        sources, rows = open_sources(Path(path), sheet, encoding, [column or ""]), Totals()
        header = by_position(sources, column, name, decimal, path) or find_header(sources, pick)
        if header is None:
            raise no_header(sources, wanted, plain_name(column or ""))
        currency_at = next((at for at, x in enumerate(header.names) if x in _CURRENCY_NAMES), None)
        table = read_columns(header, watch, [] if currency_at is None else [currency_at])
        totals = rows.clear_ends(table.columns[name])
        amounts = table.numbers([name], decimal)[0]
        totals |= rows.find(amounts, table.rows, path)
        amounts = np.delete(amounts, list(totals))
        if not (amounts > 0).any():
            raise InputError(f"column {name} holds no positive amount. Check the column's name.")
        law = Empirical(amounts[amounts > 0])

    counts = {
        "empty": np.isnan(amounts).sum(),
        "zero": (amounts == 0).sum(),
        "negative": (amounts < 0).sum(),
    }
    parts = [f"{count:,} {kind}" for kind, count in counts.items() if count]
    if parts:
        warn(f"{path}: left out {', '.join(parts)} of {len(amounts):,} amounts.")
    if totals:
        warn_of_totals(path, totals, table.rows)
    if len(codes := sorted({plain_name(each).upper() for each in currencies} - {""})) > 1:
        warn(
            f"{path}: the rows are in the currencies {', '.join(codes[:5])}, and their amounts "
            "were pooled as they are. Unless they are converted, keep one currency."
        )
    if _SCALED.search(header.names[header.picked[name]]):
        warn(
            f"{path}: the header speaks of thousands or millions, but amounts are read as they are."
        )
    options = {"column": column, "decimal": decimal, "sheet": sheet, "encoding": encoding}
    law.source = {"file": Path(path).resolve().as_posix()} | {k: v for k, v in options.items() if v}
    return law
