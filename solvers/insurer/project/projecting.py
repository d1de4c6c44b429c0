"""`project`: the next years of an insurer's book."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError, located, note, number, whole
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.native import native_list
from bm_env.scenario.scenario import Scenario
from bm_env.terms.scale import Scale
from solvers.core.drivers import Drivers
from solvers.core.passes import add_up
from solvers.insurer.project import switching
from solvers.insurer.project.flows import BookFlows
from solvers.insurer.project.opening import Opening, opening_of
from solvers.insurer.project.results import Projection

if TYPE_CHECKING:
    from bm_env.files.claims.extract import Data, ReadOptions

Rates = float | Sequence[float] | Floats | Mapping[Any, float] | str | os.PathLike[str]

_MAX_YEARS = 10_000
_READING = 0.3  # the share of the progress that reading the book takes


def project(
    scenario: ScenarioLike,
    book: "Data | Mapping[Any, float]",
    claims: "Data | None" = None,
    *,
    years: int = 10,
    lapse: Rates = 0,
    new_business: Rates = 0,
    switch_to: ScenarioLike | Scale | None = None,
    mapping: Mapping[Any, Any] | str | os.PathLike[str] | None = None,
    calibrate: bool = True,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    only: Mapping[str, object] | None = None,
    exclude: Mapping[str, object] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    progress: Callable[[float], object] | None = None,
) -> Projection:
    """The exact expected premiums, claims and classes of an open book in the coming years.

    Args:
        scenario: The present scale and the drivers. It may have a `gamma_shape` and a population.
        book: The numbers of policies by class label, a table of "class" and "policies", or the
            policies that `fit` takes. A year of exposure counts as one policy.
        claims: A list of the book's claims, as in `fit`, if the policies do not count them.
        years: The number of years, of which the first is year 0: the book as it is given.
        lapse: The share of policies that leave after each year. Give one rate, or one for each
            class: as a list, by label, or as a table of two columns.
        new_business: The new policies of each year, as a share of the opening book. One rate enters
            in the entry class. Rates by class, in the forms of `lapse`, enter in those classes.
        switch_to: The scale from year 0 on: a scenario, a `Scale` or the file of a scale's table.
        mapping: The new label for each present one, a table of them, or "rank" to keep each class's
            place between the best and the worst. By default classes map by label if the new scale
            has them all, and otherwise by the nearest premium.
        calibrate: Whether the book's claim counts, if it has any, correct the mix of risks.
        columns: As in `fit`, for "class", "policies", "exposure", "claims", "amount", "id" and
            "claim_id".
        only, exclude, decimal, sheet, encoding: As in `fit`.
        progress: It gets each share of the work that is newly done.
    """
    from bm_env.files.claims.book import read_book  # the readers are slow to import
    from bm_env.files.claims.extract import ReadOptions
    from bm_env.files.tables.sources import sheet_for

    scenario = _checked(load_scenario(scenario))
    scale = scenario.scale
    years = whole("years", years, 1, _MAX_YEARS)
    reading = ReadOptions.of(columns, only, exclude, decimal, sheet, encoding)
    lapses = _rates("lapse", lapse, scale, reading)
    entering = _rates("new_business", new_business, scale, reading)
    if mapping is not None and switch_to is None:
        raise InputError("A mapping is for a switch of scale. Give the new scale with --switch-to.")
    new = None
    if switch_to is not None:
        options = {"decimal": decimal, "encoding": encoding}
        own_sheet = sheet_for([switch_to], sheet, [book, claims])
        new = switching.switched(scenario, switch_to, options | {"sheet": own_sheet})
        reading = replace(reading, sheet=sheet_for([book, claims], sheet, [switch_to]))

    report = progress or (lambda share: None)
    given = read_book(scale, book, claims, reading, lambda x: report(x * _READING))
    size = given.policies.sum()
    in_entry = isinstance(entering, float)
    entrants = size * (
        _in_entry_class(entering, scale) if isinstance(entering, float) else entering
    )
    flows = BookFlows(Drivers.of_portfolio(scenario), np.zeros(len(scale)) + lapses, entrants)
    opening = opening_of(given, flows, calibrate)
    observed = None if given.claims is None else float(given.claims.sum())

    def done(share: float) -> None:
        report(share * (1 - _READING) / (1 if new is None else 4))

    unchanged = _projected(scenario, opening, observed, years, done)
    if new is None:
        return unchanged
    moved, switch = _after_switch(opening, scale, new, mapping, in_entry, reading)
    found = _projected(new, moved, observed, years, done)
    before, after = (x.flows.run(x.policies, years, "always", done) for x in (opening, moved))
    with np.errstate(invalid="ignore"):  # the mean loss may be infinite
        paid = found.claims_paid - unchanged.claims_paid - (after.claims_paid - before.claims_paid)
    return replace(
        found,
        unchanged=unchanged,
        switch=switch,
        claims_from_response=found.claims - unchanged.claims - (after.claims - before.claims),
        claims_paid_from_response=paid,
    )


def _checked(scenario: Scenario) -> Scenario:
    scenario.need_one_driver("A projection")
    if scenario.driver.horizon:
        raise InputError(
            "A projection needs contracts without an end, since drivers who lapse keep their "
            "class. Leave the horizon out, and give the lapses with --lapse."
        )
    return scenario


def _by_label(
    given: object, scale: Scale, column: str, numeric: bool, reading: "ReadOptions"
) -> dict[str, Any] | None:
    from bm_env.files.tables.by_class import labelled, read_by_class

    by_label = labelled(given)
    is_table = isinstance(given, str | os.PathLike | Mapping) or hasattr(given, "columns")
    if by_label is None and is_table:
        return read_by_class(given, scale, column, numeric, reading.decimal, reading.encoding)
    return by_label


def _rates(key: str, given: Rates, scale: Scale, reading: "ReadOptions") -> float | Floats:
    """One rate, or one for each class. Only new business may leave classes out."""
    from bm_env.files.tables.by_class import numbers_by_classes

    with located(key):
        by_label = _by_label(given, scale, key.replace("_", " "), True, reading)
        if by_label is None and np.ndim(given):  # type: ignore[arg-type]
            rates = native_list(given)
            if len(rates) != len(scale):
                raise InputError(
                    f"there are {len(rates)} rates for {len(scale)} classes. Give one for each "
                    "class, or one for all with a decimal point, such as 0.12."
                )
            by_label = dict(zip(scale.classes, rates, strict=True))
        if by_label is not None:
            classes, values = numbers_by_classes(scale, by_label, 1)
            if len(values):
                note(f"The {key} rates run from {values.min():.2%} to {values.max():.2%}.")
            if key == "new_business":
                rates_by_class = values / classes.sum(axis=1) @ classes
                number("the sum of the rates", round(rates_by_class.sum(), 9), 0, 1)
                return rates_by_class
            if (wrong := np.flatnonzero(classes.sum(axis=0) != 1)).size:
                fault = "several rates" if classes[:, wrong[0]].any() else "no rate"
                raise InputError(f"class {scale.classes[wrong[0]]} has {fault}. Give it one.")
            return values @ classes
    return number(f"{key} (a share, such as 0.12 for 12%)", given, 0, 1)


def _in_entry_class(amount: float, scale: Scale) -> Floats:
    return amount * (np.arange(len(scale)) == scale.entry)


def _projected(
    scenario: Scenario,
    opening: Opening,
    observed: float | None,
    years: int,
    progress: Callable[[float], object],
) -> Projection:
    totals = opening.flows.run(opening.policies, years, "optimal", progress)
    if opening.calibration == "frequency":
        frequency = float(opening.flows.drivers.frequency[0])
        types = [replace(each, frequency=None) for each in scenario.population]
        scenario = scenario.replace(frequency=frequency, population=types)
    return Projection(*totals, opening.implied_claims, observed, opening.calibration, scenario)


def _after_switch(
    opening: Opening,
    old: Scale,
    new: Scenario,
    mapping: object,
    in_entry: bool,
    reading: "ReadOptions",
) -> tuple[Opening, switching.Switch]:
    """The same drivers in their new classes. New business that was `in_entry` stays so."""
    flows = opening.flows
    scale = new.scale
    policies = opening.policies.sum(axis=0)
    if mapping is None:
        index, rule = switching.corresponding(old, scale)
        switching.warn_of_doubtful_mapping(old, scale, index, rule)
    elif isinstance(mapping, str) and mapping == "rank":
        index, rule = switching.by_rank(old, scale), "rank"
    else:
        with located("mapping"):
            by_label = _by_label(mapping, old, "new class", False, reading)
            if by_label is None:
                raise InputError("give the new label for each present one, or a table of them.")
            used = (policies > 0) | ((flows.entrants > 0) & (not in_entry))
            index, rule = switching.mapped(old, scale, by_label, used), "mapping"
    entrants = np.bincount(index, flows.entrants, len(scale))
    moved = BookFlows(
        replace(flows.drivers, scenario=new.without_portfolio()),
        switching.lapse_on(scale, flows.lapse, index, policies),
        _in_entry_class(entrants.sum(), scale) if in_entry else entrants,
    )
    labels = tuple(scale.classes[at] for at in index)
    switch = switching.Switch(
        old.classes, policies, labels, old.premiums, scale.premiums[index], rule
    )
    in_new_classes = add_up(opening.policies, index, len(scale))
    return opening._replace(flows=moved, policies=in_new_classes), switch
