"""The words and remarks that printed class labels have, as in "Nil" or "9 years or more"."""

import re
import unicodedata

# Whole words, without accents. The headers of a printed scale use them too.
ZERO = """no none zero nil free without sans aucun kein keine ohne null schadenfrei schadensfrei
    nessun nessuno senza sin cero ningun ninguno sem nenhum geen nul schadevrij ingen inga noll bez
    brak без нет ноль 無 无 零 なし 무사고"""
_OPEN = r"\+|≥|>|more|plus|mehr|\bmas\b|\bmais\b|\bpiu\b|meer|более|以上"


def unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.replace("ł", "l").replace("\u0131", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


_ZEROS = frozenset(unaccented(ZERO).split())


def is_zero_word(cell: object) -> bool:
    return isinstance(cell, str) and unaccented(cell.lower()) in _ZEROS


def is_open_ended(name: str) -> bool:
    """Whether a header or label is open-ended, as in "2 or more"."""
    return bool(re.search(_OPEN, unaccented(name)))


def stem(label: str) -> str:
    """The label without a remark in brackets or a footnote's star: "6" for "6 (new)"."""
    return re.sub(r"(?:[(\[\uff08][^()\[\]]*[)\]\uff09]|\*)$", "", label).rstrip("* ") or label
