"""The rows of a workbook: xlsx, xls or ods."""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from bm_env import limits
from bm_env.errors import InputError, shown, suggest
from bm_env.files.tables.cell_formats import Ods, Xls, Xlsx
from bm_env.files.tables.cells import as_cell
from bm_env.files.tables.numbers import Cell

_ZIP = b"PK\x03\x04"
_OLD = b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD))


def is_workbook_file(path: object) -> bool:
    """Whether the path is a workbook. A pipe is not checked, as that would consume its bytes."""
    if not (isinstance(path, str | os.PathLike) and os.path.isfile(path)):
        return False
    with suppress(OSError), open(path, "rb") as stream:
        return is_workbook(stream.read(4))
    return False


@contextmanager
def _reading(data: bytes) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a damaged file fails in many ways, a Rust panic among them
        what = (
            "a damaged, very old or locked"
            if data.startswith(_OLD)
            else "not a readable xlsx or ods"
        )
        raise InputError(
            f"this is {what} workbook ({shown(error)}). Save it as xlsx or CSV, without a password."
        ) from None


class Workbook:
    """An open workbook. `sheets` lists the requested sheet, or else all visible sheets."""

    def __init__(self, data: bytes, sheet: str | None) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        self._data = data
        self._rows: dict[str, list[list[Any]]] = {}
        with _reading(data):
            self._formats = _formats_of(data)
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        pages = [page for page in self._book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
        self.sheets = [page.name for page in pages if page.visible == SheetVisibleEnum.Visible]
        if sheet is not None:
            names = [page.name for page in pages]
            self.sheets = [name for name in names if name.casefold() == sheet.strip().casefold()]
            if not self.sheets:
                raise InputError(f"there is no sheet {shown(sheet)}. {suggest(sheet, names)}")

    def rows(self, sheet: str) -> Iterator[list[Cell]]:
        if sheet not in self._rows:
            with _reading(self._data):
                self._rows[sheet] = self._read(sheet)
        for row in self._rows[sheet]:
            yield [cell if isinstance(cell, (float, str)) else as_cell(cell) for cell in row]

    def _read(self, sheet: str) -> list[list[Any]]:
        marks = self._formats.marks(sheet)
        rows = self._book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        for number, column, show in marks:
            # The library sees no value in such a cell, so the rows may be too short.
            if isinstance(show, str):
                rows += [[] for _ in range(number + 1 - len(rows))]
                rows[number] += [""] * (column + 1 - len(rows[number]))
                rows[number][column] = show
            elif number < len(rows) and column < len(row := rows[number]):
                value: Any = row[column]
                if type(value) is float or type(value) is int:
                    row[column] = show(value)
        return rows


def _formats_of(data: bytes) -> Xlsx | Xls | Ods:
    if data.startswith(_OLD):
        return Xls(data)
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
        raise InputError(
            f"the workbook unpacks to over the limit of {limits.WORKBOOK_BYTES // 10**6:,} MB. "
            "Save the sheet as CSV."
        )
    return Ods(data) if "content.xml" in archive.namelist() else Xlsx(data)
