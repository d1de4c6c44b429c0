"""Tables go to standard output; notes and progress go to standard error."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bm_env.display import READABLE_ROWS, Table
from bm_env.errors import printable


def say(text: str = "") -> None:
    print(printable(text))


def note(text: str) -> None:
    print(printable(text), file=sys.stderr)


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
    """Show a progress bar, and yield the function that moves it.

    `total` is None for work that cannot say how far it is.
    """
    if not sys.stderr.isatty():
        with _logging(label, total) as move_to:
            yield move_to
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        task = bars.add_task(label, total=total)
        yield lambda done: bars.update(task, completed=done)


@contextmanager
def _logging(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Progress for a log file: a line after two seconds, and then at gaps of up to twenty."""
    done = 0.0
    ended = threading.Event()

    def move_to(reached: float) -> None:
        nonlocal done
        done = reached

    def log_progress() -> None:
        pause = 2
        while not ended.wait(pause):
            share = f"{min(done / total, 0.99):.0%}" if total and done else "still working"
            note(f"{label}: {share}")
            pause = min(2 * pause, 20)

    logger_thread = threading.Thread(target=log_progress, daemon=True)
    logger_thread.start()
    try:
        yield move_to
    finally:
        ended.set()
        logger_thread.join()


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
