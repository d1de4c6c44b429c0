"""Explains each term of a page where it first appears, for a reader who has only the page."""

import re
from collections.abc import Iterable

_EXPLANATIONS = {
    r"barrier": "A barrier, or optimal retention, is the loss above which a driver claims. They "
    "pay a smaller loss themselves.",
    r"hunger": "Bonus hunger is paying small losses oneself, to keep a lower premium.",
    r"stationary": "The stationary distribution is the share of drivers in each class in the long "
    "run.",
    r"\bCFTP\b": "CFTP, or coupling from the past, draws exact samples of the long-run class.",
    r"coalesce": "The coalescence time is how many years CFTP must go back until the starting "
    "class no longer matters.",
    r"\bRSAL\b": "The RSAL, or relative stationary average level, places the long-run mean premium "
    "between the lowest premium (0) and the highest (1).",
    r"efficiency": "An efficiency is the rise of premiums, in per cent, when accidents become 1% "
    "more frequent. Loimaranta's is for the long run, and De Pril's for a given starting class.",
    r"relativit": "A class's relativity is the accident frequency of its drivers, relative to that "
    "of all drivers. It is the level that would price them fairly (Norberg).",
    r"total variation": "The total variation distance is the share of drivers who would have to "
    "change class to make two distributions equal.",
    r"Norberg, promised|Tan, promised": "Norberg's and Tan's levels are the textbook ones. Their "
    "promised figures assume that every accident is reported, and the delivered ones let drivers "
    "respond.",
    r"variance priced": "The share of the variance priced is how much of the differences in "
    "drivers' risk the premiums reflect. The error is the mean squared gap between a driver's risk "
    "and their level.",
    r"loss ratio": "The loss ratio is the claims paid over the premium income.",
    r"\blapse": "A policy lapses when it is not renewed. New business is the policies that join.",
    r"\baided\b": "On the aided track a learner knows the contract, and may start its episodes "
    "anywhere.",
    r"\bbare\b": "On the bare track a learner only sees the environment's steps, from the entry "
    "class on.",
    r"\boffline\b": "On the offline track a learner gets only a log of another policy's steps.",
    r"cumulative regret": "Cumulative regret is what all the decisions of a training cost beyond "
    "the best ones.",
    r"myopic": "The myopic baseline is the best policy of a driver who expects no further "
    "accident.",
    r"\bIQM\b|interquartile": "The interquartile mean, or IQM, is the mean of the middle half of "
    "the scores.",
    r"optimality gap": "The optimality gap is the mean shortfall from 100%, with scores floored at "
    "0.",
    r"loss timing": "The loss timing says when in its period a loss is paid. A period, of which a "
    "year has one or more, has at most one accident.",
}


class Glossary:
    """Remembers which terms a page has explained so far."""

    def __init__(self) -> None:
        self._unexplained = dict(_EXPLANATIONS)

    def first_in(self, texts: Iterable[str]) -> list[str]:
        """The explanations of the terms that appear in these texts for the first time."""
        text = "\n".join(texts)
        found = [term for term in self._unexplained if re.search(term, text, re.IGNORECASE)]
        return [self._unexplained.pop(term) for term in found]
