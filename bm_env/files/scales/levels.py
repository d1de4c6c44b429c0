"""Converts a column of levels in any unit to per cent of the base premium.

Per cent and currency signs decide the unit first, then the header, then the values. A reading based
on the values alone gives a warning, and an ambiguous column is refused.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError
from bm_env.files.scales.grid import GridColumn
from bm_env.files.scales.shorthand import without_remark
from bm_env.files.scales.words import meanings
from bm_env.files.tables.numbers import unit_of

LevelUnit = Literal["percent", "coefficient", "discount", "surcharge", "money"]
UNITS: tuple[LevelUnit, ...] = get_args(LevelUnit)
OVERRULE = "--levels (key: levels)"
_SMALL = 10  # no coefficient is larger, and no scale's highest level in per cent is smaller


@dataclass(frozen=True)
class LevelReading:
    unit: LevelUnit
    levels: Floats
    how: str  # the unit in words, for messages
    proven: bool


@dataclass(frozen=True)
class Printed:
    """A column of levels as the table has it."""

    column: GridColumn
    values: Floats
    rise: float  # positive if claims lead to higher values, and negative if to lower ones
    are_labels: bool  # whether the classes are named by them, as in a no-claims discount scale

    @property
    def signs(self) -> set[str]:
        return {unit_of(without_remark(cell)) for cell in self.column.cells} - {""}

    @property
    def are_small(self) -> bool:
        return "%" not in self.signs and 0 < np.abs(self.values).max() < _SMALL


def read_levels(printed: Printed, unit: LevelUnit | None, base_premium: float) -> LevelReading:
    proven = True
    if unit is None:
        unit, proven = _unit(printed, base_premium)
    values = printed.values
    if unit == "money":
        levels = values * (100 / base_premium)
        how = "premiums in money"
    elif unit == "coefficient":
        levels = 100 * values
        how = "coefficients of the base premium"
    elif unit == "percent":
        levels = values
        how = "per cent of the base premium"
    else:
        fractions = (
            printed.are_small and np.abs(values).max() <= 3 and "%" not in printed.column.name
        )
        change = 100 * values if fractions else values
        added = unit == "surcharge" or _are_added(printed)
        levels = 100 + change if added else 100 - change
        how = "changes to the base premium" if added else "discounts on the base premium"
    if unit in ("coefficient", "discount", "surcharge"):
        levels = levels.round(10)  # 100 * 1.17 is not quite 117
    return LevelReading(unit, levels, how, proven)


def _are_added(printed: Printed) -> bool:
    """Whether the values are added to the base premium, so that a bonus is -40 and not 40."""
    words = meanings(printed.column.name)
    if printed.values.min() >= 0:
        return "surcharge" in words and "discount" not in words
    return printed.values.max() <= 0 or printed.rise > 0


def _unit(printed: Printed, base_premium: float) -> tuple[LevelUnit, bool]:
    """The unit, and whether there is evidence for it besides the values."""
    values = printed.values
    words = meanings(printed.column.name)
    in_percent = "%" in printed.signs or "%" in printed.column.name
    if printed.signs - {"%"} or ("money" in words and not in_percent):
        if words & {"discount", "surcharge"} and "percent" not in words:
            raise _unclear(printed, "premiums, or amounts off a premium")
        return "money", True
    if (as_discount := _as_discount(printed, words)) is not None:
        return "discount", as_discount
    if "malus" in words and values.min() < 100 and not printed.are_small:
        raise _unclear(printed, "surcharges on the base premium, or per cent of it")
    if printed.are_small:
        if "coefficient" in words:
            return "coefficient", True
        return ("money" if base_premium == 100 else "coefficient"), False
    if in_percent or base_premium == 100:  # at 100, per cent and money are the same
        return "percent", True
    if values.min() > 100:  # no class pays the base premium or less
        return "money", False
    if 100 not in values and values.max() > 1000:
        raise _unclear(printed, "per cent or money")
    return "percent", bool(100 in values or 25 < values.max() <= 400)


def _as_discount(printed: Printed, words: set[str]) -> bool | None:
    """None if these are not discounts or surcharges; else whether the header says so."""
    values = printed.values
    rise = printed.rise
    named = bool(words & {"discount", "surcharge"})
    if values.min() < 0:
        signed = any(str(cell).startswith("+") for cell in printed.column.cells)
        return named if (named or signed or 0 in values) and rise else None
    if named:
        fits = rise >= 0 if _are_added(printed) else rise <= 0
        if fits and ("percent" not in words or 0 in values or rise < 0):
            return True
        if "percent" not in words and not printed.are_small:
            raise _unclear(
                printed, "discounts, as its header says, or premiums, as its transition rules say"
            )
    elif rise < 0 and values.max() < 100:
        if 0 in values or (printed.are_labels and not words & {"percent", "coefficient"}):
            return False
        if not words & {"percent", "coefficient"}:
            raise _unclear(printed, "discounts, since claims lower them, or premiums")
    elif rise > 0 and 0 in values and not words & {"percent", "coefficient"}:
        raise _unclear(printed, "surcharges, since one is 0, or premiums")
    return None


def _unclear(printed: Printed, readings: str) -> InputError:
    return InputError(
        f"the levels in column {printed.column} may be {readings}. "
        f"Say which with {OVERRULE}: {', '.join(UNITS)}."
    )
