"""Tells the total rows of a list from its claims or policies.

A word alone does not settle it, since "Total" is also a kind of damage and "Max" a name. A row with
such a word is a total if it adds up, or if its place and shape show that it is no ordinary row.
"""

import re
from dataclasses import dataclass

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError, shown, warn
from bm_env.files.tables.numbers import Cell, is_blank, is_number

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


@dataclass(frozen=True)
class _Mention:
    label: str
    leads: bool  # the label is the row's first cell
    filled: int  # cells
    statistic: bool


class Totals:
    """Finds the total rows.

    Call `see` on every row, then `clear_labels` on the column that is summed, and then `find`.
    """

    def __init__(self) -> None:
        self._mentions: dict[int, _Mention] = {}
        self._ordinary: set[str] = set()
        self._cleared: set[int] = set()
        self._last: list[list[Cell]] = [[], []]
        self._usual_row: list[Cell] = []

    def see(self, index: int, cells: list[Cell]) -> None:
        self._last[index % 2] = cells
        for cell in cells:
            if type(cell) is not str or (cell[-1:].isdigit() and " " not in cell):
                continue
            if cell in self._ordinary or len(cell) > 80:
                continue
            statistic = (hint := _HINT.search(cell)) and _STATISTIC.fullmatch(cell)
            if statistic or (hint and _TOTAL.match(cell) and not _WRITE_OFF.search(cell)):
                filled = [each for each in cells if each != ""]
                self._mentions[index] = _Mention(
                    cell, cell == filled[0], len(filled), bool(statistic)
                )
                return
            if len(self._ordinary) < 10_000:
                self._ordinary.add(cell)
        self._usual_row = cells

    def clear_labels(self, cells: list[Cell]) -> None:
        """Empty the cells of total rows that hold a label or other text instead of a number."""
        mentions = self._mentions
        last = len(cells) - 1
        if last - 1 in mentions and mentions[last - 1].label == cells[last - 1]:
            self._cleared.add(last)  # the sum stands under its label
        for index, mention in mentions.items():
            if mention.leads and not is_number(cells[index]):
                self._cleared.add(index)
        for index in self._cleared:
            cells[index] = ""

    def find(self, amounts: Floats, rows: list[int], path: object) -> set[int]:
        """The indices of all total rows. `rows` are numbered as in a spreadsheet."""
        found = self._cleared | self._at_the_ends(amounts)
        plain = np.nan_to_num(amounts)
        plain[list(found)] = 0
        running = np.append(0, np.cumsum(plain))
        start = 0  # the first row of the current block
        taken = 0.0  # the sum of the totals above it
        doubtful = []
        labels = {index: mention.label for index, mention in self._mentions.items()}
        # Claims of one kind can follow each other under one label, but subtotals cannot.
        repeated = {label for index, label in labels.items() if labels.get(index + 1) == label}
        for index, mention in sorted(self._mentions.items()):
            if index in found:
                start = index + 1
                continue
            block = running[index] - running[start]
            above = running[index] - taken
            adds_up = any(_near(amounts[index], each, index) for each in (block, above))
            if (
                adds_up
                and not mention.statistic
                and self._can_close(index, index - start, repeated)
            ):
                found.add(index)
                start = index + 1
                taken = taken + plain[index]
            elif mention.leads and (index == len(rows) - 1 or not mention.statistic):
                doubtful.append(
                    (index, index > start + 1 and abs(amounts[index] - block) < block / 20)
                )
        for index, nearly in doubtful:
            self._report_doubtful_row(index, rows[index], nearly, path)
        plain[list(found)] = 0
        return found | self._unlabelled(plain, rows, path)

    def _is_sparse(self, mention: _Mention) -> bool:
        return mention.filled < sum(not is_blank(str(cell)) for cell in self._usual_row)

    def _can_close(self, index: int, rows: int, repeated: set[str]) -> bool:
        """Two equal claims prove little, so a block of one row needs another sign of a total."""
        mention = self._mentions[index]
        among_others = len(self._mentions) > 1 and mention.label not in repeated
        return rows > 1 or mention.leads or self._is_sparse(mention) or among_others

    def _at_the_ends(self, amounts: Floats) -> set[int]:
        """Summaries that open or close the list. They may be out of date, and need not add up."""
        mentions = self._mentions
        found = set()
        largest = np.nanmax(np.delete(amounts, list(mentions)), initial=0)
        for order in (range(len(amounts) - 1, -1, -1), range(len(amounts))):
            run = []
            for index in order:
                if index in mentions and (mentions[index].leads or mentions[index].filled <= 2):
                    run.append(index)
                elif not np.isnan(amounts[index]):
                    break
            statistics = [index for index in run if mentions[index].statistic]
            sums = {i for i in run if not mentions[i].statistic and not amounts[i] < largest}
            found |= sums | {index for index in run if self._is_sparse(mentions[index])}
            # A statistic can have any size, so it needs the company of another summary.
            if order.step < 0 and (sums or len({mentions[x].label for x in statistics}) > 1):
                found |= {index for index in statistics if mentions[index].leads}
            elif order.step < 0:
                rest = np.delete(amounts, run)
                middles = (np.nanmean(rest), np.nanmedian(rest)) if (rest > 0).sum() > 1 else ()
                found |= {i for i in statistics if any(_near(amounts[i], x, 1) for x in middles)}
        return found

    def _report_doubtful_row(self, index: int, row: int, nearly: bool, path: object) -> None:
        mention = self._mentions[index]
        message = (
            f"row {row} starts with {shown(mention.label)}, but is not the sum of the rows above"
        )
        if nearly or self._is_sparse(mention):
            raise InputError(f"{message}. If it is a total, remove it. Otherwise reword it.")
        warn(
            f"{path}: {message}, so it was read as an ordinary row. If it is a summary, remove it."
        )

    def _unlabelled(self, plain: Floats, rows: list[int], path: object) -> set[int]:
        """A last row that adds up and has fewer cells is a total. Other sums get a warning."""
        end = len(plain) - 1
        whole = plain.sum()
        for index, fewest, where in ((0, 3, "below"), (end, 2, "above")):
            if (
                end >= fewest
                and plain[index] > 0
                and _near(plain[index], whole - plain[index], end)
            ):
                before, final = (sum(c != "" for c in self._last[i % 2]) for i in (end - 1, end))
                if index == end and final < before:
                    return {end}
                warn(
                    f"{path}: row {rows[index]} equals the sum of the rows {where}, and was read "
                    "as an ordinary row. If it is a total, remove it."
                )
        return set()


def _near(total: float, parts: float, count: int) -> bool:
    """Equal, apart from each part's rounding to cents."""
    return abs(total - parts) <= 0.01 * count**0.5 + 1e-9 * abs(total)
