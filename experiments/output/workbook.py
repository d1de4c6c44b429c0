"""A command's tables as one xlsx workbook, a sheet for each."""

import io
import math
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

from bm_env import InputError
from bm_env.display import Table
from bm_env.errors import printable
from experiments.output import ownership

FORMAT = 1
_AUTHOR = "bm-env"
# The limits of a sheet, without its header.
_MAX_ROWS = 1_048_575
_MAX_COLUMNS = 16_384


def write_workbook(path: Path, tables: Sequence[Table], progress: Callable[[float], object]) -> str:
    """Write the tables, and return a note on any earlier file. `progress` gets each share done."""
    writer = f"workbook {path.name}"
    ownership.prepare(path.parent)
    if not _is_our_workbook(path):
        ownership.refuse_foreign_files(path.parent, [path.name], writer)
    book = openpyxl.Workbook(write_only=True)
    book.properties.creator = book.properties.lastModifiedBy = _AUTHOR
    book.properties.version = f"format {FORMAT}"
    work = sum(map(len, tables))
    for table in tables:
        if len(table.columns) > _MAX_COLUMNS:
            raise InputError(
                f"The table {table.name} is too wide for a sheet. Give --out a folder."
            )
        for index, row in enumerate(zip(*table.columns.values(), strict=True)):
            if index % _MAX_ROWS == 0:  # a longer table goes on in further sheets
                sheet = _new_sheet(book, table, index // _MAX_ROWS)
            sheet.append([_cell(sheet, value) for value in row])
            progress(1 / work)
    stream = io.BytesIO()
    book.save(stream)
    return ownership.write_files(path.parent, {path.name: stream.getvalue()}, writer)


def _is_our_workbook(path: Path) -> bool:
    """Whether bm-env is its author. If the ledger lacks such a workbook, it is copied aside."""
    try:
        with zipfile.ZipFile(path) as archive:
            return f">{_AUTHOR}</dc:creator>".encode() in archive.read("docProps/core.xml")
    except (OSError, KeyError, zipfile.BadZipFile):
        return False


def _new_sheet(book: Any, table: Table, part: int) -> Any:
    sheet = book.create_sheet(f"{table.name} {part + 1}" if part else table.name)
    sheet.freeze_panes = "A2"
    for place, (name, values) in enumerate(table.columns.items(), 1):
        longest = max(len(x) if isinstance(x, str) else 12 for x in (name, *values[:200]))
        sheet.column_dimensions[get_column_letter(place)].width = min(max(longest, 6) + 3, 60)
    header = [_cell(sheet, name) for name in table.columns]
    for cell, values in zip(header, table.columns.values(), strict=True):
        cell.font = Font(name="Calibri", size=11, bold=True)
        cell.alignment = Alignment(horizontal="left" if isinstance(values[0], str) else "right")
    sheet.append(header)
    return sheet


def _cell(sheet: Any, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, float) and value:  # the cell keeps every digit, and shows a few
        cell = WriteOnlyCell(sheet, value)
        size = abs(value)
        cell.number_format = "#,##0.00" if size >= 10 else "0.0000" if size >= 1e-3 else "0.00E+00"
        return cell
    if not isinstance(value, str):
        return value
    # Store it as text, so that 18/2 does not become a date, nor =1+1 a formula.
    cell = WriteOnlyCell(sheet, printable(value))
    cell.data_type = "s"
    cell.number_format = "@"
    return cell
