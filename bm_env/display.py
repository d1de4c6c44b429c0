"""Results as tables: for reading, as CSV, in a notebook and as a data frame.

Whatever users named stays text in every form.
"""

import csv
import html
import io
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import printable

if TYPE_CHECKING:
    import pandas

READABLE_ROWS = 40
ShownCell = str | float | bool | None
Column = Sequence[ShownCell] | Floats


@dataclass(frozen=True)
class Table:
    """A table. `name` never comes from a user, and names the CSV file.

    A shortened table keeps the rows with the most `weight`, and the row of the `entry` class.
    """

    name: str
    title: str
    columns: Mapping[str, Column]
    weight: Floats | None = None
    formats: Mapping[str, str] = field(default_factory=dict)
    entry: int | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def cells(self, max_rows: int | None = READABLE_ROWS) -> tuple[list[list[str]], str]:
        """Rows for reading, and a note if some are left out."""
        rows = np.arange(len(self))
        note = ""
        if max_rows is not None and len(self) > max_rows:
            if self.weight is None:
                rows = np.linspace(0, len(self) - 1, max_rows // 2).astype(int)
                which = "evenly spaced"
            else:
                rows = np.sort(np.argsort(-np.asarray(self.weight), kind="stable")[: max_rows // 2])
                which = "the most likely"
            if self.entry is not None:
                rows = np.union1d(rows, [self.entry])
                which = f"the entry class and {which}"
            note = f"{len(rows)} of {len(self):,} rows: {which}."
        columns = []
        for name, column in self.columns.items():
            values = [column[row] for row in rows.tolist()]
            form = self.formats.get(name) or _money_format(values)
            columns.append([text(value, form) for value in values])
        return [list(row) for row in zip(*columns, strict=True)], note

    def to_csv(self) -> str:
        stream = io.StringIO()
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(_csv_cell, self.columns))
        writer.writerows(map(_csv_cell, row) for row in zip(*self.columns.values(), strict=True))
        return stream.getvalue()


class Displayed:
    """A result that shows itself. Its commands print the same table."""

    def _tabulated(self) -> Table:
        raise NotImplementedError

    def _headline(self) -> Mapping[str, ShownCell]:
        """The figures that summarise the result, keyed by the names of their attributes."""
        return {}

    def to_frame(self) -> "pandas.DataFrame":
        """The result's table as a pandas data frame, with every row and every digit."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas. Run: pip install pandas") from None
        columns = self._tabulated().columns
        return pandas.DataFrame({name: _numbers(column) for name, column in columns.items()})

    def __repr__(self) -> str:
        figures = (f"{name}={_short(value)}" for name, value in self._headline().items())
        return f"{type(self).__name__}({', '.join(figures)})"

    def _repr_html_(self) -> str:
        table = self._tabulated()
        rows, left_out = table.cells()
        lines = [_tagged("th", list(table.columns)), *(_tagged("td", row) for row in rows)]
        below = f"{table.title} {left_out and f'{left_out} to_frame() gives them all.'}".strip()
        # No colour is set, so the notebook's theme applies. Its MathJax must skip a label's $.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{_escaped(repr(self))}</p>'
            f'<table class="dataframe"><thead>{lines[0]}</thead><tbody>{"".join(lines[1:])}'
            f"</tbody></table>{below and f'<p><small>{_escaped(below)}</small></p>'}</div>"
        )


def table_of(result: Displayed) -> Table:
    return result._tabulated()


def one_row(
    name: str, row: Mapping[str, ShownCell], formats: Mapping[str, str] | None = None
) -> Table:
    return from_rows(name, "", [row], formats)


def _numbers(column: Column) -> Column:
    """The column with NaN for each missing number, so that it stays numeric."""
    if any(isinstance(each, str | bool | np.bool_) for each in column):
        return list(column)
    return np.array([np.nan if each is None else each for each in column])


def _short(value: ShownCell) -> str:
    if isinstance(value, str):
        return repr(value if len(value) <= 40 else f"{value[:39]}…")
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _escaped(words: str) -> str:
    return html.escape(printable(words))


def _tagged(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in cells) + "</tr>"


def from_rows(
    name: str,
    title: str,
    rows: Sequence[Mapping[str, ShownCell]],
    formats: Mapping[str, str] | None = None,
) -> Table:
    keys = dict.fromkeys(key for row in rows for key in row)
    return Table(
        name, title, {key: [row.get(key) for row in rows] for key in keys}, formats=formats or {}
    )


def _money_format(values: Sequence[ShownCell]) -> str | None:
    """A format with two decimals, or None if that would hide digits."""
    sizes = [abs(x) for x in values if isinstance(x, float) and 0 < abs(x) < math.inf]
    return ",.2f" if sizes and min(sizes) >= 5 and max(sizes) < 1e12 else None


def text(value: ShownCell, form: str | None = None) -> str:
    if isinstance(value, str):
        return value
    if value is None or value != value:
        return "-"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if form and form.endswith("%") and value < -10:  # a score has no floor
        return "under -1,000%"
    if form and form.endswith("%") and value >= 1000:
        return f"{100 * value:.1e}%"
    if form:
        return format(value, f"z{form}")  # z drops the sign of what rounds to 0
    if 100 <= abs(value) < 1e12:
        return f"{value:,.2f}"
    return f"{value:.4f}" if 1e-3 <= abs(value) < 100 else f"{value:.3g}"


def _csv_cell(value: ShownCell) -> ShownCell:
    if not isinstance(value, str):
        return "" if value is None or value != value else value
    # A spreadsheet would run these as formulas. Our own reader drops the quote again.
    risky = value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")
    return "'" + value if risky and not re.fullmatch(r"-[0-9]+(\.[0-9]+)?", value) else value
