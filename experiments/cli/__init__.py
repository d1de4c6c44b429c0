"""The `bm-env` command."""

import io
import os
import sys
import warnings
from typing import Any

import typer

import bm_env
import solvers
from experiments import terminal
from experiments.cli import exact, learning, scenarios, studies

app = typer.Typer(
    help="Bonus hunger: exact solutions, trained agents, and how far apart they are.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    scenarios.list_presets,
    scenarios.show,
    exact.solve,
    exact.chain,
    exact.sample,
    exact.portfolio,
    learning.compare,
    learning.grade,
    learning.run,
    studies.reproduce,
    studies.benchmark,
):
    app.command(_command.__name__.split("_")[0])(_command)


def _version(asked: bool) -> None:
    if asked:
        print(bm_env.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_version, help="Print the version."),
) -> None:
    pass


def _flush() -> None:
    try:
        sys.stdout.flush()
    except OSError:  # Python would fail on the same bytes again at exit, and loudly
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 on bad input, 1 on any other failure and 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    said = set()

    def say_once(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            terminal.note(f"Warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", bm_env.InputWarning)
            warnings.showwarning = say_once
            try:
                app(arguments, prog_name="bm-env")
            finally:
                _flush()
    except BrokenPipeError:
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    except bm_env.InputError as error:
        terminal.note(f"Error: {error}")
        sys.exit(2)
    except solvers.ConvergenceError as error:
        terminal.note(f"Error: {error}")
        sys.exit(1)
    except MemoryError:
        terminal.note("Error: out of memory. Use fewer classes, periods or samples.")
        sys.exit(1)
    except OSError as error:
        terminal.note(f"Error: {error}. Earlier results are whole; mend this and run again.")
        sys.exit(1)
