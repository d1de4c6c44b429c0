"""The command that compares scenarios and varies their assumptions."""

import re
from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

import solvers
from bm_env import InputError
from bm_env.display import Column, ShownCell, Table, from_rows, table_of
from bm_env.terms.terms import ALTERNATIVE_KEYS, WHOLE_PARTS
from experiments.cli import findings
from experiments.cli.options import AllRows, Given, JsonOption, Out, takes_scenarios
from experiments.cli.output import Page, answer, export
from experiments.output import terminal
from experiments.records.assumed import Assumed
from experiments.records.indicators import BooksRecord, ChainRecord, labels

_SIZE_OF_LOSSES = ("mean_loss", "loss_factor", "equilibrium")


@takes_scenarios
def study(
    given: list[Given],
    vary: Annotated[
        list[str] | None,
        typer.Option(help="KEY=V1,V2,... for a key such as frequency. Repeatable."),
    ] = None,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: JsonOption = False,
) -> None:
    """Compare scenarios exactly, and vary any of their assumptions."""
    axes = _axes(vary or [])
    _refuse_overridden(axes, given[0])
    if "base_premium" in axes and given[0].scale_file:
        terminal.note(
            f"Note: {given[0].scale_file} was read at a base premium of "
            f"{given[0].scenario.scale.base_premium:g}. Another base premium rescales all its "
            "premiums."
        )
    with terminal.counting("studying", 1) as add:
        rows = solvers.study([each.scenario for each in given], axes, progress=add)
    if any(row.definition.mixed for row in rows):
        terminal.note("Barriers, gain and efficiency are for the one driver in [driver].")
    for each in given:
        if "responding" not in axes:
            each.warn_if_nobody_responds()
        each.note_surprises([row.definition for row in rows])
    parts = [*_side_by_side(rows), *_barrier_tables(rows)]
    names = list(dict.fromkeys(row.scenario for row in rows))
    page = Page(
        "study",
        f"A study of {given[0].subject if len(names) == 1 else ', '.join(names)}",
        findings.of_study(rows),
        parts,
        lambda figures: figures.study(rows),
    )
    export(given[0], out, lambda: [_tidy(rows), _summary(rows)], None, page)
    answer({"rows": [_record(row) for row in rows]}, parts, as_json, all_rows=all_rows)


def _axes(options: Sequence[str]) -> dict[str, list[ShownCell]]:
    axes: dict[str, list[ShownCell]] = {}
    for option in options:
        key, equals, values = (part.strip() for part in option.partition("="))
        key = key.replace("-", "_")
        key = {"deductible": "deductibles"}.get(key, key)
        for table in ("scale.", "accidents.", "driver."):
            key = key.removeprefix(table)
        if not (equals and values) or key in axes:
            raise InputError(
                f"--vary {option} is not understood. Write KEY=V1,V2,... once for each key."
            )
        if key in (*WHOLE_PARTS, "name"):
            raise InputError(f"{key} cannot be varied here. Give a scenario file for each.")
        if key != "entry" and re.search(r",0\d", values):
            raise InputError(f"--vary {option} seems to have decimal commas. Write 0.05,0.1.")
        axes[key] = list(dict.fromkeys(_value(key, each.strip()) for each in values.split(",")))
    return axes


def _refuse_overridden(varied: Iterable[str], given: Given) -> None:
    """Refuse an option and a --vary key that set the same thing, unless both have an effect."""
    for key in varied:
        if key == "loss_factor" or (key == "base_premium" and given.scale_file):
            continue
        same = next((pair for pair in [*ALTERNATIVE_KEYS, _SIZE_OF_LOSSES] if key in pair), [key])
        if clashing := given.overridden.intersection(same):
            option = f"--{min(clashing).replace('_', '-')}"
            raise InputError(f"--vary {key} would override {option}. Leave out one of the two.")


def _value(key: str, written: str) -> ShownCell:
    """A number or a word. "none" leaves a key such as the horizon out."""
    if key == "entry":
        return written
    for convert in (int, float):
        try:
            return convert(written)
        except ValueError:
            continue
    return None if written.lower() == "none" else written


_FIGURES = {
    "mean_premium": "mean premium",
    "mean_premium_without_hunger": "mean premium without hunger",
    "rsal": labels(ChainRecord)["rsal"],
    "premium_cv": labels(ChainRecord)["premium_cv"],
    "efficiency": labels(ChainRecord)["efficiency"],
    "gain": "gain from hunger",
}


def _record(row: solvers.StudyRow) -> dict[str, object]:
    keys = ("scenario", "parameters", "classes", "barriers", "stationary", *_FIGURES)
    record = {key: getattr(row, key) for key in keys}
    return record | {
        "books": BooksRecord.of(row.books),
        "assumed": Assumed.of(row.definition),
    }


def _figures(row: solvers.StudyRow) -> dict[str, ShownCell]:
    figures = {name: getattr(row, key) for key, name in _FIGURES.items()}
    books = {name: getattr(row.books, key) for key, name in labels(BooksRecord).items()}
    return figures | books


def _key_and_figures(row: solvers.StudyRow) -> dict[str, ShownCell]:
    """The keys that were varied, all else that was assumed, and the results."""
    varied = {key.replace("_", " "): value for key, value in row.parameters.items()}
    assumed = Assumed.of(row.definition).named()
    assumed = {name: value for name, value in assumed.items() if name not in varied}
    figures = {name: value for name, value in _figures(row).items() if name != "mean loss"}
    return {"scenario": row.scenario} | row.parameters | assumed | figures


def _summary(rows: Sequence[solvers.StudyRow]) -> Table:
    return from_rows("summary", "", [_key_and_figures(row) for row in rows])


def _tidy(rows: Sequence[solvers.StudyRow]) -> Table:
    """A row for each class of each scenario and setting, with all that is known of it."""
    records = []
    for row in rows:
        common = _key_and_figures(row)
        columns = table_of(row).columns
        for cells in zip(*columns.values(), strict=True):
            own = dict(zip(columns, cells, strict=True))
            records.append({"scenario": row.scenario} | row.parameters | own | common)
    return from_rows("study", "", records)


def _side_by_side(rows: Sequence[solvers.StudyRow]) -> list[Table]:
    """Each case of the study is a column, and a table holds six cases."""
    tables = []
    for first in range(0, len(rows), 6):
        some = rows[first : first + 6]
        records = [_key_and_figures(row) for row in some]
        names = list(dict.fromkeys(name for record in records for name in record))[1:]
        names.sort(key=lambda name: name in _figures(some[0]) and name != "mean loss")
        columns: dict[str, Column] = {"": names}
        for number, (row, record) in enumerate(zip(some, records, strict=True), first + 1):
            columns[f"{number}: {row.scenario}"] = [record.get(name) for name in names]
        tables.append(Table("summary", "Assumptions and results", columns))
    return tables


def _barrier_tables(rows: Sequence[solvers.StudyRow]) -> list[Table]:
    tables = []
    for name in dict.fromkeys(row.scenario for row in rows):
        own = [row for row in rows if row.scenario == name]
        for first in range(0, len(own), 6):
            some = own[first : first + 6]
            columns = {row.setting or "barrier": row.barriers for row in some}
            weight = some[0].stationary
            entry = some[0].definition.scale.entry
            tables.append(
                Table(
                    "barriers",
                    f"Barriers: {name}",
                    {"class": some[0].classes, **columns},
                    weight,
                    entry=entry,
                )
            )
    return tables
