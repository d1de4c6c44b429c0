"""The command that projects a book."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import solvers
from bm_env import InputError
from bm_env.display import Column, Table, table_of, text
from experiments.cli import findings
from experiments.cli.extract_options import (
    AmountColumn,
    ClaimIdColumn,
    ClaimsColumn,
    ClassColumn,
    ExposureColumn,
    IdColumn,
    Only,
    column_option,
    filters_of,
)
from experiments.cli.options import AllRows, Given, JsonOption, Out, takes_scenario
from experiments.cli.output import Page, answer, export
from experiments.output import terminal
from experiments.records import as_json as records
from experiments.records.assumed import Assumed
from solvers.insurer.project.projecting import Rates
from solvers.insurer.project.results import FIGURES


@takes_scenario
def project(
    given: Given,
    book: Annotated[
        Path, typer.Option(help="A table of class and policies, or the policies that fit reads.")
    ],
    claims: Annotated[
        Path | None, typer.Option(help="The book's claims, if its policies do not count them.")
    ] = None,
    years: Annotated[int, typer.Option(help="The number of years, from year 0.")] = 10,
    lapse: Annotated[
        str,
        typer.Option(
            help="The share of policies that leave each year: one rate, CLASS=RATE,... or a table."
        ),
    ] = "0",
    new_business: Annotated[
        str,
        typer.Option(
            help="Each year's new policies, as a share of the opening book. One rate enters in the "
            "entry class. Or give CLASS=RATE,... or a table."
        ),
    ] = "0",
    switch_to: Annotated[
        str | None, typer.Option(help="The scale from year 0 on: a scenario or a scale's table.")
    ] = None,
    mapping: Annotated[
        str | None,
        typer.Option(
            help="A table of each class and its new class; or rank, to keep their places."
        ),
    ] = None,
    calibrate: Annotated[
        bool, typer.Option(help="Correct the mix of risks by the book's claim counts.")
    ] = True,
    only: Only = None,
    class_column: ClassColumn = None,
    policies_column: Annotated[str | None, column_option("numbers of policies")] = None,
    exposure_column: ExposureColumn = None,
    claims_column: ClaimsColumn = None,
    amount_column: AmountColumn = None,
    id_column: IdColumn = None,
    claim_id_column: ClaimIdColumn = None,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: JsonOption = False,
) -> None:
    """Project a book's premiums and claims year by year, with or without a switch of scale."""
    named = {"class": class_column, "policies": policies_column, "exposure": exposure_column}
    named |= {"claims": claims_column, "amount": amount_column}
    named |= {"id": id_column, "claim_id": claim_id_column}
    kept, excluded = filters_of(only or [])
    given.warn_of_illustrative_premium("--base-premium")
    with terminal.counting("projecting", 1) as add:
        found = solvers.project(
            given.scenario,
            book,
            claims,
            years=years,
            lapse=_rates("--lapse", lapse),
            new_business=_rates("--new-business", new_business),
            switch_to=switch_to,
            mapping=mapping,
            calibrate=calibrate,
            columns={column: name for column, name in named.items() if name is not None},
            only=kept,
            exclude=excluded,
            progress=add,
            **given.reading(book, claims, switch_to),
        )
    present = found.unchanged or found
    tables = _tables(found)
    parts: list[str | Table] = [_opening(present), *_switch(found), *tables]
    parts.append(_method(found, lapse, new_business))
    assumed = Assumed.of(present.scenario)
    page = Page(
        "project",
        f"The book in {book.name} on {given.subject}",
        findings.of_projection(found),
        parts,
        lambda figures: figures.projected(found),
        "insurer",
    )
    export(given, out, lambda: _written(found, parts), assumed, page)
    answer(
        _record(found) | {"lapse": lapse, "new_business": new_business},
        parts,
        as_json,
        assumed,
        all_rows,
    )
    if out is None:
        terminal.note("--out FOLDER writes the tables, the policies by class and a page.")


def _rates(option: str, written: str) -> Rates:
    if Path(written).is_file():
        return Path(written)
    try:
        if "=" not in written:
            rates = [float(each) for each in written.split(",")]
            return rates[0] if len(rates) == 1 else rates
        pairs = [each.rpartition("=") for each in written.split(",")]
        by_label = {label.strip(): float(rate) for label, _, rate in pairs}
        if "" in by_label or len(by_label) < len(pairs):
            raise ValueError
        return by_label
    except ValueError:
        raise InputError(
            f"{option} {written} is neither rates nor a file that exists. Write 12% as 0.12, and "
            "rates by class as A=0.1,B=0.2, with each class once."
        ) from None


def _opening(found: solvers.Projection) -> str:
    policies = found.policies[0]
    implied = f"{found.implied_claims / policies:.4f} claims a year for each policy"
    book = f"The book has {policies:,.0f} policies"
    if found.observed_claims is None:
        return (
            f"{book} and no claim counts. The scenario implies {implied}. If your book has another "
            "rate, add a column of claims to calibrate the risks."
        )
    book += f" and {found.observed_claims:,.0f} claims"
    alone = f"The scenario alone implies {found.implied_claims:,.0f}, or {implied}."
    if found.calibration == "none":
        return f"{book}. {alone} The risks were not calibrated."
    what = "The mix of risks in each class" if found.calibration == "mix" else "The frequency"
    message = f"{book}. {alone} {what} was calibrated, and year 0 has {found.claims[0]:,.0f}."
    if found.calibration == "mix":
        message += " New business has the scenario's own mix."
    return message


def _switch(found: solvers.Projection) -> list[str | Table]:
    switch = found.switch
    if switch is None:
        return []
    sides = []
    for word, count, mean in (
        ("more", switch.paying_more, switch.mean_rise),
        ("less", switch.paying_less, switch.mean_fall),
    ):
        amount = f", by {mean:,.2f} on average" if count else ""
        sides.append(f"{count:,.0f} pay {word}{amount}" if count else f"none pays {word}")
    scale = found.scenario.scale
    return [
        f"Of the policies, {sides[0]} at once, and {sides[1]}. The new scale has the base premium "
        f"{scale.base_premium:,.6g} and the entry class {scale.classes[scale.entry]}.",
        table_of(switch),
    ]


def _tables(found: solvers.Projection) -> list[Table]:
    before = found.unchanged
    if before is None:
        return [table_of(found), _distribution(found, "distribution", "")]
    return [
        _side_by_side(found, "premiums", "Premiums", ["policies", "premium_income", "mean_level"]),
        _side_by_side(found, "claims", "Claims", ["claims", "claims_paid", "unreported_accidents"]),
        _side_by_side(found, "loss_ratio", "Loss ratios", ["loss_ratio", "steady_base_premium"]),
        _response(found, before),
        _distribution(found, "distribution", ", after the switch"),
    ]


def _side_by_side(found: solvers.Projection, name: str, title: str, figures: list[str]) -> Table:
    columns: dict[str, Column] = {"year": list(range(len(found.claims)))}
    formats: dict[str, str] = {}
    for figure in figures:
        for side, projection in (("", found.unchanged), (", switched", found)):
            header = figure.replace("_", " ") + side
            columns[header] = getattr(projection, figure)
            formats[header] = FIGURES[figure]
    return Table(name, f"{title}, without the switch and with it", columns, formats=formats)


def _response(found: solvers.Projection, before: solvers.Projection) -> Table:
    columns: dict[str, Column] = {"year": list(range(len(found.claims)))}
    formats: dict[str, str] = {}
    for figure in ("claims", "claims_paid"):
        name = figure.replace("_", " ")
        with np.errstate(invalid="ignore"):  # the mean loss may be infinite
            own = {f"change in {name}": getattr(found, figure) - getattr(before, figure)}
        own[f"{name} from the response"] = getattr(found, f"{figure}_from_response")
        columns |= own
        formats |= dict.fromkeys(own, FIGURES[figure])
    title = (
        "What the switch changes. The drivers' response is the part that would not occur if they "
        "reported every loss above the deductible."
    )
    return Table("response", title, columns, formats=formats)


def _distribution(found: solvers.Projection, name: str, when: str) -> Table:
    """The shares by class, in up to six evenly spaced years."""
    shown = np.unique(np.linspace(0, len(found.claims) - 1, 6).round().astype(int))
    shares = found.class_counts / np.maximum(found.policies, 1e-300)[:, None]
    by_year = {f"year {year}": shares[year] for year in shown}
    columns: dict[str, Column] = {"class": found.classes, **by_year}
    title = f"The share of the policies in each class{when}"
    return Table(name, title, columns, shares.max(axis=0), dict.fromkeys(by_year, ".1%"))


def _method(found: solvers.Projection, lapse: str, new_business: str) -> str:
    switch = " Drivers follow the new scale's barriers at once." * (found.switch is not None)
    return (
        f"Lapse rate: {lapse}. New business, as a share of the opening book: {new_business}. "
        f"Amounts are in today's money.{switch} The steady base premium would hold the loss ratio "
        f"at today's {text((found.unchanged or found).loss_ratio[0], '.1%')}. It assumes that "
        "drivers keep the barriers of the stated base premium. Barriers rise with the premium "
        "and so lower the claims, which would make the change a little smaller."
    )


def _written(found: solvers.Projection, printed: list[str | Table]) -> list[Table]:
    tables = [table_of(found), _class_counts(found, "class_counts")]
    if found.unchanged and found.switch:
        tables.append(replace(table_of(found.unchanged), name="years_unchanged"))
        tables.append(_class_counts(found.unchanged, "class_counts_unchanged"))
        tables += [table_of(found.switch), _response(found, found.unchanged)]
    return [*tables, Table("notes", "", {"note": [x for x in printed if isinstance(x, str)]})]


def _class_counts(found: solvers.Projection, name: str) -> Table:
    by_year = {f"year {year}": counts for year, counts in enumerate(found.class_counts)}
    return Table(name, "", {"class": found.classes, **by_year})


def _record(found: solvers.Projection) -> records.Json:
    names = [*FIGURES, "accidents", "classes", "class_counts"]
    names += ["implied_claims", "observed_claims", "calibration"]
    record = {name: getattr(found, name) for name in names}
    if found.unchanged and found.switch:
        moves = ["mapped_by", "classes", "new_classes", "policies", "premium", "new_premium"]
        moves += ["paying_more", "mean_rise", "paying_less", "mean_fall"]
        record["switch"] = {name: getattr(found.switch, name) for name in moves}
        record["unchanged"] = _record(found.unchanged)
        record["claims_from_response"] = found.claims_from_response
        record["claims_paid_from_response"] = found.claims_paid_from_response
    return record
