"""A bonus-malus scale: classes, their premiums, and the transition rules."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats, Ints, frozen, unmasked
from bm_env.display import Column, Displayed, Table
from bm_env.errors import InputError, is_real, number, shown, suggest
from bm_env.native import make_fields_native, native, native_list
from bm_env.terms.label_words import is_open_ended, is_zero_word, stem


def label_of(value: Any) -> str:
    """A class label as text, so that 1, 1.0 and " 1" name one class."""
    if isinstance(value, np.float32 | np.float16):
        value = float(str(value))  # a direct cast would turn 0.7 into 0.699999988
    value = native(value)
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip())
    if is_real(value) and abs(value) < 1e300:
        return str(int(float(value))) if value % 1 == 0 else str(value)
    raise InputError(f"{shown(value)} is not a class label. Give a number or text.")


# Cyrillic and Greek capitals that look Latin, and other signs that look like - and /.
_LOOK_ALIKES = str.maketrans("АВЕКМНОРСТХΑΒΕΖΗΙΚΜΝΟΡΤΥΧ−–⁄", "ABEKMHOPCTXABEZHIKMNOPTYX--/")


def loosely(label: str) -> str:
    """Normalise a label, ignoring what a spreadsheet or keyboard may have changed.

    That covers letter case, spaces, letters that look alike, and 01 or 1,0 for 1.
    """
    label = unicodedata.normalize("NFKC", label.lstrip("'")).upper().translate(_LOOK_ALIKES)
    label = "".join(label.casefold().split())
    try:
        return repr(float(label.replace(",", ".")) + 0.0)
    except ValueError:
        return label


class Labels:
    """Finds a class by its label: as written, or else loosely if only one class fits."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._exact = {label: index for index, label in enumerate(labels)}
        if "" in self._exact:
            raise InputError(f"classes: class number {self._exact[''] + 1} has no label. Name it.")
        if len(self._exact) < len(labels):
            twice = next(x for index, x in enumerate(labels) if self._exact[x] != index)
            raise InputError(f"classes holds {shown(twice)} twice. Give each its own label.")

    @cached_property
    def _loose(self) -> dict[str, int | None]:
        found: dict[str, int | None] = {}
        for label, index in self._exact.items():
            found[loosely(label)] = None if loosely(label) in found else index
        return found

    @cached_property
    def _by_number(self) -> dict[float, str]:
        """The labels that stand for a number, keyed by that number.

        A numeric label counts without any part after a slash. A label such as "3 years", with words
        after its number, counts only if no other label has that number.
        """
        worded: dict[float | None, list[str]] = {}
        for label in self._exact:
            short = re.sub(r"\s[^\W\d]\D*$", "", stem(label))
            worded.setdefault(0.0 if is_zero_word(short) else _number_in(short), []).append(label)
        found = {x: labels[0] for x, labels in worded.items() if x is not None and len(labels) == 1}
        levels = (label.rpartition("/")[0] or label for label in self._exact)
        return found | {x: level for level in levels if (x := _number_in(level)) is not None}

    @cached_property
    def _with_remarks(self) -> dict[str, list[str]]:
        """The labels that have a remark, such as "6 (new)", keyed by the label without it."""
        found: dict[str, list[str]] = {}
        for label in self._exact:
            if stem(label) != label:
                found.setdefault(loosely(stem(label)), []).append(label)
        return found

    def index(self, value: object) -> int:
        label = str(value) if type(value) is int else label_of(value)
        index = self._exact.get(label)
        if index is None:
            index = self._loose.get(loosely(label))
        if index is None:
            index = self._exact.get(self._by_value(label))
        if index is None and len(fitting := self._with_remarks.get(loosely(label), [])) == 1:
            index = self._exact[fitting[0]]
        if index is None:
            raise InputError(f"there is no class {shown(label)}. {self._hint(label)}")
        return index

    def at_level(self, value: object) -> list[int]:
        """The class with this label, or the classes that memory splits it into, as 18/0 to 18/3."""
        label = label_of(value)
        for wanted in (
            [] if label in self._exact else [loosely(label), loosely(self._by_value(label))]
        ):
            if wanted in self._loose:
                break
            split = [at for x, at in self._exact.items() if loosely(x.rpartition("/")[0]) == wanted]
            if split and wanted:
                return split
        return [self.index(value)]

    def _by_value(self, label: str) -> str:
        """The label that a number stands for, or "": 12 is in "9+", and 0.5 or 50% is "50"."""
        number = 0.0 if is_zero_word(label) else _number_in(label)
        known = self._by_number
        if number is None or not known or loosely(label).endswith("+"):
            return ""
        if number in known:
            return known[number]
        if number > max(known) and number % 1 == 0 and is_open_ended(known[max(known)].lower()):
            return known[max(known)]
        in_per_cent = all(each == 0 or abs(each) >= 10 for each in known) and "%" not in label
        return known.get(round(100 * number, 8), "") if in_per_cent else ""

    def _hint(self, label: str) -> str:
        if fitting := self._with_remarks.get(loosely(label)):
            return f"Use one of: {', '.join(fitting)}."
        number = _number_in(label)
        known = self._by_number
        if number is None or len(known) < 2:
            return suggest(label, self._exact)
        if number in known:
            split = [each for each in self._exact if each.rpartition("/")[0] == known[number]]
            return f"Use one of: {', '.join(split or self._exact)}."
        if max(known) >= 10 > number > 0 and not any(0 < each < 10 for each in known):
            number *= 100
        sides = (
            max((x for x in known if x < number), default=None),
            min((x for x in known if x > number), default=None),
        )
        nearest = [repr(known[each]) for each in sides if each is not None]
        subject = "classes are" if len(nearest) > 1 else "class is"
        return f"The nearest {subject} {' and '.join(nearest)}."


def _number_in(label: str) -> float | None:
    try:
        number = float(loosely(label.rstrip("+% ")))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


@dataclass(frozen=True, eq=False, repr=False)
class Scale(Displayed):
    """A bonus-malus system, or no-claims discount (NCD) scale, as arrays by class index.

    Build one with `from_table` or the other builders.

    Attributes:
        classes: The labels. They are for display only; everything else uses indices from 0.
        levels: Premiums in per cent of `base_premium`.
        moves: The transition rules. `moves[class, claims]` is the index of next year's class, and
            the last column means "or more". A scale that counts `kinds` of claim separately has
            one claims axis for each.
        entry: The index of a new driver's class.
        base_premium: The premium at level 100, in money.
        deductibles: The deductible of each class, in money.
        recipe: The builder's configuration: the file keys that rebuild a scale whose table would
            be huge.
    """

    classes: tuple[str, ...]
    levels: Floats
    moves: Ints
    entry: int
    base_premium: float = 100.0
    deductibles: Any = 0.0
    kinds: tuple[str, ...] = ()
    recipe: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        make_fields_native(self)
        size = len(self.classes)
        moves = np.asarray(self.moves)
        fits = moves.ndim == 1 + max(len(self.kinds), 1) and len(moves) == size and moves.size > 0
        if not (fits and moves.dtype.kind in "iu" and 0 <= moves.min() <= moves.max() < size):
            raise InputError("moves must hold class indices. Build with Scale.from_table.")
        if not 0 <= self.entry < size:
            raise InputError("entry must be a class index. Build with Scale.from_table.")
        deductibles = self.deductibles
        if not isinstance(deductibles, Iterable) or isinstance(deductibles, str):
            deductibles = np.full(size, number("deductibles", deductibles, 0, limits.MONEY))
        checked = {
            "classes": _as_tuple(self.classes),
            "kinds": _as_tuple(self.kinds),
            "moves": frozen(moves.astype(np.int32, copy=moves.flags.writeable)),
            "levels": _by_class("premiums", self.levels, size),
            "deductibles": _by_class("deductibles", deductibles, size),
            "base_premium": number("base_premium", self.base_premium, 0, limits.MONEY, above=True),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_table(
        cls,
        premiums: Sequence[float] | Floats,
        moves: Sequence[Any],
        *,
        classes: Sequence[object] | None = None,
        entry: object = None,
        base_premium: float = 100,
        deductibles: float | Sequence[float] | Floats = 0,
        kinds: Sequence[str] = (),
    ) -> "Scale":
        """A scale from the keys of a scenario file.

        Args:
            premiums: Levels, in per cent of `base_premium`.
            moves: The transition rules: for each class, the labels reached after 0, 1, ... claims.
            classes, entry: The labels of the classes and of the entry class. By default the classes
                are 1..n, and the entry class is the one nearest level 100.
            deductibles: One amount of money for all classes, or one for each class.
            kinds: The kinds of claim that are counted separately. `moves` nests a list for each.
        """
        labels = default_labels(len(premiums)) if classes is None else tuple(map(label_of, classes))
        if len(labels) != len(premiums) or len(moves) != len(premiums) or not labels:
            key, given = ("classes", labels) if len(labels) != len(premiums) else ("moves", moves)
            raise InputError(
                f"{key} has {len(given)} entries and premiums has {len(premiums)}. "
                "Give one of each for every class."
            )
        finder = Labels(labels)
        table = _indices(moves, finder, labels, max(len(kinds), 1))
        levels = _by_class("premiums", premiums, len(labels))
        try:
            start = default_entry(levels, table) if entry is None else finder.index(entry)
        except InputError as error:
            raise InputError(f"entry: {error}") from None
        return cls(labels, levels, table, start, base_premium, deductibles, tuple(kinds))

    def __len__(self) -> int:
        return len(self.classes)

    @cached_property
    def premiums(self) -> Floats:
        """The premium of each class, in money."""
        return frozen(self.levels * self.base_premium / 100)

    @property
    def counts_claims(self) -> bool:
        """Whether a year's second claim can lead to a different class than its first."""
        counts = np.indices(self.moves.shape[1:]).reshape(self.moves.ndim - 1, -1)
        moves = self.moves.reshape(len(self), -1)
        single = moves[:, counts.sum(axis=0) == 1]
        several = moves[:, counts.sum(axis=0) > 1]
        return bool(several.size) and any((several != each[:, None]).any() for each in single.T)

    def by_level(self, shares: Floats) -> tuple[Floats, Floats]:
        """The distinct levels in increasing order, and the sum of `shares` at each."""
        levels, index = np.unique(self.levels, return_inverse=True)
        return levels, np.bincount(index, shares)

    def __repr__(self) -> str:
        return f"Scale({len(self)} classes, levels {self.levels.min():g} to {self.levels.max():g})"

    def _tabulated(self) -> Table:
        """The scale as a table, which `read_scale` can read unless there are kinds of claim."""
        columns: dict[str, Column] = {"class": self.classes, "premium (%)": self.levels}
        if self.deductibles.any():
            columns["deductible"] = self.deductibles
        for name, reached in self._rules().items():
            columns[name] = [self.classes[index] for index in reached]
        title = "A column headed by a number gives next year's class after that many claims."
        return Table("scale", title, columns, entry=self.entry)

    def _rules(self) -> dict[str, Ints]:
        if self.kinds:  # the mixes of claims are too many to list
            counts = np.eye(len(self.kinds) + 1, len(self.kinds), -1, dtype=int)
            counts = np.minimum(counts, np.array(self.moves.shape[1:]) - 1)
            names = ["0", *(f"1 {kind}" for kind in self.kinds)]
            return {x: self.moves[:, *each] for x, each in zip(names, counts, strict=True)}
        moves = self.moves
        while moves.shape[1] > 2 and np.array_equal(moves[:, -1], moves[:, -2]):
            moves = moves[:, :-1]
        names = [*map(str, range(moves.shape[1] - 1)), f"{moves.shape[1] - 1}+"]
        return dict(zip(names, moves.T, strict=True))


def _as_tuple(names: Sequence[str]) -> tuple[str, ...]:
    is_ready = isinstance(names, tuple) and (not names or type(names[0]) is str)
    return tuple(names) if is_ready else tuple(native_list(names))


def default_labels(size: int) -> tuple[str, ...]:
    if size > limits.STATES:
        raise InputError(f"premiums has {size:,} classes. The limit is {limits.STATES:,}.")
    return tuple(map(str, range(1, size + 1)))


def default_entry(levels: Floats, moves: Ints) -> int:
    """The class nearest level 100. A tie goes to the one whose claim-free years cost most."""
    distance = np.abs(levels - 100)
    tied = reached = np.flatnonzero(distance == distance.min())
    claim_free = moves.reshape(len(moves), -1)[:, 0]
    for _ in range(100):
        is_highest = levels[reached] == levels[reached].max()
        tied = tied[is_highest]
        reached = claim_free[reached[is_highest]]
    return int(tied[0])


def check_table_size(cells: int) -> None:
    if cells > limits.MOVES:
        raise InputError(
            f"moves would have {cells:,} cells, over the limit of {limits.MOVES:,}. "
            "Use fewer classes or claim counts."
        )


def _by_class(key: str, values: Sequence[float] | Floats, size: int) -> Floats:
    values = unmasked(values)
    if len(values) != size:
        raise InputError(f"{key} has {len(values)} entries for {size} classes. Give one for each.")
    numeric = isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and values.ndim == 1
    if not (numeric and np.all((values >= 0) & (values <= limits.MONEY))):
        values = [number(f"{key}[{i}]", x, 0, limits.MONEY) for i, x in enumerate(values)]
    return frozen(np.array(values, dtype=float))


def _indices(moves: Sequence[Any], finder: Labels, labels: Sequence[str], axes: int) -> Ints:
    shape: list[int] = []

    def flat(row: Any, depth: int) -> list[int]:
        if isinstance(row, str) or not hasattr(row, "__len__") or len(row) < 2:
            raise InputError(
                f"{shown(row)} is too short. List the classes reached after 0, 1, ... claims."
            )
        if depth == len(shape):
            shape.append(len(row))
            check_table_size(len(labels) * math.prod(shape))
        if len(row) != shape[depth]:
            raise InputError(
                f"it has {len(row)} entries, but the first has {shape[depth]}. "
                "Repeat a row's last class until all are as long."
            )
        if depth + 1 == axes:
            return [finder.index(target) for target in row]
        return [index for inner in row for index in flat(inner, depth + 1)]

    cells: list[int] = []
    for label, row in zip(labels, moves, strict=True):
        try:
            cells += flat(row, 0)
        except InputError as error:
            raise InputError(f"moves, in the row of class {shown(label)}: {error}") from None
    return np.array(cells, dtype=np.int32).reshape(len(labels), *shape)


def by_class(scale: Scale) -> dict[str, Column]:
    """The columns with which a result's table begins."""
    return {"class": scale.classes, "premium": scale.premiums}
