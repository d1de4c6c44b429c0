"""An insurer's policy data: exposure and reported claims by class."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bm_env.arrays import Flags, Floats, Ints, first
from bm_env.errors import InputError, located, note, refuse_unknown, shown, warn
from bm_env.files.claims.totals import names_a_total, warn_of_totals
from bm_env.files.tables.numbers import Cell
from bm_env.files.tables.sources import open_sources
from bm_env.files.tables.table import (
    Header,
    Table,
    find_column,
    find_header,
    no_header,
    plain_name,
    read_columns,
)
from bm_env.terms.scale import Labels, Scale, label_of

# A file, or columns by name, as in a dictionary or a data frame.
Data = str | os.PathLike[str] | Mapping[str, ArrayLike]

# Each column, with the names that the public data sets of motor insurance give it.
COLUMNS = {
    "class": ("bm", "bonusmalus"),
    "exposure": ("expo",),
    "claims": ("nclaims", "claimnb", "numclaims"),
    "amount": ("claimamount",),
}


@dataclass(frozen=True, eq=False)
class PolicyData:
    """By group: a class, or all the classes into which memory splits a level."""

    labels: list[str]
    classes: Flags  # (groups, classes of the scale)
    exposure: Floats  # years
    claims: Floats
    amounts: Floats  # of the claims whose own amount is known
    amount_group: Ints
    only_claims: bool = False  # whether each of those was the only claim of its year
    further_claims: int = 0  # known not to be the first of their year


@dataclass(frozen=True)
class Reading:
    """`columns` names those of `COLUMNS` that the data call something else."""

    columns: Mapping[str, str]
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None


def read_policies(
    scale: Scale, policies: Data, claims: Data | None, reading: Reading
) -> PolicyData:
    """A row for each policy-year; or, with a list of `claims`, exposure by class."""
    refuse_unknown(reading.columns, COLUMNS, "Policy data have no column")
    groups = _Groups(scale)
    with located(_name(policies, "policies")):
        wanted = list(COLUMNS) if claims is None else ["class", "exposure"]
        table = _table(policies, wanted, reading, groups)
        group = groups.of(table)
        exposure, *rest = table.numbers(wanted[1:], reading.decimal)
        _refuse(table, "exposure", ~(exposure >= 0), "Give the years insured, 0 or more.")
        if claims is None:
            counts, amounts = _checked_years(table, exposure, *rest)
            known = (counts == 1) & (amounts > 0)
            data = groups.data((group, exposure), (group, counts), (group[known], amounts[known]))
            return replace(data, only_claims=True, further_claims=int((counts - 1).clip(0).sum()))
    with located(_name(claims, "claims")):
        table = _table(claims, ["class", "amount"], reading, groups)
        claim_group, (amounts,) = groups.of(table), table.numbers(["amount"], reading.decimal)
        insured = np.isin(claim_group, group[exposure > 0])
        _refuse(table, "class", ~insured, "That class has no exposure. Add it to the policies.")
        _warn_of_no_amount(~(amounts > 0))
        known, counts = amounts > 0, np.ones(len(amounts))
        sized = claim_group[known], amounts[known]
        return groups.data((group, exposure), (claim_group, counts), sized)


def _name(data: Data, fallback: str) -> object:
    return data if isinstance(data, str | os.PathLike) else fallback


def _checked_years(
    table: Table, exposure: Floats, counts: Floats, amounts: Floats
) -> tuple[Floats, Floats]:
    _refuse(table, "claims", ~(counts >= 0) | (counts % 1 != 0), "Give a whole number, 0 or more.")
    _refuse(table, "amount", (counts == 0) & (amounts > 0), "That row has no claim. Mend one.")
    _refuse(table, "exposure", (counts > 0) & (exposure == 0), "That row has a claim. Mend one.")
    if np.median(exposure) > 1.1:
        raise InputError(
            f"half of the exposures are {np.median(exposure):g} or more. Give years, and a row for "
            "each policy-year; or, for exposure by class, a list of claims with --claims."
        )
    if long := int((exposure > 1.01).sum()):
        warn(f"{long:,} rows have an exposure of over a year. Each is taken to stay in its class.")
    _warn_of_no_amount((counts > 0) & ~(amounts > 0))
    return counts, amounts


def _warn_of_no_amount(missing: Flags) -> None:
    if missing.any():
        warn(
            f"{missing.sum():,} rows with a claim have no positive amount. They count as claims "
            "of unknown size."
        )


def _refuse(table: Table, column: str, wrong: Flags, mend: str) -> None:
    if (at := first(wrong)) is not None:
        cell = shown(table.columns[column][at])
        raise InputError(f"row {table.rows[at]}: {column} is {cell}. {mend}")


def _table(data: Data, wanted: Sequence[str], reading: Reading, groups: "_Groups") -> Table:
    def find(names: list[str], column: str) -> int | None:
        given = reading.columns.get(column)
        spellings = (column, *COLUMNS[column]) if given is None else (plain_name(given),)
        return next((at for x in spellings if (at := find_column(names, x)) is not None), None)

    def pick(names: list[str]) -> dict[str, int] | None:
        found = {column: at for column in wanted if (at := find(names, column)) is not None}
        return found if len(found) == len(wanted) else None

    listed = ", ".join(shown(reading.columns.get(column, column)) for column in wanted)
    mend = f"the columns {listed}. Name yours with --class-column and its like (key: columns)"
    if isinstance(data, str | os.PathLike):
        sources = open_sources(
            Path(data), reading.sheet, reading.encoding, [*reading.columns.values()]
        )
        if (header := find_header(sources, pick)) is None:
            raise no_header(sources, mend)
        names, picked, table = header.names, header.picked, _without_totals(header, groups, data)
    else:
        keys = list(data.keys()) if hasattr(data, "keys") else []
        names = [plain_name(str(key)) for key in keys]
        if not (picked := pick(names) or {}):
            raise InputError(f"give a file or a mapping with {mend}.")
        table = _of_arrays({column: data[keys[at]] for column, at in picked.items()})
    if len(set(picked.values())) < len(picked):
        raise InputError("one column is named for two purposes. Give each its own.")
    for column, at in picked.items():
        if names[at] in COLUMNS[column] and column not in reading.columns:
            note(f"The column {shown(names[at])} is taken as {column}.")
    return table


def _without_totals(header: Header, groups: "_Groups", path: object) -> Table:
    """A total has no class, and says what it is."""
    totals, at = set(), header.picked["class"]
    is_class = cache(groups.has)

    def watch(index: int, cells: list[Cell]) -> None:
        if not is_class(cells[at] if at < len(cells) else "") and any(map(names_a_total, cells)):
            totals.add(index)

    table = read_columns(header, watch)
    if not totals or len(totals) == len(table.rows):
        return table
    warn_of_totals(path, totals, table.rows)
    kept = [index for index in range(len(table.rows)) if index not in totals]
    columns = {name: [cells[index] for index in kept] for name, cells in table.columns.items()}
    return Table(columns, table.comma_separated, [table.rows[index] for index in kept])


def _of_arrays(arrays: Mapping[str, ArrayLike]) -> Table:
    columns: dict[str, list[Cell]] = {}
    for name, given in arrays.items():
        values = np.atleast_1d(given)
        if values.dtype.kind in "biuf":
            columns[name] = values.astype(float).tolist()
        else:
            columns[name] = ["" if cell is None else str(cell) for cell in values]
    lengths = {len(cells) for cells in columns.values()}
    if len(lengths) > 1 or lengths == {0}:
        raise InputError(
            "the columns are empty or differ in length. Give each a cell for every row."
        )
    return Table(columns, True, list(range(1, lengths.pop() + 1)))


class _Groups:
    """Numbers the sets of classes that the data name, as they appear."""

    def __init__(self, scale: Scale) -> None:
        self._scale, self._labels = scale, Labels(scale.classes)
        self._numbers: dict[tuple[int, ...], int] = {}

    def has(self, cell: Cell) -> bool:
        try:
            self._labels.at_level(label_of(cell))
        except InputError:
            return False
        return True

    def of(self, table: Table) -> Ints:
        cells, numbers = table.columns["class"], {}
        for cell in dict.fromkeys(cells):
            try:
                classes = tuple(self._labels.at_level(label_of(cell)))
            except InputError as error:
                raise InputError(f"row {table.rows[cells.index(cell)]}: {error}") from None
            numbers[cell] = self._numbers.setdefault(classes, len(self._numbers))
        return np.array([numbers[cell] for cell in cells])

    def data(
        self,
        exposure: tuple[Ints, Floats],
        claims: tuple[Ints, Floats],
        amounts: tuple[Ints, Floats],
    ) -> PolicyData:
        """Each pair is the rows' groups and their values."""
        sets = list(self._numbers)
        years, counts = (np.bincount(*pair, len(sets)) for pair in (exposure, claims))
        order = sorted(np.flatnonzero(years > 0).tolist(), key=lambda group: sets[group])
        place = np.zeros(len(sets), dtype=int)
        place[order] = np.arange(len(order))
        classes, labels = np.zeros((len(order), len(self._scale)), dtype=bool), []
        for row, group in enumerate(order):
            classes[row, list(sets[group])] = True
            label = self._scale.classes[sets[group][0]]
            labels.append(label if len(sets[group]) == 1 else label.rpartition("/")[0])
        sized, sizes = amounts
        return PolicyData(labels, classes, years[order], counts[order], sizes, place[sized])
