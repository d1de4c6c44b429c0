"""The command that designs a scale."""

from dataclasses import replace
from typing import Annotated

import typer

import solvers
from bm_env import Scale
from bm_env.display import Column, Table, table_of
from experiments.cli import findings
from experiments.cli.options import AllRows, Given, JsonOption, Out, takes_scenario
from experiments.cli.output import AnswerParts, Page, answer, export
from experiments.output import terminal
from experiments.records import as_json as records
from experiments.records.assumed import Assumed
from experiments.records.indicators import BooksRecord, labels
from solvers.insurer.design.pricing import PricedScale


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
    as_json: JsonOption = False,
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
    author = "Tan" if rated else "Norberg"
    scale = found.scenario.scale
    scales = {"present": found.present, f"{author}, promised": found.promised}
    scales |= {f"{author}, delivered": found.delivered, "ours": found}
    levels = {"present": found.present.levels, author: found.promised.levels, "ours": found.levels}
    tables = [table_of(found), _comparison(scales, found.flat_error)]
    parts: AnswerParts = [*tables, _how_found(found, policy, shape, rated)]
    assumed = Assumed.of(found.scenario)
    distributions = {name: each.stationary for name, each in scales.items()}
    page = Page(
        "design",
        f"New levels for {given.subject}",
        findings.of_design(found),
        parts,
        lambda figures: [figures.designed(scale.classes, levels, distributions)],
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
    order = {
        "rising": "keep the order of the present ones",
        "linear": "are linear",
        "free": "are free",
    }
    message = f"Our levels {order[shape]}, and have a mean of 100"
    if rated:
        message += (
            ". Each type's base premium is in proportion to its frequency here. The types who pay "
            "more also reach higher levels, so the mean premium is not the mean base premium. "
            "A scenario has one base premium for all, so other commands give other figures."
        )
    else:
        message += ", so the base premium is the mean premium."
        if abs(found.present.mean_level - 100) > 5:
            message += (
                f" The present mean premium is {found.present.books.premium:,.2f}. To keep that "
                "income, give it as --base-premium."
            )
    if policy == "always" or found.scenario.responding == 0:
        return f"{message} Every accident is reported, so no other such levels have less error."
    end = "They are a local optimum" if found.converged else "The final search did not converge"
    ends = ", ".join(f"{error:.4f} from {name}" for name, error in found.starts.items())
    if len({f"{error:.4f}" for error in found.starts.values()}) == 1:
        ends = "the same error from every starting point"
    return (
        f"{message} {end}, and better ones may exist. The search reached {ends}. "
        "The promised figures assume that every accident is reported. In the others, drivers "
        "respond to the levels."
    )


def _scale_table(scale: Scale) -> Table:
    table = table_of(scale)
    return replace(table, columns={**table.columns, "premium (%)": scale.levels.round(4)})
