"""Words in a scale's headers. They only confirm what its structure shows, and break ties."""

import re
import unicodedata

from bm_env.files.tables.numbers import currency_in
from bm_env.terms.label_words import ZERO, unaccented

# Beginnings of words, without accents; _ is a space. Scripts without spaces match anywhere.
_WORDS = {
    "class": """class klas clase clasa stuf grade grado trede trida trieda osztaly luokka degre
        echelon escal basamak sinif kademe razred клас κατηγορ 等級 等级 级别 등급 الدرجة الفئة""",
    "percent": """prem prim praem pramie beitrag level nivel niveau livello rate relativ taux tasa
        skladk stawk pojistn dij maksu percent prozent тариф преми ставк
        保険料 保费 保費 보험료 القسط""",
    "coefficient": r"""coef koef kerroin factor faktor facteur fattore fator multipl wspolczynnik
        katsayi szorzo crm\b kbm\b коэф коеф кбм συντελεστ 係数 系数 係數 계수 معامل""",
    "discount": r"""discount rabat rabais reduc remise sconto descuento desconto korting nachlass
        znizk slev zlav kedvezm alennus indirim popust bonific diskon ncd\b ncb\b скидк знижк εκπτωσ
        割引 割増引 折扣 할인 خصم""",
    "surcharge": """surcharge loading zuschlag majoration maggioraz recargo agrav toeslag zwyzk
        prirazk surprim надбавк 割増 할증""",
    "deductible": """deductible deducible deductibil dedutivel excess franchi franqui fransi
        franszyz selbstbe eigen_risico egenandel sjalvrisk selvrisiko omavastuu spoluucast onresz
        udzial_wlasny muafiyet франшиз 免責 免赔 自負額 자기부담""",
}
# Whole words, for 0, 1, 2, ... claims.
_COUNTS = [
    ZERO,
    "one first a_claim un une uno una um uma ein eine einem een ett jedna jeden один одна одной 一",
    "two second deux dos due dois duas zwei twee tva dwie dwa dve два две двух 二 两 兩",
    "three third trois tres tre drei drie trzy три трех 三",
    "four quatre cuatro quattro quatro vier fyra cztery четыре четырех 四",
    "five cinq cinco cinque funf vijf пять 五",
]
_OVER = (
    r"(?:>|more than|over|plus de|mehr als|mas de|mais de|piu di|oltre|meer dan|более|больше) ?$"
)
_CLAIM_FREE = (
    r"claim.?free without sans ohne schadens?frei(e[nms]?)? senza sin sem schadevrij bez без"
)
_EACH = "per each every je jeder pro par chaque ogni cada каждыи"
_PART_OF_A_YEAR = r"month\w* quarterly weekly mensuel\w* monat\w* mensil\w* mensual\w* maand\w*"


def _pattern(words: str, end: str = "") -> re.Pattern[str]:
    options = (word if word[0] >= "\u3000" else rf"\b{word}{end}" for word in words.split())
    return re.compile(unaccented("|".join(options)).replace("_", " "))


_MEANINGS = {meaning: _pattern(words) for meaning, words in _WORDS.items()}
_NUMBER_WORDS = [_pattern(words, r"\b") for words in _COUNTS]
_NO_CLAIM, _FOR_EACH, _NOT_YEARLY = (
    _pattern(x, r"\b") for x in (_CLAIM_FREE, _EACH, _PART_OF_A_YEAR)
)


def meanings(name: str) -> set[str]:
    """The meanings that a header has: keys of `_WORDS`, "malus" and "money"."""
    bare = unaccented(name).replace("_", " ")
    found = {meaning for meaning, words in _MEANINGS.items() if words.search(bare)}
    if re.search(r"\bmalus\b", bare) and "bonus" not in bare:
        found.add("malus")  # a surcharge, or a level that is never a bonus
    # Codes such as TRY and FT are words too, so most count only in brackets or after "in".
    units = re.findall(
        r"[(\[]([^()\[\]]*)[)\]]|\b(?:in|en) (\S+)$|\b(eur|euros?|usd|gbp|chf)\b", name
    )
    signs = any(unicodedata.category(letter) == "Sc" for letter in name)
    if signs or any(currency_in("".join(unit)) for unit in units):
        found.add("money")
    return found


def claim_counts(name: str) -> range | None:
    """The numbers of claims that a header names: one, or several as in "2-3 claims"."""
    bare = unaccented(name).replace("_", " ")
    if span := re.fullmatch(r"\D*(\d{1,2}) ?(?:[-–]|to|or|ou|oder|o) ?(\d{1,2})\D*", bare):
        return range(int(span[1]), int(span[2]) + 1) or None
    if _NO_CLAIM.search(bare):  # any number beside it counts years, or marks a footnote
        return range(1)
    numbers = list(re.finditer(r"\d+(?:[.,]0+\b)?", bare))
    if len(numbers) == 1 and len(digits := re.split("[.,]", numbers[0][0])[0]) <= 4:
        count = int(digits) + bool(re.search(_OVER, bare[: numbers[0].start()]))
        return range(count, count + 1) if not 1900 <= count <= 2100 else None
    spelt = [
        (count, word) for count, words in enumerate(_NUMBER_WORDS) if (word := words.search(bare))
    ]
    if numbers or len(spelt) != 1:
        return None
    count = spelt[0][0] + bool(re.search(_OVER, bare[: spelt[0][1].start()]))
    return range(count, count + 1)


def is_per_claim(name: str) -> bool:
    return bool(_FOR_EACH.search(unaccented(name)))


def is_not_yearly(name: str) -> bool:
    return bool(_NOT_YEARLY.search(unaccented(name)))
