"""What a workbook shows in a cell beyond its value: a per cent sign, a currency, or an error.

The library that reads the values gives none of these, and a cell that shows 70% holds 0.7.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import cache
from xml.etree import ElementTree
from xml.sax.saxutils import unescape

from bm_env import limits
from bm_env.errors import InputError
from bm_env.files.tables.numbers import Cell, Percent, currency_in, money_type

UNCOMPUTED = "(a formula without a saved value: open the workbook and save it)"

Show = Callable[[float], Cell]
Mark = tuple[int, int, Show | str]  # row and column from 0; how a number shows, or the cell's text


def _fraction(value: float) -> Percent:
    return Percent(f"{value * 100:.15g}")


def show_in(number_format: str) -> Show | None:
    """How a number appears in this format, or None if as it is."""
    code = re.sub(r"[_*].", "", number_format.split(";")[0])  # padding, which shows nothing
    tagged = re.findall(r"\[\$([^\]-]+)", code)
    quoted = [text.strip() for text in re.findall(r'"([^"]*)"', code)]
    escaped = "".join(re.findall(r"\\(.)", code)).strip()
    bare = re.sub(r'"[^"]*"|\\.|\[[^\]]*\]', "", code)
    if "%" in bare:
        return _fraction
    if "%" in (*quoted, escaped):
        return Percent
    for text in (*tagged, *quoted, escaped, re.sub(r"[-+#0?.,() ]", "", bare)):
        if currency := currency_in(text) or (text.casefold() if text in tagged else ""):
            return money_type(currency)
    return "{:+.15g}".format if code.lstrip('\\"').startswith("+") else None  # a step, as in +2


# Formats that a file need not spell out.
_BUILT_IN = {"9": "0%", "10": "0.00%"} | dict.fromkeys(("5", "6", "7", "8", "42", "44"), "$0")
_CELL = rb"<(?:\w+:)?c\s"
_PLACE = rb"""(?:[^>]*?\br=["']([A-Z]+)(\d+))?"""


class Xlsx:
    """Scans a sheet's XML with regular expressions: parsing a million rows takes a minute."""

    def __init__(self, data: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(data))
        book = self._targets("")[0][1]
        parts = self._targets(book)
        paths = {link.get("Id"): path for link, path in parts}
        self._sheets = {
            sheet.get("name"): paths[
                next(sheet.get(key) for key in sheet.attrib if key.endswith("}id"))
            ]
            for sheet in self._xml(book).iterfind("{*}sheets/{*}sheet")
        }
        self._shows: dict[bytes, Show] = {}
        for link, path in parts:
            if link.get("Type", "").endswith("/styles"):
                self._read_styles(self._xml(path))

    def _xml(self, path: str) -> ElementTree.Element:
        return ElementTree.fromstring(self._archive.read(path))

    def _targets(self, part: str) -> list[tuple[ElementTree.Element, str]]:
        """The links from a part of the archive, each with its path. The workbook comes first."""
        folder, name = posixpath.split(part)
        links = sorted(
            self._xml(posixpath.join(folder, "_rels", f"{name}.rels")),
            key=lambda link: not link.get("Type", "").endswith("/officeDocument"),
        )
        paths = (posixpath.join(folder, link.get("Target", "")) for link in links)
        return [
            (link, posixpath.normpath(path).lstrip("/"))
            for link, path in zip(links, paths, strict=True)
        ]

    def _read_styles(self, styles: ElementTree.Element) -> None:
        codes = _BUILT_IN | {
            each.get("numFmtId", ""): each.get("formatCode", "")
            for each in styles.iterfind("{*}numFmts/{*}numFmt")
        }
        for index, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
            if show := show_in(codes.get(style.get("numFmtId", ""), "")):
                self._shows[str(index).encode()] = show

    def marks(self, sheet: str) -> Iterator[Mark]:
        xml = self._archive.read(self._sheets[sheet])
        _check_extent(xml)
        if re.search(_CELL.replace(rb"\s", rb"(?:>|\s(?!r=)(?![^>]*\sr=))"), xml[:1_000_000]):
            xml = _with_places(xml)
        return self._marks(xml)

    def _marks(self, xml: bytes) -> Iterator[Mark]:
        if self._shows:
            styled = rb"""(?=[^>]*\bs=["'](%b)["'])""" % b"|".join(self._shows)
            for found in re.finditer(_CELL + styled + _PLACE, xml):
                yield int(found[3]) - 1, _column(found[2]), self._shows[found[1]]
        if b't="e"' in xml:
            error = rb'(?=[^>]*\bt="e")' + _PLACE + rb"[^>]*>(?:[^#]{0,2000}?>(#[^<]*))?"
            for found in re.finditer(_CELL + error, xml):
                yield int(found[2]) - 1, _column(found[1]), unescape((found[3] or b"#").decode())
        if re.search(rb"</(?:\w+:)?f>", xml):
            # A formula, then no value. An empty text is a value, and is marked as "str".
            formula = rb"[^>]*><(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)"
            empty = rb"(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></(?:\w+:)?v>)?</(?:\w+:)?c>"
            for found in re.finditer(
                _CELL + rb'(?![^>]*\bt="str")' + _PLACE + formula + empty, xml
            ):
                yield int(found[2]) - 1, _column(found[1]), UNCOMPUTED


@cache
def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def _with_places(xml: bytes) -> bytes:
    """The same sheet with every cell's place stated, which some programs leave out."""
    from openpyxl.utils import get_column_letter

    row = column = 0

    def placed(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column
        stated = re.search(rb"""\br=["']([A-Z]*)(\d+)""", tag[2])
        if tag[1].endswith(b"row"):
            row = int(stated[2]) if stated else row + 1
            column = 0
            return tag[0]
        column = _column(stated[1]) + 1 if stated else column + 1
        place = f' r="{get_column_letter(column)}{row}"'.encode()
        return tag[0] if stated else tag[1] + place + tag[2]

    return re.sub(rb"(<(?:\w+:)?(?:row|c))((?:[\s/][^>]*)?>)", placed, xml)


def _check_extent(xml: bytes) -> None:
    """The values are read into one block, so a stray cell far out could take all memory."""
    far = re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', xml)
    columns = max(map(_column, set(far)), default=0) + 1
    rows = max(map(int, re.findall(rb' r="[A-Z]+(\d+)"[^>/]*>', xml))) if far else 0
    if rows * columns > limits.CELLS:
        raise InputError(
            f"a sheet spans {rows:,} rows and {columns:,} columns, over the limit of "
            f"{limits.CELLS:,} cells. Copy the columns that you need to a new workbook."
        )


class Xls:
    def __init__(self, data: bytes) -> None:
        import xlrd

        self._book = xlrd.open_workbook(
            file_contents=data, formatting_info=True, logfile=io.StringIO()
        )

    def marks(self, sheet: str) -> Iterator[Mark]:
        import xlrd

        book = self._book
        page = self._book.sheet_by_name(sheet)
        formats = (book.format_map.get(style.format_key) for style in book.xf_list)
        shows = [show_in(each.format_str or "") if each else None for each in formats]
        for row in range(page.nrows):
            for column, cell in enumerate(page.row(row)):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    yield row, column, xlrd.error_text_from_code.get(cell.value, "#")
                elif cell.ctype == xlrd.XL_CELL_NUMBER and (show := shows[cell.xf_index]):
                    yield row, column, show


class Ods:
    """In an ods file, each cell states its own type."""

    def __init__(self, data: bytes) -> None:
        self._marks: dict[str, list[Mark]] = {}
        found: list[Mark] = []
        row = 0
        with zipfile.ZipFile(io.BytesIO(data)).open("content.xml") as stream:
            for _, element in ElementTree.iterparse(stream):
                if element.tag.endswith("}table-row"):
                    repeats = int(_attributes(element).get("number-rows-repeated", 1))
                    cells = list(_ods_cells(element))
                    if len(found) + repeats * len(cells) > limits.CELLS:
                        raise InputError(f"a sheet has over {limits.CELLS:,} cells. Give fewer.")
                    found += [(at, *cell) for cell in cells for at in range(row, row + repeats)]
                    row += repeats
                    element.clear()
                elif element.tag.endswith("}table"):
                    self._marks[_attributes(element).get("name", "")] = found
                    found = []
                    row = 0

    def marks(self, sheet: str) -> Iterator[Mark]:
        return iter(self._marks.get(sheet, []))


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.attrib.items()}


def _ods_cells(row: ElementTree.Element) -> Iterator[tuple[int, Show | str]]:
    column = 0
    for cell in row:
        stated = _attributes(cell)
        text = "".join(cell.itertext()).strip()
        kind = stated.get("value-type")
        repeats = int(stated.get("number-columns-repeated", 1))
        show: Show | str | None = None
        if kind == "percentage":
            show = _fraction
        elif kind == "error":
            show = text or "#"
        elif kind is None and "formula" in stated and not len(cell):
            show = UNCOMPUTED
        elif kind == "float" and text.endswith("%"):
            show = Percent
        elif currency := currency_in(stated.get("currency") or re.sub(r"[-0-9.,()\s]", "", text)):
            show = money_type(currency)
        if show is not None:
            yield from ((at, show) for at in range(column, column + min(repeats, 16_384)))
        column += repeats
