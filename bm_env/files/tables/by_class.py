"""One value for each class, from a dictionary, a pandas series or a table of two columns."""

import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bm_env.arrays import Flags, Floats
from bm_env.errors import InputError, located, number, shown
from bm_env.files.tables.frames import as_frame
from bm_env.files.tables.numbers import Cell, is_number, parse_numbers
from bm_env.files.tables.sources import Source, open_sources
from bm_env.files.tables.table import plain_name
from bm_env.native import native
from bm_env.terms.scale import Labels, Scale, label_of


def labelled(given: Any) -> dict[str, Any] | None:
    """Single values by label, or None if `given` is something else, such as columns by name."""
    is_series = hasattr(given, "iloc") and given.ndim == 1
    if not (is_series or isinstance(given, Mapping)):
        return None
    pairs = list(given.items())
    if any(np.ndim(value) for _, value in pairs):
        return None
    return _once_each([(label, native(value)) for label, value in pairs])


def _once_each(pairs: list[tuple[Any, Any]]) -> dict[str, Any]:
    found = {}
    for label, value in pairs:
        if label_of(label) in found:
            raise InputError(f"class {shown(label_of(label))} occurs twice. Give it once.")
        found[label_of(label)] = value
    return found


def numbers_by_classes(
    scale: Scale, values: Mapping[str, object], high: float
) -> tuple[Flags, Floats]:
    """The classes of each label, as (labels, classes), and each label's number from 0 to `high`.

    A label such as 18 stands for all the classes into which memory splits it.
    """
    labels = Labels(scale.classes)
    classes = np.zeros((len(values), len(scale)), dtype=bool)
    for row, label in enumerate(values):
        classes[row, labels.at_level(label)] = True
    numbers = [number(f"the value for class {x}", value, 0, high) for x, value in values.items()]
    return classes, np.array(numbers)


def read_by_class(
    table: object,
    scale: Scale,
    column: str,
    numeric: bool,
    decimal: str | None,
    encoding: str | None,
) -> dict[str, Any]:
    """The values of a file or data frame, by class.

    With more than two columns, it needs "class" and `column`.
    """
    with located(table if isinstance(table, str | os.PathLike) else "the table"):
        if isinstance(table, str | os.PathLike):
            source = _with_columns(open_sources(Path(table), None, encoding))
        else:
            source = _with_columns([Source(as_frame(table).rows, ",")])
        rows = list(itertools.dropwhile(lambda each: _is_title(each[1]), source.filled()))
        names = [plain_name(cell) for cell in rows[0][1]]
        at = [index for index, name in enumerate(names) if name]
        if "class" in names and column in names:
            at = [names.index("class"), names.index(column)]
        elif len(at) != 2:
            raise InputError(f"it needs two columns, or the columns 'class' and {shown(column)}.")
        elif names[at[0]].split()[0] in ("new", "to"):
            at.reverse()
        first = rows[0][1]
        has_header = not (_is_class(scale, first[at[0]]) or (numeric and is_number(first[at[1]])))
        rows = rows[has_header:]
        labels, cells = ([_cell(row, index) for _, row in rows] for index in at)
        for (index, _), label, cell in zip(rows, labels, cells, strict=True):
            if "" in (label, cell):
                raise InputError(f"row {index + 1} has an empty cell. Fill it in.")
        if not numeric:
            return _once_each(list(zip(labels, cells, strict=True)))
        numbers = parse_numbers(
            cells,
            lambda index: f"row {rows[index][0] + 1}",
            decimal=decimal,
            comma_separated=source.delimiter == ",",
            percent=lambda index: True,
        )
        in_per_cent = has_header and re.search(r"%|per ?cent", str(first[at[1]]), re.IGNORECASE)
        numbers /= [100 if in_per_cent or "%" in str(cell) else 1 for cell in cells]
        return _once_each(list(zip(labels, numbers.tolist(), strict=True)))


def _with_columns(sources: list[Source]) -> Source:
    fitting = [each for each in sources if not all(_is_title(x) for _, x in each.filled(10))]
    if not fitting:
        raise InputError("it needs two columns: the class, and its value.")
    if fitting[0].sheet and len(fitting) > 1:
        raise InputError("several sheets hold a table. Give this one in a file of its own.")
    # A comma may be a decimal mark, so another delimiter wins if it splits the rows too.
    return min(fitting, key=lambda each: (not each.splits_rows(), each.delimiter == ","))


def _is_title(row: list[Cell]) -> bool:
    return sum(str(cell).strip() != "" for cell in row) < 2


def _cell(row: list[Cell], index: int) -> Cell:
    cell = row[index] if index < len(row) else ""
    return cell.strip() if isinstance(cell, str) else cell


def _is_class(scale: Scale, cell: Cell) -> bool:
    try:
        return bool(Labels(scale.classes).at_level(cell))
    except InputError:
        return False
