"""Which classes of a scale a column of policy data refers to.

A column is read in one way throughout: as labels, premium levels or discounts. The way that fits
most of its rows is taken.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Flags, Ints
from bm_env.errors import InputError, note, warn
from bm_env.files.tables.numbers import Cell, is_blank, readings
from bm_env.terms.scale import Labels, Scale, label_of, loosely

_BEYOND = 1.25  # a level may lie this far outside the scale's, as a ratio


class _Match(NamedTuple):
    classes: tuple[int, ...]
    exact: bool = True


_NONE = _Match((), False)


class ClassGroups:
    """Numbers the sets of classes that the data name. A set is a class, or all those of a level."""

    def __init__(self, scale: Scale) -> None:
        self._scale = scale
        self._labels = Labels(scale.classes)
        self._loose_labels = set(map(loosely, scale.classes))
        self._first_way: str | None = None  # how the policies were read, which the claims follow
        self.sets: dict[tuple[int, ...], int] = {}

    def of(self, cells: Sequence[Cell], source: str) -> Ints:
        """Each cell's group, or -1 if the scale has no such class."""
        counts = Counter(cells)
        ways: dict[str, Callable[[Cell], _Match]] = {
            "": self._by_label,
            "as labels written in per cent": lambda cell: self._by_number(cell, 1, 0),
            "as labels written as fractions": lambda cell: self._by_number(cell, 100, 0),
            "as premium levels in per cent": lambda cell: self._by_level(cell, 1),
            "as premium coefficients": lambda cell: self._by_level(cell, 100),
            "as discounts in per cent": lambda cell: self._by_level(cell, -1, 100),
            "as discounts written as fractions": lambda cell: self._by_level(cell, -100, 100),
            "as changes to the base premium": lambda cell: self._by_level(cell, 1, 100),
        }
        # If every class occurs, the data may count them from 1 or from 0.
        numbers = sum(_value(cell) is not None for cell in counts)
        if numbers == len(self._scale) or "numbers" in (self._first_way or ""):
            ways["as numbers one above the labels"] = lambda cell: self._by_number(cell, 1, -1)
            ways["as numbers one below the labels"] = lambda cell: self._by_number(cell, 1, 1)
        if self._first_way is not None:  # it comes first, and so wins a tie
            ways = {self._first_way: ways[self._first_way]} | ways
        best = ""
        best_score = -1
        matches = {}
        tied_way = ""
        for way, match in ways.items():
            found = {cell: match(cell) for cell in counts}
            score = sum(counts[x] * (bool(y.classes) + int(y.exact)) for x, y in found.items())
            if not way or "labels" in way:
                # An open class such as "9+" takes any large number, so levels that all fit win.
                named = [each.classes for each in found.values() if each.classes]
                score -= len(set(named)) < len(named)
            if score > best_score:
                best = way
                best_score = score
                matches = found
                tied_way = ""
            elif score == best_score and best not in ("", self._first_way) and found != matches:
                tied_way = way
            if best_score == 2 * len(cells) and (not best or "labels" in best):
                break
        if tied_way and best_score:
            raise InputError(
                f"the classes can be read {best} or {tied_way}. Write them as the scale's labels."
            )
        if self._first_way is None:
            self._first_way = best
        if best:
            (warn if "numbers" in best else note)(f"{source}: the classes are read {best}.")
        if rounded := [cell for cell, x in matches.items() if x.classes and not x.exact]:
            warn(
                f"{source}: {sum(counts[cell] for cell in rounded):,} row(s) have a level that the "
                f"scale lacks ({', '.join(map(label_of, rounded[:5]))}), and take the nearest one."
            )
        number = {
            cell: self.sets.setdefault(match.classes, len(self.sets)) if match.classes else -1
            for cell, match in matches.items()
        }
        return np.fromiter(map(number.__getitem__, cells), int, len(cells))

    def in_order(self, used: Flags) -> tuple[list[int], Flags]:
        """The `used` groups in the order of the scale, and their classes as (groups, classes)."""
        sets = list(self.sets)
        order = sorted(np.flatnonzero(used).tolist(), key=lambda group: sets[group])
        classes = np.zeros((len(order), len(self._scale)), dtype=bool)
        for row, group in enumerate(order):
            classes[row, list(sets[group])] = True
        return order, classes

    def label(self, classes: tuple[int, ...]) -> str:
        labels = [self._scale.classes[index] for index in classes]
        levels = list(dict.fromkeys(label.rpartition("/")[0] or label for label in labels))
        return labels[0] if len(labels) == 1 else ", ".join(levels)

    def _by_label(self, cell: Cell) -> _Match:
        if isinstance(cell, str) and is_blank(cell) and loosely(cell) not in self._loose_labels:
            return _NONE  # in data, NULL and None are missing values, not words for class 0
        try:
            return _Match(tuple(self._labels.at_level(cell)))
        except InputError:
            return _NONE

    def _by_number(self, cell: Cell, factor: float, shift: float) -> _Match:
        value = _value(cell)
        return _NONE if value is None else self._by_label(round(value * factor + shift, 6))

    def _by_level(self, cell: Cell, factor: float, start: float = 0) -> _Match:
        levels = self._scale.levels
        written = _value(cell)
        value = start + factor * (written or 0)
        if written is None or not levels.min() / _BEYOND <= value <= levels.max() * _BEYOND:
            return _NONE
        nearest = levels[np.abs(levels - value).argmin()]
        return _Match(
            tuple(np.flatnonzero(levels == nearest).tolist()), abs(nearest - value) < 0.01
        )


def _value(cell: Cell) -> float | None:
    if not isinstance(cell, str):
        return cell
    read = None if is_blank(cell) else readings(cell)
    # No level is in the thousands, so either mark is a decimal one.
    return min((each for each in read[:2] if each is not None), key=abs) if read else None
