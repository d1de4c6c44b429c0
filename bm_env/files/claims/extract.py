"""One file or data frame of an insurer, as columns, with a record of the rows that are unusable."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bm_env.arrays import Flags, Floats
from bm_env.errors import InputError, note, shown, warn
from bm_env.files.claims.lists import CURRENCY, ordinary_rows, read_list, warn_of_units
from bm_env.files.tables.cells import as_cells, days_in
from bm_env.files.tables.frames import Frame, as_frame
from bm_env.files.tables.numbers import Cell, is_blank, is_number
from bm_env.files.tables.sources import Source, open_sources
from bm_env.files.tables.table import (
    Header,
    RowWatcher,
    find_column,
    find_header,
    no_header,
    plain_name,
    without_unit,
)
from bm_env.native import native_list

# A file, or columns by name, as in a dictionary or a data frame.
Data = str | os.PathLike[str] | Mapping[str, ArrayLike]

# The columns that are found without being named, with their names in public motor data sets.
_USUAL_NAMES = {
    "class": ("bm", "bonusmalus", "bonus", "polbonus", "ncd", "ncb"),
    "exposure": ("expo", "expweights", "insured", "days", "months"),
    "policies": ("policycount", "npolicies", "numberofpolicies", "count", "n"),
    "claims": ("nclaims", "claimnb", "numclaims", "clmcount", "claimcount", "numberofclaims"),
    "amount": ("claimamount", "payment"),
}
_NUMBERS = ("exposure", "policies", "claims", "amount", "premium", "deductible")
_TRUTH = {"true": 1.0, "false": 0.0}
_STRIDE = 20_000  # rows between two reports of progress


class UnusableRow(NamedTuple):
    """A row with a problem. `row` is numbered as in a spreadsheet, or from 1 in a data frame."""

    source: str
    row: int
    problem: str
    action: str


@dataclass(frozen=True)
class ReadOptions:
    """`columns` gives the data's own names, by purpose. The filters give values by column."""

    columns: Mapping[str, str] = field(default_factory=dict)
    only: Mapping[str, Sequence[Cell]] = field(default_factory=dict)
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    exclude: Mapping[str, Sequence[Cell]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        columns: Mapping[str, str | Sequence[str]] | None,
        only: Mapping[str, object] | None,
        exclude: Mapping[str, object] | None,
        decimal: str | None,
        sheet: str | None,
        encoding: str | None,
    ) -> "ReadOptions":
        """The options from a user's arguments."""
        names = {x: ",".join(map(str, native_list(name))) for x, name in (columns or {}).items()}
        kept = _filter_values("only", only)
        return cls(names, kept, decimal, sheet, encoding, _filter_values("exclude", exclude))

    def id_columns(self, kind: Literal["id", "claim_id"]) -> dict[str, str]:
        """The names of the columns that together make such an id, by purpose."""
        names = [name.strip() for name in self.columns.get(kind, "").split(",") if name.strip()]
        return {f"{kind} {name}": name for name in names}


def _filter_values(key: str, given: Mapping[str, object] | None) -> dict[str, list[Cell]]:
    values = {str(column): as_cells(wanted) for column, wanted in (given or {}).items()}
    for column, wanted in values.items():
        if not wanted:
            raise InputError(f"{key} has no value for {shown(column)}. Give at least one.")
    return values


class Extract:
    """The columns of one file or data frame.

    `chosen` marks the rows that pass the filters, and `kept` marks those of them that are usable.
    """

    def __init__(
        self,
        data: Data,
        name: str,
        wanted: Mapping[str, str | None],
        needed: Sequence[str],
        reading: ReadOptions,
        progress: Callable[[float], object],
    ) -> None:
        """`wanted` maps each purpose to a column's name, or to None for its usual names."""
        self.source = str(data) if isinstance(data, str | os.PathLike) else name
        self.unusable: list[UnusableRow] = []
        self._already_warned: set[str] = set()
        self._wanted = wanted
        self._needed = needed
        self._reading = reading
        self._numbers: dict[str, Floats] = {}
        self.has_durations = False  # whether the exposures were durations, and are now days
        self._progress = progress
        self._unread = 1.0
        self.kept: Flags
        if isinstance(data, str | os.PathLike):
            self._read(self._header_of_file(Path(data)), Path(data).stat().st_size)
        else:
            self._read(self._header_of_frame(as_frame(data)), 0)
        progress(self._unread)
        for purpose, at in self._picked.items():
            if wanted[purpose] is None and without_unit(self.names[at]) != purpose:
                note(f"{self.source}: the column {shown(self.names[at])} is taken as {purpose}.")

    def __contains__(self, purpose: str) -> bool:
        return purpose in self._picked

    def lacks(self, purpose: str) -> bool:
        """Whether such a column was looked for in vain."""
        return purpose in self._wanted and purpose not in self

    def cells(self, purpose: str) -> list[Cell]:
        return self._table.columns[purpose]

    def numbers(self, purpose: str) -> Floats:
        return self._numbers[purpose]

    def header(self, purpose: str) -> str:
        return self.names[self._picked[purpose]]

    def missing(self, purpose: str) -> InputError:
        listed = ", ".join(map(shown, [name for name in self.names if name][:40]))
        return InputError(f"there is no {self._described(purpose)}. The data have: {listed}.")

    def offer(self, purpose: str) -> str:
        """A sentence on the unused columns, one of which may serve this purpose."""
        unused = [x for at, x in enumerate(self.names) if x and at not in self._picked.values()]
        listed = ", ".join(map(shown, unused[:12])) + (", ..." if len(unused) > 12 else "")
        return f" If it is among {listed}, name it with --{purpose}-column." if unused else ""

    def keep_only(self, chosen: Flags) -> None:
        """Set other rows aside at the user's wish. They do not count as unusable."""
        self.kept &= chosen
        self.chosen &= chosen

    def leave_out(self, wrong: Flags, problem: str) -> None:
        self.record(wrong, problem, "left out")
        self.kept &= ~wrong
        left_out = self.chosen.sum() - self.kept.sum()
        if left_out > self.chosen.sum() / 2:
            problems = [each.problem for each in self.unusable if each.action == "left out"]
            commonest = max(set(problems), key=problems.count)
            row = next(each.row for each in self.unusable if each.problem == commonest)
            raise InputError(
                f"{left_out:,} of {self.chosen.sum():,} rows are unusable. The commonest problem, "
                f"first in row {row}, is {commonest}. Check that the right columns are read."
            )

    def record(self, rows: Flags, problem: str, action: str) -> None:
        numbers = self.row_numbers(rows & self.kept)
        self.unusable += [UnusableRow(self.source, row, problem, action) for row in numbers]

    def set_aside(self, rows: Flags, problem: str) -> None:
        """List rows as left out for a fault elsewhere, of which the caller has warned."""
        self.record(rows, problem, "left out")
        self._already_warned.add(problem)
        self.keep_only(~rows)

    def row_numbers(self, rows: Flags) -> list[int]:
        return [self._table.rows[at] for at in np.flatnonzero(rows).tolist()]

    def warn(self) -> None:
        """Warn of the unusable rows, and of the units of the amounts that are used."""
        rows: dict[tuple[str, str], list[int]] = {}
        for each in self.unusable:
            if each.problem not in self._already_warned:
                rows.setdefault((each.problem, each.action), []).append(each.row)
        for (problem, action), numbers in rows.items():
            listed = ", ".join(map(str, numbers[:3])) + (", ..." if len(numbers) > 3 else "")
            warn(f"{self.source}: {len(numbers):,} row(s) with {problem}: {action} (row {listed}).")
        cells = self._table.columns.get(CURRENCY, [])
        currencies = {cell for cell, kept in zip(cells, self.kept, strict=False) if kept}
        for purpose in ("amount", "premium", "deductible"):
            if purpose in self:
                warn_of_units(self.source, self.header(purpose), currencies)

    def _described(self, purpose: str) -> str:
        option = "only" if purpose.startswith("only") else f"{purpose.split()[0]}-column"
        option = option.replace("_", "-")
        key = "only" if option == "only" else "columns"
        name = shown(self._wanted[purpose] or purpose)
        join = ", or join claims to policies with --id-column" * (
            purpose == "class" and "exposure" not in self._wanted
        )
        return f"column {name} (name yours with --{option}, or {key}= in Python{join})"

    def _pick(self, names: list[str]) -> dict[str, int]:
        bare = [re.sub(r"[\W_]", "", without_unit(name)) for name in names]
        given = {
            x: find_column(names, plain_name(name)) for x, name in self._wanted.items() if name
        }
        found = {purpose: at for purpose, at in given.items() if at is not None}
        for purpose in [each for each in self._wanted if each not in given]:
            usual = [bare.index(name) for name in _USUAL_NAMES[purpose] if name in bare]
            options = [find_column(names, purpose), *usual]
            taken = [at for each, at in found.items() if each in (*_NUMBERS, "class")]
            if free := [at for at in options if at is not None and at not in taken]:
                found[purpose] = free[0]
        return found

    def _choose(self, names: list[str]) -> None:
        self.names = names
        self._picked = self._pick(names)
        for purpose in self._needed:
            if purpose not in self:
                raise self.missing(purpose)
        own = [at for purpose, at in self._picked.items() if purpose in (*_NUMBERS, "class")]
        if len(set(own)) < len(own):
            raise InputError("one column is named for two purposes. Give each its own.")

    def _header_of_file(self, path: Path) -> Header:
        reading = self._reading
        names = [name for name in self._wanted.values() if name]
        sources = open_sources(path, reading.sheet, reading.encoding, names)

        def whole(names: list[str]) -> dict[str, int] | None:
            found = self._pick(names)
            return found if found and found.keys() >= set(self._needed) else None

        # A header with only some of the columns serves to say which one is missing.
        header = find_header(sources, whole) or find_header(
            sources, lambda x: self._pick(x) or None
        )
        if header is None:
            raise no_header(sources, f"a {self._described(self._needed[0])}")
        return header

    def _header_of_frame(self, frame: Frame) -> Header:
        names = list(map(plain_name, frame.names))
        # Like a comma-separated file, a frame's text has decimal points unless it shows otherwise.
        return Header(Source(frame.rows, ",", frame=frame), 0, names, self._pick(names), 0)

    def _read(self, header: Header, size: int) -> None:
        self._choose(header.names)
        summed = next((each for each in _NUMBERS if each in self), self._needed[0])
        self._table, totals = read_list(header, summed, self._watcher(size, header.source.frame))
        self._read_numbers()
        values = self._numbers.get(summed, np.zeros(len(self.kept)))
        self.kept = ordinary_rows(self._table, totals, values, self.source)
        self._leave_out_text()

    def _watcher(self, size: int, frame: Frame | None) -> RowWatcher:
        """A watcher that reports progress. It estimates a file's rows from its `size` in bytes."""

        def watch(index: int, cells: list[Cell]) -> None:
            if index % _STRIDE == _STRIDE - 1:
                rows = frame.length if frame else size / sum(len(str(cell)) + 1 for cell in cells)
                share = min(_STRIDE / max(rows, 1), self._unread)
                self._unread -= share
                self._progress(share)

        return watch

    def _read_numbers(self) -> None:
        table = self._table
        decimal = self._reading.decimal
        self.kept = np.ones(len(table.rows), dtype=bool)
        self._unreadable = ~self.kept
        purposes = [each for each in _NUMBERS if each in table.columns]
        try:
            values = table.numbers(purposes, decimal)
        except InputError:
            for purpose, cells in zip(purposes, map(self.cells, purposes), strict=True):
                self._convert_typed(purpose, cells)
                text = {x for x in set(cells) if not (is_number(x) or is_blank(str(x)))}
                self._unreadable |= [cell in text for cell in cells]
                cells[:] = ["" if cell in text else cell for cell in cells]
            values = table.numbers(purposes, decimal)
        self._numbers |= dict(zip(purposes, values, strict=True))
        for purpose in purposes:
            del table.columns[purpose]

    def _convert_typed(self, purpose: str, cells: list[Cell]) -> None:
        """Turn durations into days, and truth values into counts, where they can be meant."""
        distinct: set[Cell] = set(cells) if purpose in ("exposure", "claims") else set()
        values = {x: _TRUTH[str(x).lower()] for x in distinct if str(x).lower() in _TRUTH}
        durations = {x: days for x in distinct if (days := days_in(x)) is not None}
        if durations and purpose == "exposure":
            if any(map(is_number, distinct - {0.0, "0"})):
                raise InputError("the exposures mix durations and plain numbers. Give one kind.")
            values = durations
            self.has_durations = True
        cells[:] = [values.get(cell, cell) for cell in cells]

    def _leave_out_text(self) -> None:
        self.chosen = self.kept.copy()
        for values in self._numbers.values():
            self._unreadable |= np.isinf(values)
        self.leave_out(self._unreadable, "text in place of a number")
