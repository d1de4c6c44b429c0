"""A column of claim amounts, as an empirical severity distribution."""

import os
import re
from pathlib import Path

import numpy as np

from bm_env.errors import InputError, located, shown, warn
from bm_env.files.claims.lists import CURRENCY, ordinary_rows, read_list, warn_of_units
from bm_env.files.claims.positions import by_position
from bm_env.files.tables.numbers import Cell, is_number
from bm_env.files.tables.sources import open_sources
from bm_env.files.tables.table import find_column, find_header, no_header, plain_name
from bm_env.losses.empirical import Empirical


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
        column: The column's name, or its number from 1. A file of one column needs neither.
        decimal: "." or ",". It settles numbers such as 1,250 where the file gives no clue.
        sheet: The sheet to read, in a workbook where several fit.
        encoding: A text file's encoding, such as "cp1250", if it cannot be detected.
    """
    column = None if column is None else str(column)
    name = column or "of amounts"

    def pick(names: list[str]) -> dict[str, int] | None:
        if column is not None:
            at = find_column(names, plain_name(column))
            return None if at is None else {name: at}
        filled = [at for at, each in enumerate(names) if each]
        alone = len(filled) == 1 and not re.search(r"[\t;,|]", names[filled[0]])
        return {name: filled[0]} if alone and not is_number(names[filled[0]]) else None

    def watch(index: int, cells: list[Cell]) -> None:
        if index == 0 and len(cells) - cells.count("") > 1:
            raise InputError("there are several columns. Name one with --column (key: column).")

    wanted = f"a column {shown(column)}" if column else "one column; name one with --column"
    with located(path):
        sources = open_sources(Path(path), sheet, encoding, [column or ""])
        header = by_position(sources, column, name, decimal, path) or find_header(sources, pick)
        if header is None:
            raise no_header(sources, wanted, plain_name(column or ""))
        table, totals = read_list(header, name, watch if column is None else None)
        amounts = table.numbers([name], decimal)[0]
        amounts = amounts[ordinary_rows(table, totals, amounts, path)]
        if not (amounts > 0).any():
            raise InputError(f"column {name} holds no positive amount. Check the column's name.")
        severity = Empirical(amounts[amounts > 0])

    counts = {
        "empty": np.isnan(amounts).sum(),
        "zero": (amounts == 0).sum(),
        "negative": (amounts < 0).sum(),
    }
    parts = [f"{count:,} {kind}" for kind, count in counts.items() if count]
    if parts:
        warn(f"{path}: left out {', '.join(parts)} of {len(amounts):,} amounts.")
    warn_of_units(path, header.names[header.picked[name]], set(table.columns.get(CURRENCY, ())))
    options = {"column": column, "decimal": decimal, "sheet": sheet, "encoding": encoding}
    severity.source = {"file": Path(path).resolve().as_posix()} | {
        k: v for k, v in options.items() if v
    }
    return severity
