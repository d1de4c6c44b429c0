"""What printed scales abbreviate: bands of years, words for 0, and remarks beside a number."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.errors import InputError, shown
from bm_env.files.scales.grid import Grid, GridColumn
from bm_env.files.scales.words import claim_counts
from bm_env.files.tables.numbers import Cell, is_number, readings, unit_of
from bm_env.terms.label_words import stem
from bm_env.terms.scale import label_of, loosely

_NUMBERED = re.compile(
    r"(\D*?)(\d{1,3})(?:\s*(?:[-\u2013\u2014]|[^\W\d]{1,3} )\s*(\d{1,3}))?(\s[^\d%]*)?"
)
_JOINED = re.compile(r"\D*\d{1,3}%?(?:\s*(?:[/,;&]|[^\W\d]{1,4} )\s*\d{1,3}%?)+\D*")
_REMARK = re.compile(
    r"([-+]?\d+(?:[.,]\d+)?\s*%)\s*(\S.*)|([^\W\d]\D*?)\s*((?:(?<=\s)[-+])?\d+(?:[.,]\d+)?\s*%)"
)


class Bands(NamedTuple):
    grid: Grid
    labels: list[str]  # of the bands
    years: dict[str, int]  # by the label of each class in their numbering: its number
    inside: set[str]  # the classes that came from a band


def written_out(grid: Grid) -> Bands:
    """The table as it would be printed in full."""
    grid = _with_counts(_with_zeros(grid))
    for column in grid.columns:
        if spans := _spans(column):
            return _expanded(grid, column, spans)
    return Bands(grid, [], {}, set())


def without_remark(cell: Cell) -> Cell:
    """The percentage in "15% surcharge" or "70%, second year"."""
    found = _REMARK.fullmatch(cell) if isinstance(cell, str) else None
    return (found[1] or found[4]) if found else cell


def _is_distinct(column: GridColumn) -> bool:
    return len(set(column.cells)) == len(column.cells)


def _with_zeros(grid: Grid) -> Grid:
    """A word for 0, such as "Nil", stands for that label in a table whose labels are numbers."""

    def is_word(cell: Cell) -> bool:
        return isinstance(cell, str) and cell.isalpha() and claim_counts(cell.lower()) == range(1)

    words = {cell for column in grid.columns for cell in column.cells if is_word(cell)}
    distinct = list(filter(_is_distinct, grid.columns if words else []))

    def references(labels: GridColumn) -> int:
        own = set(labels.cells) - words
        return sum(x in own for each in grid.columns if each is not labels for x in each.cells)

    # Where the word is itself a class, as in Nil, 1, 2, it is not the 0% of another column.
    holders = [
        references(each)
        for each in distinct
        if words.intersection(each.cells) and "%" not in map(unit_of, each.cells)
    ]
    for labels in distinct:
        if holders and "%" in map(unit_of, labels.cells) and references(labels) <= max(holders):
            continue
        numbers = [stem(x) if isinstance(x, str) else x for x in labels.cells if x not in words]
        zero = next((cell for cell in numbers if _value(cell) == 0), None)
        if len(numbers) < len(labels.cells):  # the word is a label, which matters only as a level
            zero = "0%" if all(unit_of(cell) == "%" for cell in numbers) else None
        if zero is not None and all(map(is_number, numbers)):
            known = {*labels.cells, *numbers, *words}
            columns = [
                replace(each, cells=[zero if cell in words else cell for cell in each.cells])
                if known.issuperset(each.cells)
                else each
                for each in grid.columns
            ]
            return replace(grid, columns=columns)
    return grid


def _with_counts(grid: Grid) -> Grid:
    """Give claim counts to headers that differ only in a rising number, whatever their words."""
    alike: dict[str, list[tuple[int, GridColumn]]] = {}
    for column in grid.columns:
        if found := re.fullmatch(r"(\D*)(\d{1,2})\+?(\D*)", "".join(column.headers[-1:])):
            alike.setdefault(f"{found[1]}#{found[3]}", []).append((int(found[2]), column))
    counted: dict[GridColumn, GridColumn] = {}
    for columns in alike.values():
        numbers = sorted(number for number, _ in columns)
        if len(numbers) > 1 and numbers == list(range(min(numbers[0], 1), numbers[-1] + 1)):
            counted |= {x: replace(x, counts=range(number, number + 1)) for number, x in columns}
    return replace(grid, columns=[counted.get(each, each) for each in grid.columns])


def _spans(column: GridColumn) -> dict[int, re.Match[str]]:
    """By row, the numbered labels, if some are bands and together they cover a range once."""
    found = {
        at: x for at, cell in enumerate(column.cells) if (x := _NUMBERED.fullmatch(label_of(cell)))
    }
    band = next((each for each in found.values() if each[3]), None)
    if band is None or not _is_distinct(column):
        return {}
    found = {at: each for at, each in found.items() if each[1] == band[1]}
    ends = sorted((int(each[2]), int(each[3] or each[2])) for each in found.values())
    tiled = all(low <= high for low, high in ends) and all(
        x[1] + 1 == y[0] for x, y in pairwise(ends)
    )
    return found if tiled and len(ends) > 1 else {}


def _expanded(grid: Grid, labels: GridColumn, spans: dict[int, re.Match[str]]) -> Bands:
    numbers = [int(each[2]) for each in spans.values()]
    sources: list[int] = []
    cells: list[Cell] = []
    first: dict[str, Cell] = {}  # by a band's label: its first year
    years: dict[str, int] = {}
    inside: set[str] = set()
    for row, cell in enumerate(labels.cells):
        span = spans.get(row)
        names = [cell]
        if span:
            own = range(int(span[2]), int(span[3] or span[2]) + 1)
            if span[3]:
                names = [f"{span[1]}{number}{span[4] or ''}" for number in own]
                first[loosely(label_of(cell))] = names[0]
                inside |= set(map(label_of, names))
            years |= dict(zip(map(label_of, names), own, strict=True))
        cells += names if numbers[0] < numbers[-1] else names[::-1]
        sources += [row] * len(names)

    def expand(column: GridColumn) -> GridColumn:
        own = [
            first.get(loosely(label_of(column.cells[row])), column.cells[row]) for row in sources
        ]
        return replace(column, cells=cells if column is labels else own)

    full = replace(
        grid, columns=list(map(expand, grid.columns)), rows=[grid.rows[x] for x in sources]
    )
    return Bands(full, [each[0] for each in spans.values() if each[3]], years, inside)


def through_bands(
    bands: Bands, labels: tuple[str, ...], levels: Floats, transition_rules: Ints
) -> Ints:
    """The transition rules, in which each claim-free year leads one class on through a band."""
    at = {bands.years[label]: index for index, label in enumerate(labels) if label in bands.years}
    if not at:
        return transition_rules
    step = 1 if levels[at[max(at)]] <= levels[at[min(at)]] else -1
    transition_rules = transition_rules.copy()
    for number, index in at.items():
        following = at.get(number + step)
        if labels[index] in bands.inside or (
            following is not None and labels[following] in bands.inside
        ):
            stays = labels[transition_rules[index, 0]] in bands.inside
            transition_rules[index, 0] = (
                following
                if following is not None
                else index
                if stays
                else transition_rules[index, 0]
            )
    return transition_rules


def reversals(values: Floats, reached: list[Ints]) -> int:
    """The number of transition rules that lead the other way than most of their column."""
    return sum(min((values[to] > values).sum(), (values[to] < values).sum()) for to in reached)


def signed(column: GridColumn, values: Floats, reached: list[Ints], are_discounts: bool) -> Floats:
    """The values, with those of marked cells negated if they lie on the other side of 0.

    Among plain discounts, a cell such as "+25%" or "25% surcharge" lies on the other side. The
    transition rules show this, since each of their columns leads one way along the scale.
    """
    marked = np.array([str(x).startswith("+") or without_remark(x) != x for x in column.cells])
    if values.min() < 0 or (marked | (values == 0)).all():
        return values
    flipped = np.where(marked, -values, values) + 0.0
    plus = any(str(cell).startswith("+") for cell in column.cells)
    fewer = reversals(values, reached) - reversals(flipped, reached)
    return flipped if fewer > 0 or (fewer == 0 and plus and are_discounts) else values


def refuse_open_rows(grid: Grid) -> None:
    """Refuse a row such as "30% and under", if the table refers to the classes that it hides."""
    for labels in filter(_is_distinct, grid.columns):
        for end in (0, -1):
            cell = labels.cells[end]
            numbers = labels.cells[1:] if end == 0 else labels.cells[:-1]
            stated = re.search(r"\d+(?:[.,]\d+)?", str(cell))
            if is_number(cell) or not (stated and numbers and all(map(is_number, numbers))):
                continue
            known = [_value(each) or 0 for each in numbers]
            edge = _value(stated[0]) or 0
            side = np.sign(edge - np.mean(known))
            unit = unit_of(numbers[0])
            others = [x for each in grid.columns if each is not labels for x in each.cells]
            targets = [_value(x) for x in others if unit_of(x) == unit]
            if any(x is not None and side * (x - edge) > 0 for x in targets):
                raise _several_classes(grid.rows[end], cell)


def refuse_joined_rows(grid: Grid) -> None:
    """Refuse a row such as "0/1" or "3 or 4", if the table refers to one of its numbers alone."""
    for labels in filter(_is_distinct, grid.columns):
        texts = list(map(label_of, labels.cells))
        numbers = [list(map(int, re.findall(r"\d{1,3}", text))) for text in texts]
        firsts = Counter(each[0] for each in numbers if each)
        others = (x for each in grid.columns if each is not labels for x in each.cells)
        targets = {_value(cell) for cell in others if label_of(cell) not in texts}
        for row, text, own in zip(grid.rows, texts, numbers, strict=True):
            # Labels such as 18/0 and 18/1 share their first number, and are one class each.
            is_joined = _JOINED.fullmatch(text) and not is_number(text) and firsts[own[0]] == 1
            if is_joined and own == sorted(set(own)) and targets.intersection(own):
                raise _several_classes(row, text)


def _several_classes(row: int, label: Cell) -> InputError:
    return InputError(
        f"row {row}, {shown(label)}, stands for several classes. Give a row for each class, with "
        "its own premium."
    )


def _value(cell: Cell) -> float | None:
    read = readings(cell) if isinstance(cell, str) else (cell, None)
    return next((each for each in read[:2] if each is not None), None) if read else None
