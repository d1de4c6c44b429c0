"""The `bm-env` command."""

import io
import os
import sys
from typing import Any

import typer

import bm_env
import solvers
from experiments.cli import exact, grading, insurer, questions, scenarios, studies, sweeps
from experiments.cli.notices import Notices
from experiments.output import terminal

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
    questions.advise,
    exact.chain,
    exact.sample,
    exact.portfolio,
    questions.study,
    insurer.fit,
    insurer.design,
    sweeps.compare,
    grading.grade,
    sweeps.run,
    sweeps.suite,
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


def _note_repeats(arguments: list[str]) -> None:
    """The parser keeps an option's last value and says nothing."""
    written = [each[:2] if each.startswith("-n") else each.partition("=")[0] for each in arguments]
    options = [each for each in written if each.startswith("-")]
    if len(options) < 2:
        return
    commands: Any = typer.main.get_command(app)
    command = commands.commands.get(arguments[0])
    for option in command.params if command else []:
        count = sum(each in (*option.opts, *option.secondary_opts) for each in options)
        if count > 1 and not option.multiple:
            terminal.note(
                f"Note: {option.opts[0]} is given {count} times, and only the last counts."
            )


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 on bad input, 1 on any other failure and 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with Notices().listening() as notices:
            try:
                _note_repeats(sys.argv[1:] if arguments is None else arguments)
                app(arguments, prog_name="bm-env", obj=notices)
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
