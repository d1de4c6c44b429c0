"""The command that estimates under-reporting from claims data."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import solvers
from bm_env.display import Column, ShownCell, Table, from_rows, table_of
from bm_env.losses.named import NAMED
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
from experiments.records.assumed import RESPONDING, Assumed
from solvers.insurer.fit.results import Estimates


@partial(takes_scenario, estimated=("frequency", "losses", "responding"))
def fit(
    given: Given,
    policies: Annotated[
        Path, typer.Option(help="A row for each policy-year: class, exposure, claims, amount.")
    ],
    claims: Annotated[
        Path | None,
        typer.Option(help="A row for each claim: its amount, and its class or policy id."),
    ] = None,
    only: Only = None,
    distribution: Annotated[
        str | None, typer.Option(help=f"{', '.join(NAMED)} or free; default the scenario's.")
    ] = None,
    net: Annotated[bool, typer.Option("--net", help="Amounts are after the deductible.")] = False,
    class_column: ClassColumn = None,
    exposure_column: ExposureColumn = None,
    claims_column: ClaimsColumn = None,
    amount_column: AmountColumn = None,
    id_column: IdColumn = None,
    premium_column: Annotated[
        str | None, column_option("each policy's yearly premium in its class")
    ] = None,
    deductible_column: Annotated[str | None, column_option("each policy's deductible")] = None,
    claim_id_column: ClaimIdColumn = None,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: JsonOption = False,
) -> None:
    """Estimate under-reporting and the true losses from reported claims."""
    named = {"class": class_column, "exposure": exposure_column, "claims": claims_column}
    named |= {"amount": amount_column, "id": id_column, "premium": premium_column}
    named |= {"deductible": deductible_column, "claim_id": claim_id_column}
    kept, excluded = filters_of(only or [])
    with terminal.counting("fitting", 1) as add:
        found = solvers.fit(
            given.scenario,
            policies,
            claims,
            columns={column: name for column, name in named.items() if name is not None},
            only=kept,
            exclude=excluded,
            distribution=distribution,
            net=net,
            progress=add,
            **given.reading(policies, claims),
        )
    tested = found.by_class.sizes.size > 0
    if not tested:
        given.note_defaults(estimated=("frequency",))
    elif premium_column is None:
        given.warn_of_illustrative_premium("--base-premium or --premium-column")
    by_class = table_of(found)
    assumed = Assumed.of(found.scenario)
    tables = [_estimate_table(found), by_class, *([_evidence_table(found)] if tested else [])]
    estimated = ["frequency", RESPONDING, *["mean loss"] * tested]
    estimated += ["gamma shape"] * (found.gamma_shape is not None)
    page = Page(
        "fit",
        f"Under-reporting on {given.subject}",
        findings.of_fit(found),
        [found.explanation, *tables],
        lambda figures: figures.fitted(found.by_class),
        "insurer",
        estimated,
    )
    others = {"fitted.toml": found.scenario.to_toml()}
    export(given, out, lambda: [*tables, *_further_tables(found)], assumed, page, others)
    content = {"claims_per_year": found.claims_per_year, **_estimates(found)} | {
        "verdict": found.verdict,
        "explanation": found.explanation,
        "intervals": found.intervals,
        "classes": found.scenario.scale.classes,
        "reporting": found.reporting,
        "barrier_factor": found.barrier_factor,
        "naive": _estimates(found.naive),
        "likeliest": _estimates(found.likeliest),
        "evidence": asdict(found.evidence),
        "by_class": by_class.columns,
        "unusable_rows": len(found.unusable_rows),
        "scenario": found.scenario.to_dict(),
    }
    answer(content, [*tables, found.explanation], as_json, assumed, all_rows, estimated)
    if out is None:
        rows = ", a list of the unusable rows" if found.unusable_rows else ""
        terminal.note(f"--out FOLDER writes the fitted scenario{rows} and a page.")


def _estimates(found: Estimates) -> records.Json:
    figures = {name: getattr(found, name) for name in Estimates.__dataclass_fields__}
    rate = {"accidents_per_year": found.accidents_per_year}
    return rate | figures | {"severity": found.severity.to_dict()}


def _figures(found: Estimates, claims_per_year: float) -> dict[str, float]:
    figures = {"claims_per_year": claims_per_year, "accidents_per_year": found.accidents_per_year}
    figures |= {
        "unreported_accidents": found.unreported_accidents,
        "honest_share": found.honest_share,
    }
    figures |= {**found.severity.parameters, "mean_loss": found.severity.expectation()}
    figures |= {} if found.gamma_shape is None else {"gamma_shape": found.gamma_shape}
    return figures | {"frequency": found.frequency}


def _estimate_table(found: solvers.Fit) -> Table:
    own, naive, likeliest = (
        _figures(x, found.claims_per_year) for x in (found, found.naive, found.likeliest)
    )
    rows = []
    given = () if found.by_class.sizes.size else (*found.severity.parameters, "mean_loss")
    for name, value in own.items():
        if name in given:
            continue
        low, high = found.intervals.get(name, (None, None))
        row: dict[str, ShownCell] = {"": name.replace("_", " "), "estimate": value}
        row |= {"95% from": low, "95% to": high, "naive: no hunger": naive[name]}
        rows.append(row if found.verdict == "hunger" else row | {"likeliest": likeliest[name]})
    if found.barrier_factor:
        rows.append({"": "barrier factor", "estimate": found.barrier_factor})
    title = "All accidents"
    if not given:
        title += f", with {found.severity.to_dict()['distribution']} losses"
    title += ". The honest share is the share of drivers who report every loss."
    if found.verdict != "hunger":
        title += " The last column is the best fit that allows for hunger."
    return from_rows("estimates", title, rows)


def _evidence_table(found: solvers.Fit) -> Table:
    tests = {
        "nobody holds a loss": found.evidence.hunger_p,
        "the losses follow the named family": found.evidence.law_p,
    }
    columns: dict[str, Column] = {"hypothesis": list(tests), "p-value": list(tests.values())}
    title = "Tests. A p-value under 0.001 rejects the hypothesis."
    return Table("evidence", title, columns, formats={"p-value": ".2g"})


def _further_tables(found: solvers.Fit) -> list[Table]:
    """The tables that are written to files, but not printed."""
    seen = found.by_class
    classes = found.scenario.scale.classes
    tables = [
        Table("verdict", "", {"verdict": [found.verdict], "reasons": [found.explanation]}),
        Table("reporting", "", {"class": classes, "reporting": found.reporting}),
    ]
    if seen.sizes.size:
        group, size = np.divmod(np.arange(seen.sizes.size), seen.sizes.shape[1])
        columns: dict[str, Column] = {"class": [seen.classes[each] for each in group]}
        columns |= {"above": seen.edges[size], "up to": seen.edges[size + 1]}
        columns |= {"observed": seen.sizes.ravel(), "fitted": seen.fitted_sizes.ravel()}
        tables.append(Table("by_size", "", columns | {"naive": seen.naive_sizes.ravel()}))
    if found.unusable_rows:
        tables.append(
            from_rows("unusable_rows", "", [row._asdict() for row in found.unusable_rows])
        )
    return tables
