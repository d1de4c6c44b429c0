"""A column of claim amounts, as an empirical loss law."""

import os
import re
from pathlib import Path

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError, located, shown, warn
from bm_env.files.numbers import Cell
from bm_env.files.table import Table, find_column, is_number, plain_name, read_table
from bm_env.losses import Empirical

_SUMS = "totals?|totaux|totale|totaal|totalt|sum|summe|somme|suma|soma|gesamt|gesamtsumme"
_SUMS += "|gesamtergebnis|zwischensumme|razem|celkem|итого|всего|合計|合计|總計|总计|المجموع"
_SUM = rf"(?:(?:grand|sub|sous)[ -]?)?(?:{_SUMS})"
_BARE = re.compile(
    rf"\W*(?:{_SUM}(?: g[eé]n[eé]ral| geral)?|average|mean|median|count|min|max|minimum|maximum"
    r"|moyenne|mittelwert)\W*",
    re.IGNORECASE,
)
_MENTION = re.compile(rf"{_BARE.pattern}$|\W*{_SUM}\b|.*\b{_SUM}\W*$", re.IGNORECASE)
_WRITE_OFF = re.compile(r"total[ -]?(loss|theft)|(perte|p[eé]rdida|perda|siniestro) total", re.I)


def read_losses(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Empirical:
    """The positive amounts in a column of a CSV, TSV or xlsx file.

    `column` may be left out if there is only one. `decimal` ("." or ",") settles numbers such as
    1,250 where the file gives no clue. What is left out is counted in an `InputWarning`.
    """
    name = column or "of amounts"
    labelled: dict[
        int, tuple[str, bool]
    ] = {}  # rows that mention a total; is that their first cell?
    last: list[list[Cell]] = [[], []]
    ordinary: set[str] = set()

    def pick(names: list[str]) -> dict[str, int] | None:
        if column is not None:
            at = find_column(names, plain_name(column))
            return None if at is None else {name: at}
        filled = [at for at, each in enumerate(names) if each]
        alone = len(filled) == 1 and not re.search(r"[\t;,|]", names[filled[0]])
        return {name: filled[0]} if alone and not is_number(names[filled[0]]) else None

    def watch(index: int, cells: list[Cell]) -> None:
        last[index % 2] = cells
        for cell in cells:
            if (
                type(cell) is str
                and cell not in ordinary
                and not cell[-1:].isdigit()
                or (type(cell) is str and cell[:1].isalpha() and " " in cell)
            ):
                if len(cell) < 80 and _MENTION.match(cell) and not _WRITE_OFF.search(cell):
                    labelled[index] = cell, cell == next(c for c in cells if c != "")
                    return
                if len(ordinary) < 10_000:
                    ordinary.add(cell)

    wanted = f"a column {shown(column)}" if column else "one column; name one with --column"
    with located(path):
        expected = [column] if column else []
        table = read_table(
            Path(path), pick, wanted, sheet=sheet, encoding=encoding, expected=expected, watch=watch
        )
        cells = table.columns[name]
        for index, (label, _) in labelled.items():
            if label == cells[index]:  # the label stands in the column of amounts itself
                cells[index] = ""
                if index + 2 == len(cells) and _BARE.fullmatch(label):
                    labelled = labelled | {index + 1: (label, True)}
        amounts = table.numbers([name], decimal)[0]
        totals = _totals(table, amounts, labelled)
        totals |= _unlabelled_total(path, table, amounts, totals, last)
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
        rows = ", ".join(str(table.rows[index]) for index in sorted(totals)[:10])
        warn(f"{path}: left out {len(totals):,} total or summary row(s): row {rows}.")
    options = {"column": column, "decimal": decimal, "sheet": sheet, "encoding": encoding}
    law.source = {"file": Path(path).resolve().as_posix()} | {k: v for k, v in options.items() if v}
    return law


def _near(total: float, parts: float, count: int) -> bool:
    """Equal, but for each part's rounding to cents."""
    return abs(total - parts) <= 0.01 * np.sqrt(count) + 1e-9 * abs(total)


def _totals(table: Table, amounts: Floats, labelled: dict[int, tuple[str, bool]]) -> set[int]:
    """Which rows that mention a total are totals. "Total" may also be a kind of cover or damage."""
    plain = np.nan_to_num(amounts)
    plain[list(labelled)] = 0
    running = np.cumsum(plain)
    totals: set[int] = set()
    ordinary = np.delete(np.arange(len(amounts)), list(labelled))
    previous = 0.0
    for index, (label, first) in labelled.items():
        sums = running[-1], running[index], running[index] - previous
        adds_up = any(_near(amounts[index], each, len(amounts)) for each in sums)
        at_an_end = not len(ordinary) or index < ordinary[0] or index > ordinary[-1]
        bare = _BARE.fullmatch(label) and len(labelled) == 1
        if adds_up or not amounts[index] > 0 or (first and at_an_end) or bare:
            totals.add(index)
            previous = running[index]
        elif first:
            raise InputError(
                f"row {table.rows[index]} starts with {shown(label)}, but its amount is not the "
                "sum of the rows above. If it is a total, remove it; if a claim, reword it."
            )
    return totals


def _unlabelled_total(
    path: object, table: Table, amounts: Floats, totals: set[int], last: list[list[Cell]]
) -> set[int]:
    """A last row that is the sum of the others, and has lost cells that they have."""
    end = len(amounts) - 1
    others = np.nansum(np.delete(amounts, [*totals, end]))
    if end < 2 or end in totals or not _near(amounts[end], others, end):
        return set()
    before, final = (sum(cell != "" for cell in last[index % 2]) for index in (end - 1, end))
    if final < before:
        return {end}
    warn(
        f"{path}: row {table.rows[end]} equals the sum of the rows above, and was read as a "
        "claim. If it is a total, remove it."
    )
    return set()
