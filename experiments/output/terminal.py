"""Tables go to standard output; notes and progress go to standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bm_env.errors import printable
from experiments.output.tables import READABLE_ROWS, Table


def say(text: str = "") -> None:
    print(printable(text))


def note(text: str) -> None:
    print(printable(text), file=sys.stderr)


said: list[str] = []  # by `note_once`, in this command


def note_once(text: str) -> None:
    if text not in said:
        said.append(text)
        note(text)


def show(table: Table, everything: bool = False, rest: str = "--json gives them all.") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table as Grid
    from rich.text import Text

    def literal(cell: str) -> Text:  # never markup
        return Text(printable(cell).replace("\n", " "))

    rows, left_out = table.cells(None if everything else READABLE_ROWS)
    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, values in table.columns.items():
        grid.add_column(literal(name), justify="left" if isinstance(values[0], str) else "right")
    for row in rows:
        grid.add_row(*map(literal, row))
    console = Console(width=10_000)  # so wide that no digit is ever cut off
    with console.capture() as captured:
        console.print(grid)
    say(f"\n{table.title}")
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
    if left_out:
        say(f"{left_out} {rest}")


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar, and the function that moves it. In a log it is a line every 20 seconds."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(done: float) -> None:
            nonlocal last
            if time.monotonic() - last > 20:
                last = time.monotonic()
                note(f"{label}: {done / total:.0%}" if total else f"{label}: still working")

        yield log
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        task = bars.add_task(label, total=total)
        yield lambda done: bars.update(task, completed=done)


@contextmanager
def counting(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Like `progress`, for work that reports what is newly done."""
    with progress(label, total) as move_to:
        done = 0.0

        def add(more: float) -> None:
            nonlocal done
            done += more
            move_to(done)

        yield add
