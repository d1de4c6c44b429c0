"""`design_rules`: the best levels for each number of classes and each step up for a claim."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bm_env.arrays import Floats
from bm_env.display import Displayed, ShownCell, Table, from_rows, table_of
from bm_env.errors import InputError, choice, collected_warnings, note, warn, whole
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.native import native_list
from bm_env.scenario.scenario import Scenario
from bm_env.terms.builders import step_scale
from bm_env.terms.scale import Scale, default_entry
from solvers.core.drivers import GAMMA_STEP
from solvers.core.errors import ConvergenceError
from solvers.insurer.design.designing import MAX_CLASSES, Design, check_portfolio, design
from solvers.insurer.design.pricing import PricedScale, Pricing

_TIE = 1e-5  # shares closer than this are alike, given the precision of the search


@dataclass(frozen=True, eq=False, repr=False)
class Candidate(Displayed):
    """One set of transition rules with its best levels.

    Attributes:
        classes, up: The number of classes, and the steps up for each claim.
        design: Its `Design`, whose `present` levels are flat.
        unbeaten: Whether no other candidate, nor the present scale, is better on one of the two
            shares and no worse on the other: the variance priced and the accidents unreported.
    """

    classes: int
    up: int
    design: Design
    unbeaten: bool = True

    def _tabulated(self) -> Table:
        return table_of(self.design)

    def _headline(self) -> dict[str, ShownCell]:
        return {"classes": self.classes, "up": self.up, "unbeaten": self.unbeaten}


@dataclass(frozen=True, eq=False, repr=False)
class RuleDesigns(Displayed):
    """The best levels for several transition rules.

    Attributes:
        candidates: A `Candidate` for each number of classes and each step up.
        best: The one with the least error. Among equal ones, it is the one with fewest classes.
        present: The figures of the scenario's own scale, as in `Design`.
        present_variance_priced: Its share of the variance priced, at a mean level of 100.
        present_unbeaten: As `unbeaten` of a candidate.
    """

    candidates: list[Candidate]
    best: Candidate
    present: PricedScale
    present_variance_priced: float
    present_unbeaten: bool

    def _tabulated(self) -> Table:
        def row(
            name: str, classes: int, up: int | None, scale: PricedScale, priced: float, mark: bool
        ) -> dict[str, ShownCell]:
            return {
                "scale": name,
                "classes": classes,
                "up": up,
                "variance priced": priced,
                "unreported accidents": scale.books.unreported_accidents,
                "lowest level": float(scale.levels.min()),
                "highest level": float(scale.levels.max()),
                "unbeaten": mark,
            }

        present = self.present, self.present_variance_priced, self.present_unbeaten
        rows = [row("present", len(self.present.levels), None, *present)]
        for each in self.candidates:
            figures = each.design, each.design.variance_priced, each.unbeaten
            rows.append(row("best" if each is self.best else "", each.classes, each.up, *figures))
        title = (
            "Each scale leads one class down after a claim-free year, and up for each claim. It is "
            "unbeaten if no other is as good on both shares, and better on one."
        )
        formats = dict.fromkeys(("variance priced", "unreported accidents"), ".2%")
        formats |= dict.fromkeys(("lowest level", "highest level"), ".1f")
        weight = [
            3,
            *(x.unbeaten + (x is self.best) + x.design.variance_priced for x in self.candidates),
        ]
        return replace(from_rows("candidates", title, rows, formats), weight=np.array(weight))

    def _headline(self) -> dict[str, ShownCell]:
        return {"present_variance_priced": self.present_variance_priced}


def design_rules(
    scenario: ScenarioLike,
    policy: str = "optimal",
    *,
    classes: Sequence[int],
    up: Sequence[int],
    shape: str = "rising",
    rated: bool = False,
    lowest: float = 1,
    highest: float | None = None,
    step: float | None = None,
    max_unreported: float | None = None,
    progress: Callable[[float], object] | None = None,
) -> RuleDesigns:
    """Search the transition rules too: run `design` on a `step_scale` for each pair of numbers.

    Args:
        classes: The numbers of classes to try.
        up: The steps up for a claim to try. A claim-free year leads one class down.
        scenario, policy, shape, rated, lowest, highest, step, max_unreported: As in `design`.
        progress: Called with 1 for each pair that is done.
    """
    scenario = load_one_driver(scenario)
    counts = _whole_numbers("classes", classes, 2, MAX_CLASSES)
    steps = _whole_numbers("up", up, 1, MAX_CLASSES)
    check_portfolio(scenario, choice("policy", policy, ("optimal", "always")), rated)
    if np.ptp(scenario.scale.deductibles):
        raise InputError(
            "The deductibles go by class, so other rules cannot take them over. Give one for all "
            "classes with --deductible."
        )
    designs: dict[tuple[int, int], Design | None] = {}
    candidates = []
    warned: dict[str, list[str]] = {}
    for count, steps_up in itertools.product(counts, steps):
        rules = count, min(steps_up, count - 1)  # any longer step also leads to the top
        if rules not in designs:
            with collected_warnings() as said:
                try:
                    found = design(
                        _on_rules(scenario, *rules),
                        policy,
                        shape=shape,
                        rated=rated,
                        lowest=lowest,
                        highest=highest,
                        step=step,
                        max_unreported=max_unreported,
                    )
                    designs[rules] = _with_entry(found, scenario)
                except ConvergenceError as error:
                    designs[rules] = None
                    said.append(f"{error} These rules are left out.")
            for message in said:
                warned.setdefault(message, []).append(f"{count} and {steps_up}")
        if (own := designs[rules]) is not None:
            candidates.append(Candidate(count, steps_up, own))
        if progress:
            progress(1)
    if not candidates:
        raise ConvergenceError("The search found no levels within these limits. Widen them.")
    for message, pairs in warned.items():
        warn(f"For the classes and steps up {'; '.join(pairs)}: {message}")
    present = Pricing(scenario, policy, rated, GAMMA_STEP).price(scenario.scale.levels)
    return _compared(candidates, present)


def _whole_numbers(key: str, given: Sequence[int], low: int, high: int) -> list[int]:
    numbers = sorted({whole(key, each, low, high) for each in native_list(given)})
    if not numbers:
        raise InputError(f"{key} is empty. Give at least one whole number.")
    return numbers


def _on_rules(scenario: Scenario, classes: int, up: int) -> Scenario:
    scale = replace(
        step_scale([100] * classes, up=up),
        base_premium=scenario.scale.base_premium,
        deductibles=scenario.scale.deductibles[0],
    )
    return scenario.replace(scale=scale)


def entry_on(new: Scale, present: Scale) -> int:
    """The entry class of a scale that names none: the present one, if the labels are the same."""
    if set(new.classes) == set(present.classes):
        return new.classes.index(present.classes[present.entry])
    return default_entry(new.levels, new.moves)


def _with_entry(found: Design, present: Scenario) -> Design:
    """The entry class does not change the long run, so it is chosen once the levels are known."""
    scale = found.scenario.scale
    entry = scale.classes[entry_on(scale, present.scale)]
    return replace(found, scenario=found.scenario.replace(entry=entry))


def _compared(candidates: list[Candidate], present: PricedScale) -> RuleDesigns:
    present_priced = 1 - present.rescaled_error / candidates[0].design.flat_error
    scales = [present, *(each.design for each in candidates)]
    priced = np.array([present_priced, *(each.design.variance_priced for each in candidates)])
    reported = np.array([1 - (each.books.unreported_accidents or 0) for each in scales])
    points = np.column_stack([priced, reported])
    unbeaten = [not any(_beats(other, own) for other in points) for own in points]
    marked = [replace(x, unbeaten=mark) for x, mark in zip(candidates, unbeaten[1:], strict=True)]
    best = marked[int(np.argmax(priced[1:] > priced[1:].max() - _TIE))]
    if present_priced > best.design.variance_priced + _TIE:
        note("The present scale prices more of the variance than the best of these rules.")
    return RuleDesigns(marked, best, present, present_priced, unbeaten[0])


def _beats(one: Floats, other: Floats) -> bool:
    return bool((one > other - _TIE).all() and (one > other + _TIE).any())
