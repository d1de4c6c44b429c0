"""Numbers as spreadsheets show them. The decimal mark is settled for a whole column at once."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError, shown

Cell = str | float  # a workbook's numbers stay numbers; an empty cell is ""


class Percent(float):
    """A workbook's percentage, as shown: 70 for 70%."""


class Money(float):
    """A workbook's number, shown with a currency."""

    __slots__ = ()
    currency = ""


@cache
def money_type(currency: str) -> type[Money]:
    """The `Money` subclass of a currency. A class for each keeps cells as small as floats."""
    return type("Money", (Money,), {"__slots__": (), "currency": currency})


# What R, SQL, SAS, Stata, pandas and Excel (in several languages) write for a missing value.
_MISSING = re.compile(
    r"<?n/?a>?|-?nan|nat|none|\(?null\)?|\\n|\.[a-z_]?|-?1\.#(ind|qnan)"
    r"|#(n/a|n/a n/a|na|nv|n/d|n/b|н/д|i/t|yok|puuttuu!?|saknas!)",
    re.IGNORECASE,
)
_THREE_DECIMALS = ("tnd", "kwd", "bhd", "jod", "omr", "lyd", "iqd")
_CURRENCY = re.compile(
    "eur|euros?|usd|gbp|chf|mad|dhs?|brl|myr|rm|hkd|twd|ntd|jpy|cny|rmb|cad|aud|nzd|sek|nok|dkk|"
    "isk|pln|czk|huf|ron|bgn|try|tl|rub|uah|inr|rs|zar|sgd|krw|mxn|ars|clp|cop|aed|sar|ils|thb|"
    r"idr|rp|php|vnd|egp|tnd|kwd|bhd|jod|omr|lyd|iqd|dzd|ngn|kes|xof|xaf|s?fr|kr|zł|kč|ft|lei|лв|руб|р|грн|円|元|د\.م"
)
_PARTS = re.compile(
    r"(?P<before>[^0-9]{0,12}?)(?P<digits>[.,]?[0-9](?:[0-9., ']*[0-9])?)(?:[.,]-*(?![^ ]))?"
    r"(?P<power>[eE][-+]?[0-9]{1,3})?(?P<after>[^0-9]{0,12})"
)
_LOOK_ALIKES = str.maketrans("−–—’‘`٪٫٬", "---'''%.'", "\u200b\u200e\u200f\ufeff")


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = "|".join(
        f"[1-9][0-9]{{0,2}}(?:{g}[0-9]{{3}})+|[1-9][0-9]?(?:{g}[0-9]{{2}})+{g}[0-9]{{3}}"
        for g in (re.escape(group), " ", "'")
    )
    return re.compile(f"(?:{grouped}|[0-9]*)(?:{re.escape(mark)}[0-9]+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_WITHOUT_GROUPS = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_PLAIN = re.compile(r"-?[0-9]+(?:([.,])(?:[0-9]{1,2}|[0-9]{4,}))?")


@dataclass(frozen=True)
class _Affixes:
    sign: int
    unit: str  # "", "%" or a currency


@lru_cache(maxsize=1024)
def _affixes(before: str, after: str) -> _Affixes | None:
    text = (before + "#" + after).replace(" ", "").casefold()
    bracketed = re.fullmatch(r"([^()]*)\(([^()]*#[^()]*)\)([^()]*)", text)
    text = "".join(bracketed.groups()) if bracketed else text
    minus = text.count("-") + bool(bracketed)
    if minus + text.count("+") > 1:
        return None
    first, _, last = text.replace("-", "").replace("+", "").partition("#")
    units = [unit for unit in (first.rstrip("."), last.rstrip(".")) if unit]
    for unit in units:
        # A symbol may follow a country's letters, as in R$ or HK$. But k€ is a thousand euros.
        symbol = unicodedata.category(unit[-1]) == "Sc" and len(unit) <= 3
        symbol = symbol and (len(unit) == 1 or (unit[:-1].isalpha() and unit[:-1] not in "kmt"))
        if not (symbol or _CURRENCY.fullmatch(unit) or units == ["%"]):
            return None
    unit = units[0] if units else ""
    same = {"€": "eur", "euro": "eur", "euros": "eur", "£": "gbp", "$": "usd", "us$": "usd"}
    return _Affixes(-1 if minus else 1, same.get(unit, unit))


def readings(text: str) -> tuple[float | None, float | None, str] | None:
    """A number's value if the decimal mark is a point, and if it is a comma; and its unit."""
    if plain := _PLAIN.fullmatch(text):
        value = float(text.replace(",", "."))
        return None if plain[1] == "," else value, None if plain[1] == "." else value, ""
    if not text.isascii():  # superscripts and fractions must not turn into digits
        if any(unicodedata.category(letter) == "No" for letter in text):
            return None
        text = unicodedata.normalize("NFKC", text).translate(_LOOK_ALIKES).strip()
        text = "".join(str(unicodedata.decimal(letter, letter)) for letter in text)  # any script's
    parts = _PARTS.fullmatch(text) if len(text) < 400 else None
    if not parts:
        return None
    before = parts["before"]
    digits = parts["digits"]
    if digits[0] == "." and before[-1:].isalpha():  # the point of "Fr.5"
        digits = digits[1:]
    affixes = _affixes(before, parts["after"])
    if not affixes:
        return None
    point, comma = (
        affixes.sign * float(digits.translate(_WITHOUT_GROUPS[mark]) + (parts["power"] or ""))
        if _GRAMMARS[mark].fullmatch(digits) and not (parts["power"] and other in digits)
        else None
        for mark, other in (".,", ",.")
    )
    return None if point is None and comma is None else (point, comma, affixes.unit)


def unit_of(cell: Cell) -> str:
    if not isinstance(cell, str):
        return "%" if isinstance(cell, Percent) else getattr(cell, "currency", "")
    read = readings(cell)
    return read[2] if read else ""


def currency_in(text: str) -> str:
    """The currency that this sign or code stands for, or ""."""
    affixes = _affixes(unicodedata.normalize("NFKC", text), "") if len(text) < 12 else None
    return affixes.unit if affixes and affixes.unit != "%" else ""


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or readings(cell.strip()) is not None


def is_blank(text: str) -> bool:
    """Empty, a mark for a missing value, or the dash that accounting formats show for 0."""
    return not text or bool(re.fullmatch(r"[$€£ ]*[-–—][$€£ ]*", text) or _MISSING.fullmatch(text))


def parse_numbers(
    cells: Sequence[Cell],
    where: Callable[[int], str],
    *,
    decimal: str | None = None,
    comma_separated: bool = False,
    percent: Callable[[int], bool] = lambda _: False,
) -> Floats:
    """The cells' values, with NaN for blank ones.

    `where` names a cell's place in messages, and `percent` says whether that cell may have a per
    cent sign.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is {shown(decimal)}. Give "." or ",".')
    values = np.full(len(cells), np.nan)
    with_comma = {}
    clues: dict[str, int] = {}
    currencies: dict[str, int] = {}
    for index, cell in enumerate(cells):
        if type(cell) is float:
            values[index] = cell
            continue
        read = readings(cell) if isinstance(cell, str) else (cell, cell, unit_of(cell))
        if read is None:
            if is_blank(str(cell)):
                continue
            raise InputError(f"{where(index)}: {shown(cell)} is not a number. Fix or empty it.")
        point, comma, unit = read
        if unit == "%" and not percent(index):
            raise InputError(f"{where(index)}: {_shown(cell)} is a percentage. Give it in money.")
        if unit and unit != "%":
            currencies.setdefault(unit, index)
        values[index] = comma if point is None else point
        if point is None or comma is None:
            clues.setdefault("," if point is None else ".", index)
        elif point != comma:
            with_comma[index] = comma

    def both(first: int, second: int) -> str:
        return (
            f"{where(first)} has {_shown(cells[first])} and {where(second)} {_shown(cells[second])}"
        )

    if len(currencies) > 1:
        raise InputError(f"{both(*list(currencies.values())[:2])}. Use one currency.")
    for mark, index in clues.items():
        if decimal and mark != decimal:
            raise InputError(
                f"{where(index)}: {shown(cells[index])} does not fit decimal = {decimal!r}. "
                "Fix the cell or the option."
            )
    if len(clues) > 1:
        raise InputError(f"{both(*clues.values())}. Use one decimal mark throughout.")
    mark = decimal or next(iter(clues), "") or _mark_of_money(cells, with_comma)
    if with_comma and not mark and not (comma_separated and _all_decimal(cells, with_comma)):
        index = next(iter(with_comma))
        raise InputError(
            f"{where(index)}: {shown(cells[index])} is ambiguous: it may be {values[index]:g} or "
            f"{with_comma[index]:g}. State the decimal mark: --decimal . or --decimal , "
            '(decimal = "." or "," in a scenario file).'
        )
    if mark == ",":
        values[list(with_comma)] = list(with_comma.values())
    for index in np.flatnonzero(np.isinf(values)).tolist():
        if isinstance(cells[index], str):
            raise InputError(f"{where(index)}: {shown(cells[index])} is too large. Fix it.")
    return values


def _shown(cell: Cell) -> str:
    return shown(cell if isinstance(cell, str) else f"{cell:g} {unit_of(cell).upper()}")


def _mark_of_money(cells: Sequence[Cell], doubtful: dict[int, float]) -> str:
    """Money rarely has three decimals, so $1,200 implies that the decimal mark is a point."""
    texts = [str(cells[index]) for index in doubtful]
    if any(unit_of(text) in ("", "%", *_THREE_DECIMALS) for text in texts):
        return ""
    marks = {"." if re.search("[0-9],[0-9]", text) else "," for text in texts}
    return marks.pop() if len(marks) == 1 else ""


def _all_decimal(cells: Sequence[Cell], doubtful: dict[int, float]) -> bool:
    """In a comma-separated file 1.250 is a decimal, unless it is among numbers such as 950."""
    if not all(re.fullmatch(r"-?[0-9]+\.[0-9]{3}", str(cells[index])) for index in doubtful):
        return False
    digits = [
        len(cell) for cell in cells if isinstance(cell, str) and cell.isdigit() and cell != "0"
    ]
    return not digits or max(digits) > 3
