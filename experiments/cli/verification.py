"""Commands that recompute the project's own figures."""

from pathlib import Path
from typing import Annotated

import typer

from bm_env.display import Table
from bm_env.errors import choice
from experiments.cli.options import JsonOption
from experiments.cli.output import answer
from experiments.output import terminal
from experiments.output.ownership import prepare, write_files

_FINDING = (
    "This page recomputes the tables and figures of papers on bonus hunger. Each table sets the "
    "printed values beside ours, so that any difference shows."
)


def reproduce(
    paper: Annotated[
        list[str] | None, typer.Argument(help="charpentier, reporting or morocco; default all.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder to write.")] = Path("results/papers"),
    as_json: JsonOption = False,
) -> None:
    """Recompute the tables and figures of the papers that bm-env builds on."""
    from experiments.papers import PAPERS
    from experiments.report.page import page_files

    names = [choice("paper", name, PAPERS) for name in paper or PAPERS]
    prepare(out)
    sections = []
    with terminal.counting("reproducing", len(names) + 1) as add:
        for name in names:
            sections.append(PAPERS[name]())
            add(1)
        files = page_files("The papers, recomputed", _FINDING, sections)
    tables = [part for section in sections for part in section.parts if isinstance(part, Table)]
    files |= {f"{table.name}.csv": table.to_csv() for table in tables}
    if note := write_files(out, files, "reproduce"):
        terminal.note(note)
    answer({table.name: table.columns for table in tables}, tables, as_json)
    terminal.note(f"\nThe report is {out / 'report.html'}; figures and tables are beside it.")


def benchmark(
    group: Annotated[
        list[str] | None,
        typer.Argument(
            help="environments, solvers, sampling, oracle, training, jobs, sizes or fitting; "
            "default all."
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Time bm-env beside other libraries. This needs the bench extra and an idle machine."""
    from experiments.benchmarks import GROUPS, measure, report

    rows = measure([choice("group", name, GROUPS) for name in group or GROUPS])
    answer(*report(rows), as_json, all_rows=True)
