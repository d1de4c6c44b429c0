"""The rows of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bm_env import limits
from bm_env.errors import InputError, shown, suggest
from bm_env.files.numbers import Cell, Percent

UNCOMPUTED = "(a formula without a saved value: open the workbook and save it)"


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles it cannot keep
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged archive fails in any number of ways
        raise InputError(
            f"this is no readable xlsx workbook ({shown(error)}). Save it again, as xlsx or CSV."
        ) from None


class Workbook:
    def __init__(self, data: bytes, sheet: str | None) -> None:
        self._data = data
        with _reading():
            unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            if unpacked > limits.WORKBOOK_BYTES:
                raise InputError(
                    f"the workbook unpacks to over the limit of {limits.WORKBOOK_BYTES // 10**6:,}"
                    " MB. Save the sheet as CSV."
                )
            self._book = self._open(values=True)
        names = [page.title for page in self._book.worksheets]
        self.sheets = [
            page.title for page in self._book.worksheets if page.sheet_state == "visible"
        ]
        if sheet is not None:
            self.sheets = [name for name in names if name.casefold() == sheet.strip().casefold()]
            if not self.sheets:
                raise InputError(f"there is no sheet {shown(sheet)}. {suggest(sheet, names)}")

    def _open(self, values: bool) -> Any:
        import openpyxl

        return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=values)

    def rows(self, sheet: str) -> Iterator[list[Cell]]:
        from openpyxl.cell.read_only import EMPTY_CELL

        formulas, read = None, 0
        for number, row in enumerate(_rows(self._book[sheet])):
            cells = [_cell(cell) for cell in row]
            # A formula that was never computed reads as empty: look at the formulas to tell.
            if any(cell.value is None and cell is not EMPTY_CELL for cell in row):
                formulas = formulas or _rows(self._open(values=False)[sheet])
                for _ in range(number + 1 - read):
                    written = next(formulas)
                read = number + 1
                for index, (cell, source) in enumerate(zip(row, written, strict=False)):
                    if cell.value is None and cell.data_type == "n" and source.data_type == "f":
                        cells[index] = UNCOMPUTED
            yield cells


def _rows(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # some programs state a size that is too small
    rows = page.iter_rows()
    while True:
        with _reading():
            batch = [row for _, row in zip(range(1000), rows, strict=False)]
        if not batch:
            return
        yield from batch


def _cell(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if type(value) not in (int, float) or abs(value) > 1e300:
        return str(value)
    # A cell that shows 70% holds 0.7, unless the sign is quoted in its format.
    if "%" in cell.number_format and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return Percent(f"{value * 100:.15g}")
    return float(value)
