"""Finds what each column of a scale is, from its cells.

The transition rules are columns of class labels, the classes are the column that they
refer to, and the levels are the remaining numbers. Headers only confirm this and break ties, so any
language works.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

from bm_env.errors import InputError, shown
from bm_env.files.scales.grid import Grid, GridColumn
from bm_env.files.scales.levels import LevelUnit
from bm_env.files.scales.shorthand import without_remark
from bm_env.files.scales.words import claim_counts, meanings
from bm_env.files.tables.numbers import Cell, is_blank, is_number, unit_of
from bm_env.files.tables.table import plain_name, without_unit
from bm_env.terms.label_words import is_zero_word, stem
from bm_env.terms.scale import label_of, loosely

_LEVEL_WORDS = {"percent", "coefficient", "discount", "surcharge", "money"}
MOVE_COLUMNS = "--move-columns (key: move_columns)"
_LEVEL_COLUMN = "--level-column (key: level_column)"
# The share of a column's cells that must fit its role. The rest are typos, with their own error.
_MIN_FIT = 0.6
_FORM = "Give a row for each class: its label, its premium, and the class after 0, 1, ... claims."


class NoScale(InputError):
    """Nothing in these rows looks like a scale."""


@dataclass(frozen=True)
class Hints:
    """What the user has said about the table."""

    unit: LevelUnit | None
    level_column: str | None
    move_columns: Sequence[str]


@dataclass(frozen=True)
class ScaleColumns:
    classes: GridColumn
    rule_columns: list[GridColumn]  # in the file's order
    are_steps: bool  # the transition rules give a number of classes to move, as in +2
    levels: GridColumn  # `classes` itself, if they are named by their levels
    deductibles: GridColumn | None
    unused: list[GridColumn]


def counts_of(column: GridColumn) -> range | None:
    """The claim counts in the lowest header row that names any."""
    if column.counts is not None:
        return column.counts or None
    return next(filter(None, map(claim_counts, reversed(column.headers))), None)


def find_parts(grid: Grid, hints: Hints) -> ScaleColumns:
    unit = hints.unit
    given = _numbers_or_names(grid, hints.move_columns)
    level = _named(grid, hints.level_column) if hints.level_column else None
    if len({level, *given}) <= len(given):
        raise InputError("one column is named twice. Name each once.")
    deductibles = _deductibles([each for each in grid.columns if each not in (level, *given)])
    columns = [column for column in grid.columns if column is not deductibles]
    keys = _keys(columns)
    _refuse_missing_rules(grid, given)
    classes = _class_column(columns, keys, given)
    others = [column for column in columns if column is not classes]
    candidates = given or [column for column in others if column is not level]
    rule_columns = _steps(classes, candidates)
    are_steps = bool(rule_columns)
    rule_columns = given or rule_columns or _rule_columns_for(classes, candidates, keys)
    numbers = [
        column
        for column in others
        if column not in rule_columns and _numeric_share(column) >= _MIN_FIT
    ]
    if not numbers and _named_by_levels(classes):
        numbers = [classes]
    if not rule_columns:
        raise NoScale(
            "the columns of transition rules are missing. Give the class that is reached after "
            "each claim count from 0 on, with the labels of the column of classes, or name the "
            f"columns with {MOVE_COLUMNS}."
        )
    if level is None:
        # A column that is mostly 0 may have passed for transition rules, if 0 is a class.
        labels = set(keys[classes])
        certain = [x for x in rule_columns if given or counts_of(x) or _fit(keys[x], labels) == 1]
        _refuse_split_levels([column for column in others if column not in certain])
    levels = level or _level_column(numbers, unit)
    unused = [column for column in others if column not in rule_columns and column is not levels]
    counts = [count for column in given for count in counts_of(column) or ()]
    if counts != sorted(set(counts)):  # the headers contradict the order that was given
        rule_columns = [replace(column, counts=range(0)) for column in rule_columns]
    return ScaleColumns(
        classes, rule_columns, are_steps, levels, deductibles, [] if given and level else unused
    )


def _keys(columns: list[GridColumn]) -> dict[GridColumn, list[str]]:
    """The cells as they are compared: without their remarks, unless these tell labels apart."""
    pairs = {
        column: [(loosely(x), loosely(stem(x))) for x in map(label_of, column.cells)]
        for column in columns
    }
    counts = [Counter(short for _, short in set(cells)) for cells in pairs.values()]
    shared = {short for each in counts for short, count in each.items() if count > 1}
    return {
        column: [full if short in shared else short for full, short in cells]
        for column, cells in pairs.items()
    }


def _refuse_missing_rules(grid: Grid, rule_columns: list[GridColumn]) -> None:
    """Refuse a mark such as N/A in the columns that the user named, unless it is a label."""
    labels = {
        loosely(label_of(cell))
        for each in grid.columns
        if rule_columns and each not in rule_columns and len(set(each.cells)) == len(each.cells)
        for cell in each.cells
    }
    for column in rule_columns:
        for row, cell in zip(grid.rows, map(label_of, column.cells), strict=True):
            if cell and is_blank(cell) and not is_zero_word(cell) and loosely(cell) not in labels:
                raise InputError(
                    f"row {row}, column {column}: {shown(cell)} is not a class. Write the class "
                    f"that is reached there, or choose other columns with {MOVE_COLUMNS}."
                )


def _named(grid: Grid, name: str) -> GridColumn:
    """The column with this header, or else with this number, counted from 1."""
    wanted = plain_name(name)
    found = [each for each in grid.columns if each.name == wanted]
    found = found or [x for x in grid.columns if wanted in (without_unit(x.name), *x.headers[-1:])]
    numbered = [each for each in grid.columns if wanted == str(each.place + 1)]
    if len(found or numbered) == 1:
        return (found or numbered)[0]
    listed = ", ".join(f"{each.place + 1} ({each})" for each in grid.columns[:20])
    problem = "several columns are named" if found else "there is no column"
    raise InputError(f"{problem} {shown(name)}. Give a name or number from: {listed}.")


def _numbers_or_names(grid: Grid, names: Sequence[str]) -> list[GridColumn]:
    """The columns that `names` refer to.

    Claim counts are headers too, so numbers are positions only if some of them are not headers.
    """
    headers = {each.name for each in grid.columns}
    if all(name.isdigit() for name in names) and not headers.issuperset(names):
        unnamed = replace(grid, columns=[replace(each, headers=()) for each in grid.columns])
        places = [_named(unnamed, name).place for name in names]
        return [each for place in places for each in grid.columns if each.place == place]
    return [_named(grid, name) for name in names]


def _numeric_share(column: GridColumn) -> float:
    """The share of the column's cells that are numbers."""
    numbers = sum(is_number(without_remark(cell)) for cell in column.cells)
    if numbers and (_names_levels(column) or "%" in map(unit_of, column.cells)):
        numbers += sum(map(is_zero_word, column.cells))
    return numbers / len(column.cells)


def _deductibles(columns: Sequence[GridColumn]) -> GridColumn | None:
    found = [each for each in columns if "deductible" in meanings(each.name)]
    found = [each for each in found if _numeric_share(each) or not any(each.cells)]
    found = [each for each in found if without_unit(each.name) == "deductible"] or found
    if len(found) > 1:
        raise InputError(f"the columns {found[0]} and {found[1]} both hold deductibles. Keep one.")
    for column in [] if found else columns:
        if re.match("deduc|dedu.t", column.name) and _numeric_share(column):
            raise InputError(f"there is a column {column}. Rename it to deductible.")
    return found[0] if found else None


def _names_levels(column: GridColumn) -> bool:
    return bool(meanings(column.name) & _LEVEL_WORDS)


def _fit(cells: list[str], labels: set[str]) -> float:
    return sum(cell in labels for cell in cells) / len(cells)


def _class_column(
    columns: list[GridColumn], keys: dict[GridColumn, list[str]], rule_columns: list[GridColumn]
) -> GridColumn:
    def evidence(column: GridColumn) -> tuple[bool, float, int]:
        labels = set(keys[column]) - {""}
        others = rule_columns or [each for each in columns if each is not column]
        fits = [_fit(keys[each], labels) for each in others if not _is_named_premium(each)]
        referred: float = len(_steps(column, others)) or math.fsum(
            fit for fit in fits if fit >= _MIN_FIT
        )
        named = (without_unit(column.name) == "class") + ("class" in meanings(column.name))
        # In the released format the header is decisive, even if a cell has a typo.
        stated = (
            named == 2
            and any(map(_is_named_premium, columns))
            and (referred > 0 or len(labels) < 3)
        )
        return (
            stated,
            round(referred, 6),
            named - _names_levels(column) - 2 * bool(counts_of(column)),
        )

    distinct = [
        each
        for each in columns
        if len(set(keys[each])) > _MIN_FIT * len(each.cells) or "class" in meanings(each.name)
    ]
    scores = {column: evidence(column) for column in distinct if column not in rule_columns}
    best = max(scores.values(), default=(False, 0, 0))
    if not (best[0] or best[1]):
        raise NoScale(f"found no column of classes that the other columns refer to. {_FORM}")
    tied = [column for column, score in scores.items() if score == best]
    tied = [each for each in tied if len(set(keys[each])) == len(each.cells)] or tied
    for other in tied[1:]:
        if keys[other] != keys[tied[0]]:
            raise InputError(
                f"the columns {tied[0]} and {other} could each hold the classes. Give the right "
                f"one the header 'class', or name the transition rules with {MOVE_COLUMNS}."
            )
    return tied[0]


def _is_named_premium(column: GridColumn) -> bool:
    return without_unit(column.name) == "premium"


def _rule_columns_for(
    classes: GridColumn, others: list[GridColumn], keys: dict[GridColumn, list[str]]
) -> list[GridColumn]:
    labels = set(keys[classes])
    counted = [each for each in others if counts_of(each)]
    rule_columns = []
    for column in others:
        fit = _fit(keys[column], labels)
        # Under a claim count, a cell that is not a label is a typo and must be reported.
        is_count = re.fullmatch(r"[0-9]{1,2}\+?( claims?)?", column.name) or (
            column in counted
            and not _names_levels(column)
            and (fit > 0.25 or not any(column.cells))
        )
        # A column with no repeated class and no claim count of its own is probably row numbers.
        own_count = (
            column in counted
            and [counts_of(each) for each in counted].count(counts_of(column)) == 1
        )
        if len(set(keys[column])) == len(labels) > 3 and not (own_count and fit == 1):
            continue
        if _is_named_premium(column) or (keys[column] == keys[classes] and column not in counted):
            continue
        # A column of discounts may be mostly 0, which is a label too.
        if fit < 1 and column not in counted and _has_percent(column) > _has_percent(classes):
            continue
        if is_count or fit >= _MIN_FIT:
            rule_columns.append(column)
    # Levels such as 1, 2, 3 may happen to be labels. Then only the header identifies them.
    named = [each for each in rule_columns if _names_levels(each) and each not in counted]
    return [each for each in rule_columns if each not in named] if len(named) == 1 else rule_columns


def _has_percent(column: GridColumn) -> bool:
    return any(unit_of(without_remark(cell)) == "%" for cell in column.cells)


def as_integer(cell: Cell) -> int | None:
    text = loosely(label_of(cell))
    return int(float(text)) if re.fullmatch(r"-?[0-9]{1,9}\.0", text) else None


def _steps(classes: GridColumn, others: list[GridColumn]) -> list[GridColumn]:
    """The columns of transition rules, if they hold steps along numbered classes, not labels."""
    numbers = [as_integer(cell) for cell in classes.cells]
    known = {number for number in numbers if number is not None}
    if len(known) < max(len(numbers), 2) or max(known) - min(known) >= len(known):
        return []
    labels = {label_of(cell) for cell in classes.cells}
    found = []
    signed = False
    for column in others:
        steps = [as_integer(cell) for cell in column.cells]
        if (
            None in steps
            or _names_levels(column)
            or any(abs(x or 0) > 2 * len(known) for x in steps)
        ):
            continue
        if min(x or 0 for x in steps) < 0 < max(x or 0 for x in steps):
            return []
        found.append(column)
        has_plus = any(label.startswith("+") for label in labels)
        for cell, step in zip(column.cells, steps, strict=True):
            text = label_of(cell)
            signed |= (text.startswith("+") and not has_plus) or (
                (step or 0) < 0 and step not in known
            )
    directions = {
        max((as_integer(cell) or 0 for cell in each.cells), key=abs) > 0 for each in found
    }
    all_signed = all(
        label_of(cell).startswith(("+", "-", "0")) for column in found for cell in column.cells
    )
    return found if signed and (len(directions) == 2 or all_signed) else []


def _named_by_levels(classes: GridColumn) -> bool:
    """Whether the labels are levels, as in a no-claims discount table of 0%, 20%, 40%."""
    whole = sorted(as_integer(cell) or 0 for cell in classes.cells)
    numbered = whole == list(range(whole[0], whole[0] + len(whole)))
    has_unit = _names_levels(classes) or bool(unit_of(without_remark(classes.cells[0])))
    return _numeric_share(classes) == 1 and has_unit and not numbered


def _refuse_split_levels(columns: list[GridColumn]) -> None:
    """Refuse discounts in one column and surcharges in another, unless a third has the levels."""
    filled = {column: _rows_with_amounts(column) for column in columns}
    sides = {column: meanings(column.name) & {"discount", "surcharge"} for column in columns}
    if any(len(filled[x]) == len(x.cells) and _names_levels(x) and not sides[x] for x in columns):
        return
    for one, other in combinations(columns, 2):
        have_numbers = all(any(map(is_number, x.cells)) for x in (one, other))
        are_named = have_numbers and sides[one] and sides[other] and not sides[one] & sides[other]
        are_partial = all(0 < len(filled[x]) < len(x.cells) - 1 for x in (one, other))
        take_turns = are_partial and not filled[one] & filled[other]
        if are_named or take_turns:
            raise InputError(
                f"the columns {one} and {other} each hold a part of the levels, as discounts and "
                "surcharges do. Put them in one column, written as -20% and +45%. If one of them "
                f"has all the levels, choose it with {_LEVEL_COLUMN}."
            )


def _rows_with_amounts(column: GridColumn) -> set[int]:
    """The rows that hold a number other than 0."""
    cells = enumerate(map(without_remark, column.cells))
    return {row for row, x in cells if is_number(x) and re.search("[1-9]", label_of(x))}


def _level_column(numbers: list[GridColumn], unit: LevelUnit | None) -> GridColumn:
    def evidence(column: GridColumn) -> tuple[bool, ...]:
        words = meanings(column.name)
        whole = [as_integer(cell) for cell in column.cells]
        in_percent = "%" in column.name or unit_of(column.cells[0]) == "%"
        if unit_of(column.cells[0]) not in ("", "%"):
            words.add("money")
        counts_rows = any(whole == list(range(low, low + len(whole))) for low in (0, 1))
        return (
            unit in words and (unit != "percent" or not words & {"money", "discount"}),
            column.name == "premium",
            not counts_rows,
            _is_named_premium(column),
            bool(words & _LEVEL_WORDS - {"money"}),
            "discount" not in words,
            in_percent,
        )

    if not numbers:
        raise NoScale(f"the column of premiums is missing. {_FORM} Or use {_LEVEL_COLUMN}.")
    best = max(map(evidence, numbers))
    first, *tied = [column for column in numbers if evidence(column) == best]
    if tied:
        raise InputError(
            f"the columns {first} and {tied[0]} could each hold the premiums. Choose one with "
            f"{_LEVEL_COLUMN}. If the other holds deductibles, name it deductible."
        )
    return first
