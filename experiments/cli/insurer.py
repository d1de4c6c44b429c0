"""The insurer's commands: fit true losses to reported claims, and design a scale."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import solvers
from bm_env import Scale
from bm_env.errors import choice
from bm_env.losses.named import NAMED
from experiments.cli.options import AllRows, Given, Json, Out, takes_scenario
from experiments.cli.output import Page, Parts, answer, export
from experiments.output import terminal
from experiments.output.tables import Cell, Column, Table, from_rows
from experiments.records import as_json as records
from experiments.records.assumed import Assumed
from experiments.records.indicators import BooksRecord, labels
from solvers.insurer.design.pricing import PricedScale
from solvers.insurer.fit.fitting import ClaimsByClass, Estimates

ColumnName = Annotated[str | None, typer.Option(help="Its name in the files, if it differs.")]


@partial(takes_scenario, estimated=("frequency", "losses"))
def fit(
    given: Given,
    policies: Annotated[
        Path, typer.Option(help="A row for each policy-year: class, exposure, claims, amount.")
    ],
    claims: Annotated[
        Path | None,
        typer.Option(help="A row for each claim: class, amount. --policies then gives exposure."),
    ] = None,
    class_column: ColumnName = None,
    exposure_column: ColumnName = None,
    claims_column: ColumnName = None,
    amount_column: ColumnName = None,
    distribution: Annotated[
        str | None, typer.Option(help=f"{', '.join(NAMED)}; default the scenario's.")
    ] = None,
    net: Annotated[bool, typer.Option("--net", help="Amounts are after the deductible.")] = False,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: Json = False,
) -> None:
    """Estimate under-reporting and the true losses from reported claims."""
    scenario = given.scenario
    if distribution is not None:
        family = NAMED[choice("distribution", distribution.lower(), NAMED)]
        scenario = scenario.replace(losses=family.example())
    named = {"class": class_column, "exposure": exposure_column}
    named |= {"claims": claims_column, "amount": amount_column}
    columns = {column: name for column, name in named.items() if name is not None}
    with terminal.counting("fitting", None) as add:
        found = solvers.fit(
            scenario, policies, claims, columns=columns, net=net, progress=add, **given.reading
        )
    tables = [_estimate_table(found), _class_table(found), _evidence_table(found)]
    parts: Parts = [*tables, found.explanation]
    assumed = Assumed.of(found.scenario)
    page = Page(
        "fit",
        f"True losses on {scenario.name}",
        [found.explanation, *tables],
        lambda figures: figures.fitted(found.by_class),
        "insurer",
    )
    verdict = Table("verdict", "", {"verdict": [found.verdict], "reasons": [found.explanation]})
    every = [*tables, _size_table(found.by_class), verdict]
    export(given, out, lambda: every, assumed, page, {"fitted.toml": found.scenario.to_toml()})
    content = _estimates(found) | {
        "verdict": found.verdict,
        "explanation": found.explanation,
        "intervals": found.intervals,
        "naive": _estimates(found.naive),
        "likeliest": _estimates(found.likeliest),
        "evidence": asdict(found.evidence),
        "by_class": tables[1].columns,
        "scenario": found.scenario.to_dict(),
    }
    answer(content, parts, as_json, assumed, all_rows)
    if out is None:
        terminal.note("--out FOLDER writes the fitted scenario and a page.")


def _estimates(found: Estimates) -> records.Json:
    names = Estimates.__dataclass_fields__
    return {name: getattr(found, name) for name in names} | {"severity": found.severity.to_dict()}


def _figures(found: Estimates) -> dict[str, float]:
    law = {key: each for key, each in found.severity.to_dict().items() if key != "distribution"}
    figures = {"frequency": found.frequency, **law, "mean_loss": found.severity.expectation()}
    figures |= {} if found.gamma_shape is None else {"gamma_shape": found.gamma_shape}
    figures |= {"honest_share": found.honest_share}
    return figures | {"unreported_accidents": found.unreported_accidents}


def _estimate_table(found: solvers.Fit) -> Table:
    rows, naive, likeliest = [], _figures(found.naive), _figures(found.likeliest)
    for name, value in _figures(found).items():
        low, high = found.intervals.get(name, (None, None))
        row: dict[str, Cell] = {
            "": name.replace("honest_share", "share who report every loss").replace("_", " "),
            "estimate": value,
        }
        row |= {"95% from": low, "95% to": high, "naive: no hunger": naive[name]}
        rows.append(row if found.verdict == "hunger" else row | {"likeliest": likeliest[name]})
    family = found.severity.to_dict()["distribution"]
    return from_rows("estimates", f"All accidents, with {family} losses", rows)


def _class_table(found: solvers.Fit) -> Table:
    seen, title = found.by_class, "Reported claims"
    if found.gamma_shape is None:
        title += ", and those expected if all drivers had one frequency (see --gamma-shape)"
    amounts = seen.sizes.sum(axis=1)
    columns: dict[str, Column] = {
        "class": seen.classes,
        "exposure": seen.exposure,
        "claims": seen.claims.astype(int),
        "expected claims": seen.expected_claims,
        "amounts used": amounts.astype(int),
        "barrier": seen.barriers,
        "amounts below it": seen.below_barrier / np.where(amounts > 0, amounts, np.nan),
    }
    formats = {"exposure": ",.1f", "expected claims": ",.1f", "amounts below it": ".1%"}
    return Table("by_class", title, columns, seen.exposure, formats)


def _size_table(seen: ClaimsByClass) -> Table:
    group, size = np.divmod(np.arange(seen.sizes.size), seen.sizes.shape[1])
    columns: dict[str, Column] = {"class": [seen.classes[each] for each in group]}
    columns |= {"above": seen.edges[size], "up to": seen.edges[size + 1]}
    columns |= {"observed": seen.sizes.ravel(), "fitted": seen.fitted_sizes.ravel()}
    return Table("by_size", "", columns | {"naive": seen.naive_sizes.ravel()})


def _evidence_table(found: solvers.Fit) -> Table:
    evidence = found.evidence
    tests = {
        "nobody holds a loss, under this family": evidence.hunger_p,
        "nobody holds a loss, under any one severity distribution": evidence.between_classes_p,
        "the amounts follow the likeliest fit": evidence.law_p,
    }
    columns: dict[str, Column] = {"hypothesis": list(tests), "p-value": list(tests.values())}
    return Table(
        "evidence", "Tests: a p-value under 0.001 rejects", columns, formats={"p-value": ".2g"}
    )


@takes_scenario
def design(
    given: Given,
    policy: Annotated[
        str, typer.Option(help="How drivers report: optimal, or always as in the textbooks.")
    ] = "optimal",
    shape: Annotated[
        str, typer.Option(help="The shape of the levels: rising, linear or free.")
    ] = "rising",
    rated: Annotated[
        bool, typer.Option("--rated", help="The tariff already prices each type's frequency.")
    ] = False,
    lowest: Annotated[float, typer.Option(help="The lowest level allowed, in per cent.")] = 1,
    highest: Annotated[
        float | None, typer.Option(help="The highest level allowed, in per cent.")
    ] = None,
    step: Annotated[
        float | None, typer.Option(help="The largest step between neighbouring levels.")
    ] = None,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: Json = False,
) -> None:
    """Find the premium levels that price risk best, allowing for bonus hunger."""
    with terminal.counting("designing", None) as add:
        found = solvers.design(
            given.scenario,
            policy,
            shape=shape,
            rated=rated,
            lowest=lowest,
            highest=highest,
            step=step,
            progress=add,
        )
    author, scale = "Tan" if rated else "Norberg", found.scenario.scale
    scales = {"present": found.present, f"{author}, promised": found.promised}
    scales |= {f"{author}, delivered": found.delivered, "ours": found}
    levels = {"present": found.present.levels, author: found.promised.levels, "ours": found.levels}
    columns: dict[str, Column] = {
        "class": scale.classes,
        **levels,
        "share under ours": found.stationary,
    }
    tables = [
        Table("levels", "Levels, in per cent", columns, found.stationary, entry=scale.entry),
        _comparison(scales, found.flat_error),
    ]
    parts: Parts = [*tables, _how_found(found, policy, shape, rated)]
    assumed = Assumed.of(found.scenario)
    laws = {name: each.stationary for name, each in scales.items()}
    page = Page(
        "design",
        f"New levels for {given.scenario.name}",
        parts,
        lambda figures: [figures.designed(scale.classes, levels, laws)],
        "insurer",
    )
    written = [] if scale.kinds else [_scale_table(scale)]
    export(
        given,
        out,
        lambda: [*written, *tables],
        assumed,
        page,
        {"designed.toml": found.scenario.to_toml()},
    )
    content = {"classes": scale.classes, **_priced(found), "flat_error": found.flat_error}
    content |= {
        name: _priced(getattr(found, name)) for name in ("present", "promised", "delivered")
    }
    answer(
        content | {"starts": found.starts, "converged": found.converged},
        parts,
        as_json,
        assumed,
        all_rows,
    )
    if out is None:
        terminal.note("--out FOLDER writes the new scale, its scenario and a page.")
    elif scale.kinds:
        terminal.note(
            "A table cannot count kinds of claim apart, so this scale is in designed.toml."
        )
    else:
        terminal.note(
            f"The table holds only levels and transition rules. With --scale, also give "
            f"--base-premium {scale.base_premium:g} --entry {scale.classes[scale.entry]}."
        )


def _priced(scale: PricedScale) -> records.Json:
    figures = {name: getattr(scale, name) for name in PricedScale.__dataclass_fields__}
    return figures | {"books": BooksRecord.of(scale.books)}


def _comparison(scales: dict[str, PricedScale], flat_error: float) -> Table:
    books = labels(BooksRecord)
    names = ["error", "mean level", "share of the variance priced", "the same at mean level 100"]
    columns: dict[str, Column] = {"": [*names, *books.values()]}
    for name, scale in scales.items():
        priced = [1 - error / flat_error for error in (scale.error, scale.rescaled_error)]
        columns[name] = [scale.error, scale.mean_level, *priced]
        columns[name] = [*columns[name], *(getattr(scale.books, key) for key in books)]
    return Table(
        "design", f"Long-run results (a flat premium has the error {flat_error:.4f})", columns
    )


def _how_found(found: solvers.Design, policy: str, shape: str, rated: bool) -> str:
    said = f"Our levels are {shape}, and have a mean of 100"
    if rated:
        said += (
            ". Each type's base premium is in proportion to its frequency here. The types who pay "
            "more also reach higher levels, so the mean premium is not the mean base premium. "
            "A scenario has one base premium for all, so other commands give other figures."
        )
    else:
        said += ", so the base premium is the mean premium."
    if policy == "always":
        return f"{said} Every accident is reported, so no other such levels have less error."
    end = "They are a local optimum" if found.converged else "The final search did not converge"
    ends = ", ".join(f"{error:.4f} from {name}" for name, error in found.starts.items())
    return (
        f"{said} {end}, and better ones may exist. The search reached {ends}. "
        "The promised figures assume that every accident is reported. In the others, drivers "
        "respond to the levels."
    )


def _scale_table(scale: Scale) -> Table:
    """As `read_scale` takes it, without the last columns where they only repeat."""
    moves = scale.moves
    while moves.shape[1] > 2 and np.array_equal(moves[:, -1], moves[:, -2]):
        moves = moves[:, :-1]
    columns: dict[str, Column] = {"class": scale.classes, "premium (%)": scale.levels.round(4)}
    if scale.deductibles.any():
        columns["deductible"] = scale.deductibles
    for count, reached in enumerate(moves.T):
        name = f"{count}+" if count == moves.shape[1] - 1 else str(count)
        columns[name] = [scale.classes[index] for index in reached]
    return Table("scale", "", columns)
