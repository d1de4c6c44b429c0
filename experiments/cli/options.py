"""The options that commands share."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

import bm_env
import solvers
from agents.training import load_policy
from bm_env import InputError, Scenario
from bm_env.errors import located, note
from bm_env.policy.training_record import normaliser_of
from experiments.cli.notices import Notices
from experiments.output import terminal
from solvers.grader import sb3_models
from solvers.grader.policies import NAMED

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Out = Annotated[
    Path | None, typer.Option(help="A folder for the tables as CSV, plots and page; or FILE.xlsx.")
]
AllRows = Annotated[bool, typer.Option("--all", help="Show every row of a long table.")]
Policy = Annotated[
    str, typer.Option(help="optimal, rule, always, never, or a file: barriers or a model.")
]
Observation = Annotated[
    str | None, typer.Option(help="A saved model's layout: one-hot or compact.")
]
Deterministic = Annotated[
    bool, typer.Option(help="Take a saved model's likeliest action, or let it sample.")
]
Statistics = Annotated[
    Path | None, typer.Option(help="The file that VecNormalize.save wrote for a saved model.")
]


@dataclass(frozen=True)
class Given:
    """The scenario after all overrides, and how to read tables named on the command line."""

    scenario: Scenario
    reading: dict[str, str | None]
    scale_file: Path | None
    claims_file: Path | None
    from_spain: dict[str, str]  # by key: what was taken, where no scenario was named
    command: str
    notices: Notices

    def say_defaults(self, estimated: Sequence[str] = ()) -> None:
        if taken := [text for key, text in self.from_spain.items() if key not in estimated]:
            terminal.note(f"Taken from the preset spain: {', '.join(taken)}.")

    def policy(self, name: str, vec_normalize: Path | None = None) -> bm_env.Policy:
        is_file = Path(name).is_file() or Path(f"{name}.zip").is_file()
        if name in ("rule", "blind") and is_file:  # the file had this name first, and keeps it
            terminal.note(f"The policy is your file named {name}. Rename it to get ours.")
        elif name in NAMED:
            if vec_normalize is not None:
                raise InputError("--vec-normalize is for a saved model. Give one as the policy.")
            return name
        if not Path(name).suffix and not Path(name).exists() and not Path(f"{name}.zip").exists():
            raise InputError(f"The policy {name!r} is no file. Give one, or {', '.join(NAMED)}.")
        return load_policy(name, self.scenario, vec_normalize=vec_normalize, **self.reading)

    def one_driver(self) -> Scenario:
        if self.scenario.mixed:
            terminal.note("This is for the one driver in [driver]. See portfolio for all types.")
        return self.scenario

    def say_notes(self, solved: Sequence[Scenario]) -> None:
        """What a user may not expect of the scenarios that were solved."""
        note_idle_moves(solved)
        if self.claims_file:
            note(
                f"the amounts in {self.claims_file} are taken as all accidents, not as what "
                "was left after drivers held their small losses. For that, see bm-env fit."
            )


def note_idle_moves(solved: Sequence[Scenario]) -> None:
    for scenario in solved:
        if scenario.accidents.periods == 1 and scenario.scale.counts_claims:
            note(
                "the scale tells one claim from two, but with periods = 1 a year has one "
                "accident at most, so those moves had no effect. Give --periods 12 (key: periods). "
                "The textbooks' Poisson claims are the limit, --periods continuous."
            )


def how_asked(policy: object, deterministic: bool) -> dict[str, bool | None]:
    """Say how a saved model acts here. The result is its key for --json."""
    if not sb3_models.is_model(policy):
        return {"deterministic": None}
    if deterministic:
        terminal.note("The model takes its likeliest action. --no-deterministic lets it sample.")
    else:
        terminal.note("The model samples its actions.")
    if normaliser_of(policy) is not None:
        terminal.note("It sees the observations through its VecNormalize statistics.")
    return {"deterministic": deterministic}


def _option(text: str) -> Any:
    return typer.Option(None, help=text, show_default=False)


def _given(
    call: typer.Context,
    scenario: str | None = typer.Argument(None, help="A preset (see list) or a TOML file."),
    scale: Path | None = _option("A scale table: CSV, TSV, xlsx, xls or ods."),
    levels: str | None = _option("Its levels: percent, coefficient, discount, surcharge or money."),
    losses: Path | None = _option("A list of claims: the same, or Parquet."),
    column: str | None = _option("The column of amounts in --losses: its name or number."),
    decimal: str | None = _option("The decimal mark in these files: . or ,"),
    sheet: str | None = _option("The workbook's sheet."),
    encoding: str | None = _option("The files' encoding, such as cp1250."),
    base_premium: float | None = _option("Money at level 100."),
    deductibles: float | None = typer.Option(
        None, "--deductibles", "--deductible", help="Money, the same in every class."
    ),
    entry: str | None = _option("A new driver's class."),
    frequency: float | None = _option("Accidents a year (Poisson rate)."),
    probability: float | None = _option("Of at least one accident a year."),
    loss_factor: float | None = _option("Multiply all losses by this."),
    periods: str | None = _option("Parts of the year, or continuous."),
    gamma_shape: float | None = _option("Mix frequencies by a gamma (portfolio, sample)."),
    interest: float | None = _option("A year, as a fraction."),
    discount: float | None = _option("The yearly discount factor."),
    risk_aversion: float | None = _option("Of exponential utility."),
    loss_timing: str | None = _option("start, middle or end."),
    horizon: int | None = _option("Years of premiums left."),
    prior_strength: float | None = _option("Hide the risk, with a prior worth so many years."),
    equilibrium: bool = typer.Option(
        False, "--equilibrium", help="Scale the losses to actuarial equilibrium."
    ),
) -> Given:
    overrides = {
        "scale": scale,
        "losses": losses,
        "base_premium": base_premium,
        "deductibles": deductibles,
        "entry": entry,
        "frequency": frequency,
        "probability": probability,
        "loss_factor": loss_factor,
        "gamma_shape": gamma_shape,
        "interest": interest,
        "discount": discount,
        "risk_aversion": risk_aversion,
        "loss_timing": loss_timing,
        "horizon": horizon,
        "prior_strength": prior_strength,
    }
    changes: dict[str, object] = {key: each for key, each in overrides.items() if each is not None}
    reading = {"decimal": decimal, "sheet": sheet, "encoding": encoding}
    if scenario is None and not (scale or losses):
        raise InputError("Give a scenario, such as `spain` (see bm-env list), or --scale FILE.")
    if column and not losses:
        raise InputError("--column needs --losses. Give the file of claims too.")
    if levels and not scale:
        raise InputError("--levels needs --scale. In a scenario file, put levels beside table.")
    base = bm_env.load_scenario(scenario or "spain")
    from_spain = _not_given(changes) if scenario is None else {}
    if scenario is None:
        changes["name"] = Path(scale or losses or "").stem
    if scale:
        money = base.scale.base_premium if base_premium is None else base_premium
        table = bm_env.read_scale(scale, levels=levels, base_premium=money, **reading)
        changes["scale"] = _table_in(base, table)
    if losses:
        changes["losses"] = bm_env.read_losses(losses, column, **reading)
    if periods is not None:
        changes["periods"] = int(periods) if periods.isdecimal() and len(periods) < 99 else periods
    source = scenario or scale or losses
    with located(f"{source} with the options given" if changes else source):
        result = base.replace(**changes) if changes else base
        _ = result.model  # compiled here, so that too many states name the file
    if equilibrium:
        result = solvers.equilibrium_losses(result)
        terminal.note(f"The mean loss at actuarial equilibrium is {result.mean_loss:.2f}.")
    return Given(result, reading, scale, losses, from_spain, str(call.info_name), call.obj)


def _not_given(changes: dict[str, object]) -> dict[str, str]:
    assumed = {
        ("scale",): "the scale",
        ("base_premium",): "--base-premium 100",
        ("frequency", "probability"): "--frequency 0.08",
        ("losses",): "exponential losses of mean 993",
        ("interest", "discount"): "--interest 0.05",
    }
    return {keys[0]: text for keys, text in assumed.items() if not changes.keys() & keys}


def _table_in(scenario: Scenario, table: bm_env.Scale) -> bm_env.Scale:
    """The table with the scenario's deductibles, if it has none."""
    old, deductibles = scenario.scale, table.deductibles
    if not deductibles.any():
        if len(set(old.deductibles)) > 1:
            raise InputError(
                "The scenario has deductibles by class. Put them in the --scale table."
            )
        deductibles = old.deductibles[0]
    return replace(table, deductibles=deductibles)


Command = Callable[..., None]
_CALL, *_SHARED = inspect.signature(_given).parameters.values()


def takes_scenario(command: Command, estimated: Sequence[str] = ()) -> Command:
    """Replace a command's first parameter, a `Given`, by the scenario and its options.

    What the command has `estimated` is not among the defaults that it tells of.
    """

    def wrapped(call: typer.Context, **arguments: Any) -> None:
        with terminal.progress("reading", None):
            given = _given(call, **{each.name: arguments.pop(each.name) for each in _SHARED})
        given.say_defaults(estimated)
        command(given, **arguments)
        # Lemaire's algorithm has Poisson accidents, whatever the periods.
        given.say_notes([] if arguments.get("method") == "lemaire" else [given.scenario])

    return _with_signature(wrapped, command, _SHARED[0])


def takes_scenarios(command: Command) -> Command:
    """The same for a list of `Given`. The options hold for each scenario."""

    def wrapped(call: typer.Context, scenario: list[str] | None, **arguments: Any) -> None:
        options = {each.name: arguments.pop(each.name) for each in _SHARED[1:]}
        names: Sequence[str | None] = scenario or [None]
        with terminal.progress("reading", None):
            given = [_given(call, name, **options) for name in names]
        given[0].say_defaults()
        command(given, **arguments)

    several = typer.Argument(None, help="Presets (see list) or TOML files.")
    return _with_signature(
        wrapped, command, _SHARED[0].replace(annotation=list[str] | None, default=several)
    )


def _with_signature(wrapped: Command, command: Command, first: inspect.Parameter) -> Command:
    own = list(inspect.signature(command).parameters.values())[1:]
    ordered = [each.replace(kind=each.KEYWORD_ONLY) for each in (_CALL, first, *own, *_SHARED[1:])]
    functools.update_wrapper(wrapped, command)
    wrapped.__signature__ = inspect.Signature(ordered)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {each.name: each.annotation for each in ordered}
    return wrapped
