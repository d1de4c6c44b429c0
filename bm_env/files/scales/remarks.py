"""Words beside the levels, as in "25% surcharge". They are read or reported, never just dropped."""

import re

import numpy as np

from bm_env.arrays import Floats, Ints, first
from bm_env.errors import InputError, note, shown, warn
from bm_env.files.scales.grid import GridColumn
from bm_env.files.scales.levels import OVERRULE, LevelReading, LevelUnit
from bm_env.files.scales.shorthand import reversals, without_remark
from bm_env.files.scales.words import meanings

_SIGNS = "Write each surcharge as in +25% and each discount as in -10%, without words."


def _side(text: str) -> int:
    """1 for a surcharge, -1 for a discount, and 0 if the text says neither or both."""
    found = meanings(text)
    return bool(found & {"surcharge", "malus"}) - ("discount" in found)


class Remarks:
    """The words in a column of levels. Those beside a 0 change nothing, and are left out."""

    def __init__(self, column: GridColumn, values: Floats) -> None:
        self._column = column
        self._values = values
        texts = [
            str(cell).replace(str(without_remark(cell)), " ", 1).casefold() if value else ""
            for cell, value in zip(column.cells, values, strict=True)
        ]
        self._words = np.array([" ".join(re.findall(r"[^\W\d]+", text)) for text in texts])
        # In "80% (20% discount)", the word belongs to the other number.
        self._explained = np.array(["%" in text for text in texts])
        self._sides = np.array([0 if "%" in text else _side(text) for text in texts])
        self._unknown = (self._words != "") & (self._sides == 0) & ~self._explained

    def reading(self, unit: LevelUnit | None) -> LevelReading | None:
        """The levels, if the words say on which side of the base premium each one lies."""
        if not self._sides.any() or unit not in (None, "discount", "surcharge"):
            return None
        sides = self._sides
        rest = (self._sides == 0) & (self._values != 0)
        if rest.any():  # these cells are what the option or the header says
            name = self._column.name
            side = _side(unit or ("" if meanings(name) & {"percent", "malus"} else name))
            cells = [str(self._column.cells[at]) for at in np.flatnonzero(rest)]
            if not side or self._values[rest].min() < 0 or any(x[0] == "+" for x in cells):
                return None
            sides = np.where(rest, side, sides)
        levels = (100 + sides * np.abs(self._values)).round(10)
        return LevelReading("discount", levels, "the discounts and surcharges that they name", True)

    def refuse_unknown(self, unit: LevelUnit | None) -> None:
        """Refuse if only words that are not understood could tell discounts from surcharges."""
        all_worded = ((self._words != "") | (self._values == 0)).all()
        if unit is None and all_worded and self._values.min() >= 0 and 100 not in self._values:
            self._refuse_if_they_differ()

    def check(
        self, levels: Floats, reached: list[Ints], unit: LevelUnit | None, path: object
    ) -> None:
        """Report the words that had no effect. Refuse if the levels suggest that they matter."""
        cells = self._column.cells
        stated_levels = 100 + self._sides * np.abs(self._values)
        if unit is None:
            if (index := first(self._sides * (levels - 100) < 0)) is not None:
                raise InputError(
                    f"column {self._column} mixes cells such as {shown(cells[index])} with levels "
                    f"of another kind. {_SIGNS} Write the base premium as 0%."
                )
            if reversals(levels, reached):
                self._refuse_if_they_differ()
        unread = (self._sides != 0) & ~np.isclose(levels, stated_levels)
        if (index := first(unread | self._unknown)) is not None:
            say = warn if unread.any() or self._conflicting_rows() else note
            say(
                f"{path}: the words in column {self._column} were taken for remarks, so "
                f"{shown(cells[index])} is {levels[index]:g}% of the base premium."
            )

    def _conflicting_rows(self) -> tuple[int, int] | None:
        """A row whose words are not understood, and a row with other words."""
        if (one := first(self._unknown)) is None:
            return None
        other = first((self._words != "") & (self._words != self._words[one]) & ~self._explained)
        return None if other is None else (one, other)

    def _refuse_if_they_differ(self) -> None:
        if conflicting := self._conflicting_rows():
            one, other = (shown(self._column.cells[at]) for at in conflicting)
            raise InputError(
                f"column {self._column} has {one} and {other}, whose words differ and are not all "
                f"understood. {_SIGNS} If the words are only remarks, give the unit with "
                f"{OVERRULE}."
            )
