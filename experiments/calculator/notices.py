"""What a driver's renewal notice shows, and questions that tell the classes behind it apart.

A scale with memory splits a level into classes such as 18/0 and 18/3, which no notice shows. The
questions are derived from the transition rules.
"""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from bm_env import Scale

_MOST_YEARS = 40  # that a question counts
_MOST_OPTIONS = 16  # for last year's notice


@dataclass(frozen=True)
class HistoryAnswer:
    label: str
    classes: list[int]  # those that a driver with this answer can be in


@dataclass(frozen=True)
class Question:
    text: str
    options: list[HistoryAnswer]


@dataclass(frozen=True)
class Notice:
    name: str  # the label of its classes, without their code
    label: str
    classes: list[int]
    questions: list[Question]  # the easiest first. The last one leaves a single class


def notices(scale: Scale) -> list[Notice]:
    names = _names(scale)
    groups: dict[str, list[int]] = defaultdict(list)
    for index, name in enumerate(names):
        groups[name].append(index)
    are_levels = names_are_levels(scale)
    are_discounts = names == [f"{100 - each:g}" for each in scale.levels]
    history = _History(scale, names)
    found = []
    for name in sorted(groups, key=float) if are_levels else groups:
        classes = groups[name]
        label = _label(scale, name, classes, are_levels, are_discounts)
        found.append(Notice(name, label, classes, history.questions(classes)))
    return found


def _names(scale: Scale) -> list[str]:
    """The labels without the code of a memory. A label such as SF 1/2 is a name of its own."""
    stems = [re.sub(r"(?<=.)/[\d+]+$", "", label) for label in scale.classes]
    counts = Counter(stems)
    labels = set(scale.classes)
    return [
        stem if stem not in labels and (counts[stem] > 1 or stem == f"{level:g}") else label
        for stem, label, level in zip(stems, scale.classes, scale.levels, strict=True)
    ]


def _label(scale: Scale, name: str, classes: list[int], is_level: bool, is_discount: bool) -> str:
    levels = set(scale.levels[classes].tolist())
    if len(levels) > 1 or not _has_percentages(scale):
        return f"Class {name}"
    level = levels.pop()
    forms = f"coefficient {level / 100:.{2 if level % 1 == 0 else 4}f}", _change(level)
    if is_level:
        return f"Level {name}: {', '.join(forms)}"
    if is_discount:
        return f"{name}% discount: {forms[0]}"
    return f"Class {name}: {', '.join(forms)}"


def names_are_levels(scale: Scale) -> bool:
    return _has_percentages(scale) and _names(scale) == [f"{each:g}" for each in scale.levels]


def _has_percentages(scale: Scale) -> bool:
    """Whether the levels are in per cent of a base premium, and not amounts of money."""
    spans_100 = scale.levels.min() <= 100 <= scale.levels.max()
    return bool(100 in scale.levels or (spans_100 and scale.base_premium != 100))


def _change(level: float) -> str:
    if level == 100:
        return "no discount"
    return f"{abs(level - 100):.4g}% {'discount' if level < 100 else 'surcharge'}"


def _years(count: int) -> str:
    return "1 year" if count == 1 else f"{count} years"


class _History:
    """The classes that a driver can be in, given how long they have been without a claim."""

    def __init__(self, scale: Scale, names: list[str]) -> None:
        self._scale = scale
        self._names = names
        self._rules = rules = scale.moves.reshape(len(scale), -1)
        self._claim_free = rules[:, 0].tolist()
        self._after_claims = set(np.unique(rules[:, 1:]).tolist())
        self._since_claim = self._by_year(self._after_claims)
        self._since_entry = self._by_year({scale.entry})

    def _by_year(self, start: set[int], within: set[int] | None = None) -> list[set[int]]:
        """The classes after each number of claim-free years, until more years change nothing."""
        reached = [start]
        while len(reached) <= _MOST_YEARS:
            following = {self._claim_free[index] for index in reached[-1]}
            following &= following if within is None else within
            if following == reached[-1]:
                break
            reached.append(following)
        return reached

    def questions(self, classes: list[int]) -> list[Question]:
        if len(classes) == 1:
            return []
        group = set(classes)
        levels = self._scale.levels
        by_level = [
            HistoryAnswer(self._level(alike[0]).capitalize(), alike)
            for level in sorted(set(levels[classes].tolist()))
            if (alike := [index for index in classes if levels[index] == level])
        ]
        by_claim_free_years = [
            *_spans(self._since_claim, group, lambda years: f"{years} since my last claim"),
            *_spans(self._since_entry, group, lambda years: f"{years}, and I have never claimed"),
        ]
        from_outside = {x for index, x in enumerate(self._claim_free) if index not in group}
        arrivals = group & (from_outside | self._after_claims | {self._scale.entry})
        by_stay = list(_spans(self._by_year(arrivals, group), group, str))
        easy = [
            Question("Which discount or surcharge does your notice show?", by_level),
            Question(
                "How many full policy years in a row have you had without a claim, before this "
                "one?",
                by_claim_free_years,
            ),
            Question(
                "How many full policy years in a row have you spent in this class without a claim, "
                "before this one?",
                by_stay,
            ),
            Question("What did last year's notice show?", self._by_last_year(group)),
        ]
        by_future = [HistoryAnswer(self._future(index), [index]) for index in classes]
        return [
            *(question for question in easy if _covers(question, group)),
            Question("Which of these fits your next years? Your insurer can tell you.", by_future),
        ]

    def _by_last_year(self, group: set[int]) -> list[HistoryAnswer]:
        scale = self._scale
        rules = self._rules
        reached = defaultdict(set)
        if scale.entry in group:
            reached["Nothing, since this is my first year"].add(scale.entry)
        for index in np.flatnonzero(np.isin(rules, list(group)).any(axis=1)).tolist():
            label = f"{self._names[index]} ({self._level(index)})"
            reached[label] |= group.intersection(rules[index].tolist())
        options = [HistoryAnswer(label, sorted(classes)) for label, classes in reached.items()]
        return options if len(options) <= _MOST_OPTIONS else []

    def _level(self, index: int) -> str:
        level = self._scale.levels[index]
        return _change(level) if _has_percentages(self._scale) else f"level {level:g}"

    def _future(self, index: int) -> str:
        after_claim = self._rules[index, 1]
        path = itertools.accumulate(range(6), lambda at, _: self._claim_free[at], initial=index)
        claim_free = ", ".join(self._level(at) for at in list(path)[1:])
        return f"Without a claim: {claim_free}. After a claim: {self._level(after_claim)}"


def _covers(question: Question, group: set[int]) -> bool:
    """Whether a driver in any of these classes has an answer."""
    return {index for option in question.options for index in option.classes} == group


def _spans(
    by_year: list[set[int]], group: set[int], label: Callable[[str], str]
) -> Iterable[HistoryAnswer]:
    """An option for each run of years that leaves the same classes. The last year is open."""
    for classes, run in itertools.groupby(enumerate(by_year), lambda each: sorted(each[1] & group)):
        years = [year for year, _ in run]
        if years[-1] == len(by_year) - 1:
            span = f"{_years(years[0])} or more"
        else:
            span = _years(years[0]) if len(years) == 1 else f"{years[0]} to {_years(years[-1])}"
        if classes:
            yield HistoryAnswer(label(span), classes)
