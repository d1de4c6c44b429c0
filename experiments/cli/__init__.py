"""The `bm-env` command."""

import io
import os
import sys
from functools import cache
from typing import Any

import typer

import bm_env
import solvers
from experiments.cli import (
    advice,
    cover,
    design,
    exact,
    fit,
    grading,
    logs,
    project,
    scenarios,
    study,
    sweeps,
    verification,
)
from experiments.cli.help import Command, Commands
from experiments.cli.notices import Notices
from experiments.output import terminal
from experiments.output.ownership import PartlyWritten

app = typer.Typer(
    cls=Commands,
    help="When should a driver report a loss on a bonus-malus scale? Solve this exactly, grade "
    "agents against the answer, and see what it means for the insurer.",
    epilog="bm-env COMMAND --help gives an example and the options. Every command takes --json.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
# By purpose: each command, with the example that its help shows.
_COMMANDS: dict[str, list[tuple[Any, str]]] = {
    "Scenarios": [
        (scenarios.list_presets, "list"),
        (scenarios.show, "show spain --frequency 0.2"),
    ],
    "The driver's decision": [
        (exact.solve, "solve switzerland --periods 12"),
        (advice.advise, "advise singapore --class 40 --premium 620 --loss 900"),
        (
            cover.cover,
            "cover singapore --base-premium 1500 --free-claims 1 --in-class 50 --price 60",
        ),
        (advice.calculator, "calculator india --periods 12 --out india.html"),
    ],
    "The insurer's view": [
        (exact.chain, "chain belgium --policy always"),
        (exact.sample, "sample belgium -n 10000"),
        (exact.portfolio, "portfolio taiwan --gamma-shape 1.5"),
        (study.study, "study italy japan --vary frequency=0.05,0.1"),
        (
            fit.fit,
            "fit taiwan --scale examples/scale.csv --policies examples/exposure.csv "
            "--claims examples/reported.csv",
        ),
        (design.design, "design taiwan --gamma-shape 1.5"),
        (
            project.project,
            "project taiwan --scale examples/scale.csv --base-premium 500 "
            "--book examples/exposure.csv --lapse 0.12 --new-business 0.15",
        ),
    ],
    "Reinforcement learning": [
        (sweeps.compare, "compare brazil --agent model-based --agent q-learning --seeds 3"),
        (grading.grade, "grade spain rule"),
        (sweeps.run, "run examples/sweep.toml --out results/sweep"),
        (sweeps.suite, "suite --agent model-based --track bare"),
        (logs.record, "record spain rule --epsilon 0.2 --out log.npz"),
        (logs.evaluate, "evaluate --estimator fqe --estimator wis --task spain --steps 10000"),
    ],
    "Checking our figures": [
        (verification.reproduce, "reproduce charpentier"),
        (verification.benchmark, "benchmark solvers"),
    ],
}
for _purpose, _examples in _COMMANDS.items():
    for _command, _example in _examples:
        _name = _example.split()[0]
        app.command(_name, cls=Command, rich_help_panel=_purpose, epilog=f"bm-env {_example}")(
            _command
        )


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


@cache
def _parser() -> Any:
    """The parser, cached since Typer would rebuild it each time. Its type is private to Typer."""
    return typer.main.get_command(app)


def _note_repeats(arguments: list[str]) -> None:
    """Note any repeated option, since the parser silently keeps only its last value."""
    written = [each[:2] if each.startswith("-n") else each.partition("=")[0] for each in arguments]
    given = [each for each in written if each.startswith("-")]
    if len(given) < 2:
        return
    command = _parser().commands.get(arguments[0])
    for option in command.params if command else []:
        count = sum(each in (*option.opts, *option.secondary_opts) for each in given)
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
                _parser()(arguments, prog_name="bm-env", obj=notices)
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
    except PartlyWritten as error:
        terminal.note(f"Error: {error}")
        sys.exit(1)
    except OSError as error:
        terminal.note(f"Error: {error}. Fix this and run the command again.")
        sys.exit(1)
