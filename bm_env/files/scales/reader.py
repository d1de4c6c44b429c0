"""Reads a scale as insurers print it: a row for each class, with its level and transition rules."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats, first
from bm_env.errors import InputError, choice, located, note, number, shown, silenced, warn
from bm_env.files.scales.columns import Hints, NoScale, ScaleColumns, find_parts
from bm_env.files.scales.grid import Grid, read_grid, usual_width
from bm_env.files.scales.levels import (
    OVERRULE,
    UNITS,
    LevelReading,
    LevelUnit,
    Printed,
    read_levels,
)
from bm_env.files.scales.moves import (
    in_order_of_claims,
    reached_classes,
    refuse_duplicate_rules,
    rise_with_claims,
    warn_of_likely_typos,
)
from bm_env.files.scales.remarks import Remarks
from bm_env.files.scales.shorthand import (
    Bands,
    refuse_joined_rows,
    refuse_open_rows,
    signed,
    through_bands,
    without_remark,
    written_out,
)
from bm_env.files.scales.words import is_not_yearly, meanings
from bm_env.files.tables.numbers import is_number, unit_of
from bm_env.files.tables.sources import Source, open_sources, several_sheets
from bm_env.files.tables.table import InputTable
from bm_env.native import native_list
from bm_env.terms.label_words import is_zero_word
from bm_env.terms.scale import Labels, Scale, check_table_size, default_entry, label_of

_MAX_TRANSPOSED_ROWS = 40  # the classes, the levels, and one for each claim count


def read_scale(
    path: str | os.PathLike[str],
    *,
    levels: LevelUnit | None = None,
    level_column: str | int | None = None,
    move_columns: str | Sequence[str | int] | None = None,
    base_premium: float = 100,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Scale:
    """Read a bonus-malus scale from a text table or a workbook. Classes keep the row order.

    Args:
        levels: The unit of the levels: "percent", "coefficient", "discount", "surcharge" or
            "money". By default it is inferred from their signs, header and values.
        level_column, move_columns: The column of levels, and those of the transition rules in the
            order of claims, if the reader cannot tell. Each is a name, or a number from 1.
        base_premium: The premium at level 100. Give it here, since it affects how levels are read.
        path: The file.
        decimal, sheet, encoding: As in `read_losses`.
    """
    unit = None if levels is None else choice("levels", levels, UNITS)
    base_premium = number("base_premium", base_premium, 0, limits.MONEY, above=True)
    names = move_columns.split(",") if isinstance(move_columns, str) else move_columns
    level = None if level_column is None else str(level_column)
    hints = Hints(
        unit, level, [str(name).strip() for name in native_list(names) if name is not None]
    )
    with located(path):
        sources = open_sources(Path(path), sheet, encoding)
        try:
            return _read(sources, hints, base_premium, decimal, path)
        except InputError:
            _refuse_transposed(sources)
            raise


def _read(
    sources: list[Source], hints: Hints, base_premium: float, decimal: str | None, path: object
) -> Scale:
    unit = hints.unit
    bands, parts = _find_table(sources, hints, path)
    grid = bands.grid
    # Rules that lead into a joined row are not labels, so their column may have been left out.
    refuse_joined_rows(replace(grid, columns=[parts.classes, *parts.unused]))
    refuse_duplicate_rules(parts.rule_columns)
    for column in (parts.classes, parts.levels, *parts.rule_columns):
        if "" in column.cells:
            row = grid.rows[column.cells.index("")]
            raise InputError(f"row {row} has nothing in column {column}. Fill or remove the row.")
    check_table_size(len(grid.rows) * len(parts.rule_columns))
    labels = tuple(map(label_of, parts.classes.cells))
    with _blaming_grouped_rows(grid):
        reached = reached_classes(parts, Labels(labels), grid.rows)
    plain, deductibles = _amounts(grid, parts, decimal)
    remarks = Remarks(parts.levels, plain)
    values = plain
    remarks.refuse_unknown(unit)
    if (reading := remarks.reading(unit)) is None:
        are_discounts = unit == "discount" or "discount" in meanings(parts.levels.name)
        values = signed(parts.levels, plain, list(reached.values()), are_discounts)
        rise = rise_with_claims(reached, values)
        printed = Printed(parts.levels, values, rise, parts.levels is parts.classes)
        reading = read_levels(printed, unit, base_premium)
    if (index := first(reading.levels < 0)) is not None:
        raise InputError(
            f"row {grid.rows[index]}: premium is {shown(parts.levels.cells[index])}, which as "
            f"{reading.how} is below 0. Fix it, or set {OVERRULE}."
        )
    remarks.check(reading.levels, list(reached.values()), unit, path)
    transition_rules = in_order_of_claims(reached, reading.levels, path)
    transition_rules = through_bands(bands, labels, reading.levels, transition_rules)
    entry = default_entry(reading.levels, transition_rules)
    scale = Scale(labels, reading.levels, transition_rules, entry, base_premium, deductibles)
    _note_reading(path, parts, reading)
    if bands.labels:
        note(
            f"{path}: each band ({', '.join(bands.labels)}) became a class for each of its years. "
            "A rule that leads to a band leads to its lowest number."
        )
    for index in np.flatnonzero(values != plain).tolist():
        cell = shown(parts.levels.cells[index])
        found = reading.levels[index]
        side = "surcharge" if found > 100 else "discount"
        note(f"{path}: {cell} in class {shown(labels[index])} was read as a {side}, to {found:g}%.")
    warn_of_likely_typos(labels, scale.levels, transition_rules, path)
    return scale


def _refuse_transposed(sources: list[Source]) -> None:
    """Say that the table is transposed, if swapping its rows and columns makes it a scale."""
    for source in sources:
        rows = [row for _, row in source.filled(_MAX_TRANSPOSED_ROWS + 1)]
        rows = [row for row in rows if len(row) - row.count("") > 1]  # without titles
        if not 1 < len(rows) <= _MAX_TRANSPOSED_ROWS:
            continue
        columns = [list(cells) for cells in zip_longest(*rows, fillvalue="")]
        swapped = Source(partial(iter, columns), source.delimiter)
        try:
            with silenced():
                bands, parts = _find_table([swapped], Hints(None, None, ()), "")
            labels = Labels(tuple(map(label_of, parts.classes.cells)))
            reached_classes(parts, labels, bands.grid.rows)
        except InputError:
            continue
        raise InputError(
            "the table is transposed: it has a column for each class. Give a row for each class "
            "instead (in a spreadsheet: copy, then paste transposed)."
        ) from None


@contextmanager
def _blaming_grouped_rows(grid: Grid) -> Iterator[None]:
    """On an error, blame any row that stands for several classes, as the likelier cause."""
    try:
        yield
    except InputError:
        refuse_open_rows(grid)
        refuse_joined_rows(grid)
        raise


def _find_table(sources: list[Source], hints: Hints, path: object) -> tuple[Bands, ScaleColumns]:
    """The one sheet, or the first way to split the text, that holds a scale."""
    found = []
    faults = []
    for source in sources:
        if usual_width(source) < 2:
            continue
        try:
            bands = written_out(read_grid(source, path))
            with _blaming_grouped_rows(bands.grid):
                found.append((source, bands, find_parts(bands.grid, hints)))
        except InputError as error:
            faults.append((not isinstance(error, NoScale), min(usual_width(source), 4), error))
        if found and source.delimiter:
            break
    if len(found) > 1:
        raise several_sheets(source for source, _, _ in found)
    if found:
        return found[0][1:]
    if faults:
        raise max(faults, key=lambda fault: (fault[1], fault[0]))[2]
    state = "holds no table" if any(source.filled(1) for source in sources) else "is empty"
    raise InputError(f"the file {state}. It needs the columns class, premium, 0, 1, ...")


def _amounts(grid: Grid, parts: ScaleColumns, decimal: str | None) -> tuple[Floats, Floats]:
    """The levels as printed, and the deductibles, of which an empty one is 0."""
    level = parts.levels.name if parts.levels.name not in ("", "deductible") else "premium"
    columns = {level: ["0" if is_zero_word(x) else without_remark(x) for x in parts.levels.cells]}
    for row, printed in zip(grid.rows, columns[level], strict=True):
        if not is_number(printed):
            raise InputError(
                f"row {row} (column {level}): {shown(printed)} is not a number. Give a number, "
                "written like the others in the column."
            )
    columns["deductible"] = parts.deductibles.cells if parts.deductibles else [""] * len(grid.rows)
    table = InputTable(columns, grid.comma_separated, grid.rows)
    values, deductibles = table.numbers(list(columns), decimal, percent=level)
    if (index := first(deductibles < 0)) is not None:
        cell = shown(columns["deductible"][index])
        raise InputError(f"row {grid.rows[index]}: deductible is {cell}. Give 0 or more.")
    # Beside 70%, a bare 0.8 is a cell that lost its format.
    marked = np.array([unit_of(cell) == "%" for cell in columns[level]]) & (values != 0)
    if marked.any():
        tiny = (values != 0) & (np.abs(values) < np.abs(values[marked]).min() / 10)
        if (index := first(~marked & tiny)) is not None:
            raise InputError(
                f"row {grid.rows[index]}: premium is {values[index]:g} among percentages. "
                "Write all premiums in one way."
            )
    return values, np.where(np.isnan(deductibles), 0, deductibles)


def _note_reading(path: object, parts: ScaleColumns, reading: LevelReading) -> None:
    message = f"{path}: the levels in column {parts.levels} were read as {reading.how}."
    if reading.proven:
        note(message)
    else:
        warn(f"{message} If they are not, set {OVERRULE}: {', '.join(UNITS)}.")
    if reading.unit == "money" and is_not_yearly(parts.levels.name):
        warn(
            f"{path}: column {parts.levels} was read as premiums for a whole year. Give yearly "
            "premiums."
        )
    if parts.are_steps:
        warn(
            f"{path}: the transition rules have signs that the class labels lack, so they were "
            "read as numbers of classes to move up or down."
        )
    for column in parts.unused:
        warn(f"{path}: the column {column} is not used.")
