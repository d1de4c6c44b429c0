"""Tells the total rows of a claim list from its claims.

A word alone does not settle it, since "Total" is also a kind of damage and "Max" a name. Where the
word stands in its row, where the row stands in the file, and whether it adds up, do.
"""

import re
from dataclasses import dataclass

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError, shown, warn
from bm_env.files.tables.numbers import Cell, is_number

_WORDS = "totals?|totaux|totale|totaal|totalt|sum|summe|somme|suma|soma|gesamt|gesamtsumme"
_WORDS += (
    "|gesamtergebnis|ergebnis|zwischensumme|razem|celkem|итого|всего|合計|合计|總計|总计|المجموع"
)
_SUM = rf"(?:(?:grand|sub|sous)[ -]?)?(?:{_WORDS})"
_TOTAL = re.compile(rf"\W*{_SUM}\b|.*\b{_SUM}\W*$", re.IGNORECASE)
_STATISTIC = re.compile(
    r"\W*(average|mean|median|count|min|max|minimum|maximum|moyenne|mittelwert)\W*", re.IGNORECASE
)
_HINT = re.compile(rf"{_WORDS}|average|mean|median|count|min|max|moyenne|mittelwert", re.IGNORECASE)
_WRITE_OFF = re.compile(r"total[ -]?(loss|theft)|(perte|p[eé]rdida|perda|siniestro) total", re.I)


def names_a_total(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.match(cell)) and not _WRITE_OFF.search(cell)


def warn_of_totals(path: object, totals: set[int], rows: list[int]) -> None:
    """`totals` are indices into `rows`, which are numbered as in a spreadsheet."""
    listed = ", ".join(str(rows[index]) for index in sorted(totals)[:10])
    warn(f"{path}: left out {len(totals):,} total or summary row(s): row {listed}.")


@dataclass(frozen=True)
class _Mention:
    label: str
    leads: bool  # it is the row's first cell
    alone: bool  # the row holds one other cell at most
    statistic: bool


class Totals:
    def __init__(self) -> None:
        self._mentions: dict[int, _Mention] = {}
        self._ordinary: set[str] = set()
        self._last: list[list[Cell]] = [[], []]

    def see(self, index: int, cells: list[Cell]) -> None:
        self._last[index % 2] = cells
        for cell in cells:
            if type(cell) is not str or (cell[:1].isdigit() and cell[-1:].isdigit()):
                continue
            if cell in self._ordinary or len(cell) > 80:
                continue
            statistic = (hint := _HINT.search(cell)) and _STATISTIC.fullmatch(cell)
            if statistic or (hint and names_a_total(cell)):
                filled = [each for each in cells if each != ""]
                mention = _Mention(cell, cell == filled[0], len(filled) <= 2, bool(statistic))
                self._mentions[index] = mention
                return
            if len(self._ordinary) < 10_000:
                self._ordinary.add(cell)

    def clear_ends(self, cells: list[Cell]) -> set[int]:
        """Empty the amounts of the totals that open or close the list, which need no reading."""
        found = set()
        mentions, last = self._mentions, len(cells) - 1
        if last - 1 in mentions and mentions[last - 1].label == cells[last - 1]:
            mentions.setdefault(last, mentions[last - 1])  # the sum stands under its label
        for order in (range(last, -1, -1), range(last + 1)):
            for index in order:
                mention = mentions.get(index)
                if mention is None and cells[index] == "":
                    continue
                if mention is None or not (mention.leads or mention.alone):
                    break
                if mention.statistic and (order.step > 0 or not mention.leads):
                    break
                found.add(index)
        for index, mention in mentions.items():
            if index in found or (mention.leads and not is_number(cells[index])):
                found.add(index)
                cells[index] = ""
        return found

    def find(self, amounts: Floats, rows: list[int], path: object) -> set[int]:
        """The other totals: subtotals, and a last row that adds up."""
        leading = [i for i, m in self._mentions.items() if m.leads and not m.statistic]
        plain = np.nan_to_num(amounts)
        plain[leading] = 0
        running, previous, found = np.cumsum(plain), 0.0, set()
        for index in leading:
            sums = running[-1], running[index], running[index] - previous
            if amounts[index] > 0 and not any(_near(amounts[index], each, index) for each in sums):
                raise InputError(
                    f"row {rows[index]} starts with {shown(self._mentions[index].label)}, but is "
                    "not the sum of the rows above. If it is a total, remove it; else reword it."
                )
            found.add(index)
            previous = running[index]

        end = len(amounts) - 1
        if end >= 3 and plain[0] > 0 and _near(plain[0], running[end] - plain[0], end):
            warn(
                f"{path}: row {rows[0]} equals the sum of the rows below, and was read as a claim. "
                "If it is a total, remove it."
            )
        if end >= 2 and end not in found and _near(amounts[end], running[end - 1], end):
            before, final = (sum(c != "" for c in self._last[i % 2]) for i in (end - 1, end))
            if end in self._mentions or final < before:
                return found | {end}
            warn(
                f"{path}: row {rows[end]} equals the sum of the rows above, and was read as a "
                "claim. If it is a total, remove it."
            )
        return found


def _near(total: float, parts: float, count: int) -> bool:
    """Equal, but for each part's rounding to cents."""
    return abs(total - parts) <= 0.01 * count**0.5 + 1e-9 * abs(total)
