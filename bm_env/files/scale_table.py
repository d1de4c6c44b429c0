"""A scale from a table with the columns class, premium, 0, 1, ... and perhaps deductible."""

import os
import re
from pathlib import Path

import numpy as np

from bm_env.errors import InputError, located, shown, warn
from bm_env.files.numbers import unit_of
from bm_env.files.table import Table, find_column, read_table, without_unit
from bm_env.scale import Scale, label_of

_COUNT = re.compile(
    r"(?:after |>= ?|≥ ?)?([0-9]{1,4})(?:[.,]0+)?(?: claims?)? ?(\+|or more)?(?: claims?)?"
)


def _pick(names: list[str]) -> dict[str, int] | None:
    found = {key: find_column(names, key) for key in ("class", "premium", "deductible")}
    if found["class"] is None or found["premium"] is None:
        return None
    picked = {key: at for key, at in found.items() if at is not None}
    for at, name in enumerate(names):
        if name and at not in picked.values():
            picked[name] = at
    return picked


def read_scale(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Scale:
    """A scale from a CSV, TSV or xlsx table. Its classes keep the order of the rows."""
    with located(path):
        wanted = "the columns class, premium, 0, 1, ..."
        table = read_table(Path(path), _pick, wanted, sheet=sheet, encoding=encoding)
        counts = _count_columns(path, table)
        for name in ("class", "premium", *counts):
            if "" in table.columns[name]:
                row = table.rows[table.columns[name].index("")]
                raise InputError(f"row {row} has nothing in column {name}. Fill or remove the row.")
        money = [name for name in ("premium", "deductible") if name in table.columns]
        levels, *deductibles = table.numbers(money, decimal, percent="premium")
        for name, values in zip(money, (levels, *deductibles), strict=True):
            for index in np.flatnonzero((values < 0) | (np.isnan(values) & (name == "premium"))):
                cell = shown(table.columns[name][index])
                raise InputError(f"row {table.rows[index]}: {name} is {cell}. Give 0 or more.")
        _check_percent(table, levels)
        return Scale.from_table(
            levels,
            list(zip(*(table.columns[name] for name in counts), strict=True)),
            classes=[label_of(cell) for cell in table.columns["class"]],
            deductibles=np.nan_to_num(deductibles[0]) if deductibles else 0,
        )


def _count_columns(path: object, table: Table) -> list[str]:
    """The columns of moves, by number of claims."""
    counts = {}
    for name in table.columns.keys() - {"class", "premium", "deductible"}:
        if count := _COUNT.fullmatch(name):
            counts[name] = int(count[1])
        elif re.match("deduc|dedu.t|excess|franchise", name):
            raise InputError(f"there is a column {shown(name)}. Name it deductible.")
        elif re.match(r"\W*[0-9]", name):
            raise InputError(f"column {shown(name)} is no claim count. Name it like 0, 1 or 2+.")
        else:
            warn(f"{path}: the column {shown(without_unit(name))} is not used.")
    names = sorted(counts, key=counts.__getitem__)
    open_ended = any("+" in name or "more" in name for name in names[:-1])
    if len(names) < 2 or sorted(counts.values()) != list(range(len(names))) or open_ended:
        raise InputError(
            f"the columns of moves are {names or 'missing'}. Give one for each claim count from "
            "0 on, such as 0, 1, 2+."
        )
    return names


def _check_percent(table: Table, levels: np.ndarray) -> None:
    """Beside 70%, a bare 0.8 is a cell that lost its format."""
    marked = np.array([unit_of(cell) == "%" for cell in table.columns["premium"]])
    for index in np.flatnonzero(~marked & (levels < levels[marked].min(initial=np.inf) / 10)):
        if marked.any():
            raise InputError(
                f"row {table.rows[index]}: premium is {levels[index]:g} among percentages. "
                "Write all premiums in one way."
            )
