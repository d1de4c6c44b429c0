"""The command that designs a scale."""

import re
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any

import typer

import solvers
from bm_env import InputError, Scale
from bm_env.display import Column, Table, table_of
from experiments.cli import findings
from experiments.cli.options import AllRows, Given, JsonOption, Out, takes_scenario
from experiments.cli.output import AnswerParts, Page, answer, export
from experiments.output import terminal
from experiments.records import as_json as records
from experiments.records.assumed import Assumed
from experiments.records.indicators import BooksRecord, labels
from solvers.insurer.design.pricing import PricedScale

if TYPE_CHECKING:
    from experiments.report.drawing import Drawing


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
    max_unreported: Annotated[
        float | None, typer.Option(help="A cap on the share of unreported accidents, such as 0.1.")
    ] = None,
    classes: Annotated[
        str | None, typer.Option(help="Search the rules too, with these numbers of classes: 4:12.")
    ] = None,
    up: Annotated[
        str | None, typer.Option(help="With --classes, the steps up for a claim: 1:5, or 1,2,4.")
    ] = None,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: JsonOption = False,
) -> None:
    """Find the premium levels, or rules, that price risk best, allowing for bonus hunger."""
    options: dict[str, Any] = {"shape": shape, "rated": rated, "lowest": lowest}
    options |= {"highest": highest, "step": step, "max_unreported": max_unreported}
    rules = None
    if classes is None and up is None:
        with terminal.counting("designing", None) as add:
            found = solvers.design(given.scenario, policy, progress=add, **options)
    else:
        counts, steps = _numbers("--classes", classes), _numbers("--up", up)
        with terminal.counting("designing", len(counts) * len(steps)) as add:
            rules = solvers.design_rules(
                given.scenario, policy, classes=counts, up=steps, progress=add, **options
            )
        found = rules.best.design
    author = "Tan" if rated else "Norberg"
    scale = found.scenario.scale
    present = (rules or found).present
    scales = {"present": present, f"{author}, promised": found.promised}
    scales |= {f"{author}, delivered": found.delivered, "ours": found}
    tables = [*_level_tables(found, rules), _comparison(scales, found.flat_error)]
    parts: AnswerParts = [*tables, _how_found(found, present, policy, shape, max_unreported)]
    assumed = Assumed.of(found.scenario)

    def draw(figures: ModuleType) -> list["Drawing"]:
        levels = {"present": present.levels, author: found.promised.levels, "ours": found.levels}
        distributions = {name: each.stationary for name, each in scales.items()}
        if rules is None:
            return [figures.designed(scale.classes, levels, distributions)]
        del levels["present"], distributions["present"]  # its classes are others
        return [figures.candidates(rules), figures.designed(scale.classes, levels, distributions)]

    title = f"New {'rules' if rules else 'levels'} for {given.subject}"
    finding = findings.of_rules(rules) if rules else findings.of_design(found)
    page = Page("design", title, finding, parts, draw, "insurer")
    written = [] if scale.kinds else [_scale_table(scale)]
    others = {"designed.toml": found.scenario.to_toml()}
    export(given, out, lambda: [*written, *tables], assumed, page, others)
    answer(_record(found, rules), parts, as_json, assumed, all_rows)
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


def _numbers(option: str, written: str | None) -> list[int]:
    """The whole numbers in a list such as 4,6,8:10."""
    if written is None:
        raise InputError("A search of the rules needs both options, as in --classes 4:12 --up 1:5.")
    numbers: set[int] = set()
    for part in written.split(","):
        ends = re.fullmatch(r"\s*([0-9]{1,4})(?::([0-9]{1,4}))?\s*", part)
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else ()
        if not span:
            raise InputError(
                f"{option} {written} is not understood. Write whole numbers as 4,6,10, or a "
                "rising range as 4:12."
            )
        numbers.update(span)
    return sorted(numbers)


def _level_tables(found: solvers.Design, rules: solvers.RuleDesigns | None) -> list[Table]:
    levels = table_of(found)
    if rules is None:
        return [levels]
    columns = {name: column for name, column in levels.columns.items() if name != "present"}
    return [table_of(rules), replace(levels, title="The best rules' levels", columns=columns)]


def _record(found: solvers.Design, rules: solvers.RuleDesigns | None) -> records.Json:
    record = {"classes": found.classes, **_priced(found), "flat_error": found.flat_error}
    record["present"] = _priced((rules or found).present)
    record |= {"promised": _priced(found.promised), "delivered": _priced(found.delivered)}
    record |= {"starts": found.starts, "converged": found.converged}
    if rules:
        record["best"] = _candidate(rules.best)
        record["candidates"] = [_candidate(each) for each in rules.candidates]
    return record


def _candidate(candidate: solvers.Candidate) -> records.Json:
    found = candidate.design
    return {
        "classes": candidate.classes,
        "up": candidate.up,
        "levels": found.levels,
        "error": found.error,
        "variance_priced": found.variance_priced,
        "unreported_accidents": found.books.unreported_accidents,
        "unbeaten": candidate.unbeaten,
    }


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


def _how_found(
    found: solvers.Design, present: PricedScale, policy: str, shape: str, cap: float | None
) -> str:
    order = {
        "rising": "rise from the best class to the worst",
        "linear": "are linear",
        "free": "are free",
    }
    message = f"Our levels {order[shape]}, and have a mean of 100"
    if found.rated:
        message += (
            ". Each type's base premium is in proportion to its frequency here. The types who pay "
            "more also reach higher levels, so the mean premium is not the mean base premium. "
            "A scenario has one base premium for all, so other commands give other figures."
        )
    else:
        message += ", so the base premium is the mean premium."
        if abs(present.mean_level - 100) > 5:
            message += (
                f" The present mean premium is {present.books.premium:,.2f}. To keep that "
                "income, give it as --base-premium."
            )
    if cap is not None:
        message += f" They leave at most {100 * cap:g}% of accidents unreported."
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
