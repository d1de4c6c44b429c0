"""How a command's answer leaves the program."""

import importlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Literal

from bm_env.display import Table
from experiments.cli.options import Given
from experiments.output import terminal
from experiments.output.ownership import prepare, write_files
from experiments.records.as_json import Json, to_json
from experiments.records.assumed import Assumed

if TYPE_CHECKING:
    from experiments.report.drawing import Drawing

FORMAT = 1
AnswerParts = Sequence[str | Table]


def answer(
    content: Json,
    parts: AnswerParts,
    as_json: bool,
    assumed: Assumed | None = None,
    all_rows: bool | None = None,
    estimated: Sequence[str] = (),
) -> None:
    """Print a command's answer as JSON or tables. `all_rows` is its --all option, if it has one."""
    if as_json:
        stated = {} if assumed is None else {"assumed": assumed}
        print(to_json({"format": FORMAT} | content | stated), end="")
        return
    rest = "--json gives them all." if all_rows is None else "--all shows all."
    for part in [*parts, *([assumed.sentence(estimated)] if assumed else [])]:
        if isinstance(part, Table):
            terminal.show(part, bool(all_rows), rest)
        else:
            terminal.say(f"\n{part}")


@dataclass(frozen=True)
class Page:
    """A command's HTML page.

    `draw` receives the module that `figures` names. That module is slow to import, so it is loaded
    only when the page is written.
    """

    name: str  # of the file
    title: str
    finding: str  # a sentence or two, with which the page opens
    parts: AnswerParts
    draw: Callable[[ModuleType], Sequence["Drawing"]]
    figures: Literal["exact", "insurer"] = "exact"  # a module in experiments.report
    estimated: Sequence[str] = ()  # the names of those assumptions that the command estimated


def export(
    given: Given,
    out: Path | None,
    tables: Callable[[], Sequence[Table]],
    assumed: Assumed | None,
    page: Page | None = None,
    others: Mapping[str, str] | None = None,
) -> None:
    """Write the tables to a workbook; or to a folder, with the page, its figures and `others`."""
    if out is None:
        return
    stated = [assumed.table()] if assumed else []
    if warnings := given.notices.warnings:  # they must be saved with the results
        stated.append(Table("warnings", "", {"warning": warnings}))
    if out.suffix.lower() == ".xlsx" and not out.is_dir():
        from experiments.output.workbook import write_workbook

        sheets = [*tables(), *stated]
        with terminal.counting("writing", 1) as add:
            earlier = write_workbook(out, sheets, add)
        names = ", ".join(each.name for each in sheets)
        terminal.note(f"Wrote {out}, with the sheets {names}. {earlier}".strip())
        if others:
            terminal.note(f"--out FOLDER also writes {', '.join(others)}.")
        return
    prepare(out)
    files: dict[str, str | bytes] = {
        f"{each.name}.csv": each.to_csv() for each in (*tables(), *stated)
    }
    files |= others or {}
    if page:
        with terminal.progress("drawing the page", None):
            files |= _page_files(page, assumed, warnings)
    earlier = write_files(out, files, given.command, outdated=["warnings.csv"])
    terminal.note(f"Wrote {', '.join(files)} in {out}. {earlier}".strip())


def _page_files(page: Page, assumed: Assumed | None, warnings: list[str]) -> dict[str, str | bytes]:
    from experiments.report.drawing import FIGURE_FORMATS
    from experiments.report.page import Section, page_text

    drawings = page.draw(importlib.import_module(f"experiments.report.{page.figures}"))
    files: dict[str, str | bytes] = {
        f"{drawing.name}.{file_format}": drawing.render(file_format)
        for drawing in drawings
        for file_format in FIGURE_FORMATS
    }
    opening = [assumed.sentence(page.estimated)] if assumed else []
    lead = list(itertools.takewhile(lambda part: isinstance(part, str), page.parts))
    parts = [*opening, *warnings, *lead, *drawings, *page.parts[len(lead) :]]
    text = page_text(page.title, page.finding, [Section("", parts)])
    return files | {f"{page.name}.html": text}
