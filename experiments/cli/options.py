"""The options that commands share."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import bm_env
import solvers
from agents.training import load_policy
from bm_env import InputError, Scenario
from bm_env.errors import choice, located, note, warn
from bm_env.files.tables.sources import sheet_for
from bm_env.policy.observation import LAYOUTS, Layout
from bm_env.policy.training_record import normaliser_of
from bm_env.scenario.presets import PRESETS
from experiments.cli.notices import Notices
from experiments.output import terminal
from solvers.grader import sb3_models
from solvers.grader.policies import NAMED

JsonOption = Annotated[
    bool, typer.Option("--json", help="Print one JSON object instead of tables.")
]
Out = Annotated[
    Path | None, typer.Option(help="Write the results into this folder, or to FILE.xlsx.")
]
AllRows = Annotated[bool, typer.Option("--all", help="Show every row of a long table.")]
PolicyOption = Annotated[
    str,
    typer.Option(
        help="How drivers report: optimal, rule (the myopic baseline), always, never, or a file "
        "with barriers or a model."
    ),
]
Observation = Annotated[
    str | None, typer.Option(help="A saved model's observation layout: one-hot or compact.")
]
Deterministic = Annotated[
    bool, typer.Option(help="Take a saved model's likeliest action, or let it sample.")
]
Statistics = Annotated[
    Path | None, typer.Option(help="The file that VecNormalize.save wrote for a saved model.")
]


# Where the base premium came from: an option, a preset's illustrative value, or the user's data.
PremiumSource = Literal["option", "preset", "own"]


@dataclass(frozen=True)
class Given:
    """The scenario after all overrides, and how to read tables named on the command line."""

    scenario: Scenario
    reading: Callable[..., dict[str, str | None]]  # the readers' options for the files given to it
    scale_file: Path | None
    claims_file: Path | None
    # By key, the defaults taken from the preset spain if no scenario was named.
    spain_defaults: dict[str, str]
    command: str
    notices: Notices
    premium_from: PremiumSource
    overridden: frozenset[str]  # the keys that options set

    def warn_of_illustrative_premium(self, option: str) -> None:
        if self.premium_from == "preset":
            warn(
                "This answer rests on an illustrative base premium of "
                f"{self.scenario.scale.base_premium:g}. Give your own with {option}."
            )

    def warn_if_nobody_responds(self) -> None:
        if self.scenario.responding == 0:
            warn(
                f"No driver in the portfolio of {self.subject} responds to the scale: all report "
                "every loss above the deductible, as after a fit that finds no hunger. So figures "
                "for that portfolio show no bonus hunger. To ask what if some drivers did respond, "
                "give --responding SHARE."
            )

    def note_defaults(self, estimated: Sequence[str] = ()) -> None:
        if taken := [text for key, text in self.spain_defaults.items() if key not in estimated]:
            terminal.note(f"Taken from the preset spain: {', '.join(taken)}.")

    def policy(
        self, name: str, vec_normalize: Path | None = None, names: Sequence[str] = NAMED
    ) -> bm_env.Policy:
        is_file = Path(name).is_file() or Path(f"{name}.zip").is_file()
        if name in ("rule", "blind", "logging") and name in names and is_file:
            terminal.note(f"The policy is your file named {name}. Rename it to get the baseline.")
        elif name in names:
            if vec_normalize is not None:
                raise InputError("--vec-normalize is for a saved model. Give one as the policy.")
            return name
        if not Path(name).suffix and not Path(name).exists() and not Path(f"{name}.zip").exists():
            raise InputError(
                f"The policy {name!r} is not a file. Give a file, or one of {', '.join(names)}."
            )
        return load_policy(name, self.scenario, vec_normalize=vec_normalize, **self.reading(name))

    @property
    def subject(self) -> str:
        """What a page is about, in words that fit into a title whatever its file is called."""
        if self.scale_file:
            return f"the scale in {self.scale_file.name}"
        return f"the scenario “{self.scenario.name}”"

    def one_driver(self) -> Scenario:
        if self.scenario.mixed:
            terminal.note(
                "This is for the one driver in [driver], who responds to the scale. For all "
                "types, use portfolio."
            )
        return self.scenario

    def note_surprises(self, solved: Sequence[Scenario]) -> None:
        """Point out what a user may not expect in the scenarios that were solved."""
        note_unused_rules(solved)
        if self.claims_file:
            note(
                f"the amounts in {self.claims_file} are taken to be the losses of all accidents. "
                "If they are reported claims, small losses are missing: see bm-env fit."
            )


def note_unused_rules(solved: Sequence[Scenario]) -> None:
    for scenario in solved:
        if scenario.accidents.periods == 1 and scenario.scale.counts_claims:
            note(
                "with periods = 1 a year has at most one accident, so the scale's transition rules "
                "for two or more claims had no effect. To use them, give --periods 12 (key: "
                "periods), or --periods continuous for the textbooks' Poisson claims."
            )


def layout_of(observation: str | None) -> Layout | None:
    return None if observation is None else choice("observation", observation, LAYOUTS)


def note_model_mode(policy: object, deterministic: bool) -> dict[str, bool | None]:
    """Note whether a saved model acts deterministically, and return that as a key for --json."""
    if not sb3_models.is_model(policy):
        return {"deterministic": None}
    if deterministic:
        terminal.note("The model takes its likeliest action. --no-deterministic lets it sample.")
    else:
        terminal.note("The model samples its actions.")
    if normaliser_of(policy) is not None:
        terminal.note("The model's observations are scaled by its VecNormalize statistics.")
    return {"deterministic": deterministic}


_FILES = "Scenario options (spreadsheets)"
_CHANGES = "Scenario options (values to override)"


def _option(text: str, *names: str, panel: str = _CHANGES) -> Any:
    return typer.Option(None, *names, help=text, show_default=False, rich_help_panel=panel)


def _given(
    call: typer.Context,
    scenario: str | None = typer.Argument(
        None, help="A preset (see bm-env list), random:SEED or a TOML file."
    ),
    scale: Path | None = _option("A table of the scale: CSV, TSV, xlsx, xls or ods.", panel=_FILES),
    levels: str | None = _option(
        "The unit of its levels: percent, coefficient, discount, surcharge or money.", panel=_FILES
    ),
    level_column: str | None = _option("The name or number of its column of levels.", panel=_FILES),
    move_columns: str | None = _option(
        "Its columns of transition rules, as A,B,... in the order of claims.", panel=_FILES
    ),
    losses: Path | None = _option(
        "A list of loss amounts, to use as the severity distribution.", panel=_FILES
    ),
    column: str | None = _option("The name or number of the amounts' column.", panel=_FILES),
    decimal: str | None = _option("The files' decimal mark: . or ,", panel=_FILES),
    sheet: str | None = _option("The workbook's sheet.", panel=_FILES),
    encoding: str | None = _option("The files' encoding, such as cp1250.", panel=_FILES),
    base_premium: float | None = _option("The yearly premium at level 100."),
    deductibles: float | None = _option(
        "The deductible (excess) in every class.", "--deductibles", "--deductible"
    ),
    entry: str | None = _option("The class of a new policyholder."),
    frequency: float | None = _option("The mean number of accidents a year (Poisson rate)."),
    probability: float | None = _option("The probability of at least one accident in a year."),
    loss_factor: float | None = _option("Multiply all losses by this factor."),
    periods: str | None = _option(
        "The number of periods a year, each with at most one accident; or continuous."
    ),
    gamma_shape: float | None = _option(
        "In a portfolio, frequencies follow a gamma distribution of this shape."
    ),
    responding: float | None = _option(
        "In a portfolio, this share of drivers follows the optimal barriers. The rest report "
        "every loss."
    ),
    interest: float | None = _option("The yearly interest rate. Write 5% as 0.05."),
    discount: float | None = _option("The yearly discount factor, in place of --interest."),
    risk_aversion: float | None = _option("The coefficient of exponential utility."),
    loss_timing: str | None = _option("When in its period a loss is paid: start, middle or end."),
    horizon: int | None = _option("The number of yearly premiums left to pay."),
    prior_strength: float | None = _option(
        "Hide the driver's risk. Their prior is worth this many years of experience."
    ),
    equilibrium: bool = typer.Option(
        False,
        "--equilibrium",
        help="Rescale the losses so that they equal the stationary mean premium.",
        rich_help_panel=_CHANGES,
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
        "responding": responding,
        "interest": interest,
        "discount": discount,
        "risk_aversion": risk_aversion,
        "loss_timing": loss_timing,
        "horizon": horizon,
        "prior_strength": prior_strength,
    }
    changes: dict[str, object] = {key: each for key, each in overrides.items() if each is not None}

    def reading(*files: object) -> dict[str, str | None]:
        own_sheet = sheet_for(files, sheet, together=call.params.values())
        return {"decimal": decimal, "sheet": own_sheet, "encoding": encoding}

    if scenario is None and not (scale or losses):
        raise InputError("Give a scenario, such as `spain` (see bm-env list), or --scale FILE.")
    if column and not losses:
        raise InputError("--column needs --losses. Give the file of claims too.")
    hints = {"levels": levels, "level_column": level_column, "move_columns": move_columns}
    for key in [key for key, each in hints.items() if each and not scale]:
        raise InputError(
            f"--{key.replace('_', '-')} needs --scale. In a scenario file, put {key} beside table."
        )
    base = bm_env.load_scenario(scenario or "spain")
    spain_defaults = _not_given(changes) if scenario is None else {}
    if scenario is None:
        changes["name"] = Path(scale or losses or "").stem
    if scale:
        money = base.scale.base_premium if base_premium is None else base_premium
        scale_options: dict[str, Any] = hints | reading(scale)  # read_scale checks them
        table = bm_env.read_scale(scale, base_premium=money, **scale_options)
        changes["scale"] = _table_in(base, table)
    if losses:
        changes["losses"] = bm_env.read_losses(losses, column, **reading(losses))
    if periods is not None:
        changes["periods"] = int(periods) if periods.isdecimal() and len(periods) < 99 else periods
    source = scenario or scale or losses
    with located(f"{source} with the options given" if changes else source):
        result = base.replace(**changes) if changes else base
        _ = result.model  # compiled here, so that too many states name the file
    if equilibrium:
        result = solvers.equilibrium_losses(result)
        terminal.note(f"The mean loss at actuarial equilibrium is {result.mean_loss:.2f}.")
    is_illustrative = scenario is None or (scenario in PRESETS and PRESETS[scenario].illustrative)
    in_money = scale and not (100 in result.scale.levels or result.scale.levels.max() < 100)
    origin: PremiumSource = (
        "option"
        if base_premium is not None
        else "preset"
        if is_illustrative and not in_money
        else "own"
    )
    # With --equilibrium, every other option has an effect on the losses.
    overridden = frozenset(["equilibrium"] if equilibrium else changes)
    command = str(call.info_name)
    return Given(
        result, reading, scale, losses, spain_defaults, command, call.obj, origin, overridden
    )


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
    old = scenario.scale
    deductibles = table.deductibles
    if not deductibles.any():
        if len(set(old.deductibles)) > 1:
            raise InputError(
                "The scenario has deductibles by class. Put them in the --scale table."
            )
        deductibles = old.deductibles[0]
    return replace(table, deductibles=deductibles)


CommandFunction = Callable[..., None]
_CALL, *_SHARED = inspect.signature(_given).parameters.values()


def takes_scenario(command: CommandFunction, estimated: Sequence[str] = ()) -> CommandFunction:
    """Replace a command's first parameter, a `Given`, by the scenario and its options.

    The note that lists the defaults leaves out what the command has `estimated`.
    """

    def wrapped(call: typer.Context, **arguments: Any) -> None:
        with terminal.progress("reading", None):
            given = _given(call, **{each.name: arguments.pop(each.name) for each in _SHARED})
        given.note_defaults(estimated)
        if "responding" not in estimated:
            given.warn_if_nobody_responds()
        command(given, **arguments)
        # Lemaire's algorithm has Poisson accidents, whatever the periods.
        given.note_surprises([] if arguments.get("method") == "lemaire" else [given.scenario])

    return _with_signature(wrapped, command, _SHARED[0])


def takes_scenarios(command: CommandFunction) -> CommandFunction:
    """Like `takes_scenario`, for a list of `Given`. The options apply to each scenario."""

    def wrapped(call: typer.Context, scenario: list[str] | None, **arguments: Any) -> None:
        options = {each.name: arguments.pop(each.name) for each in _SHARED[1:]}
        names: Sequence[str | None] = scenario or [None]
        with terminal.progress("reading", None):
            given = [_given(call, name, **options) for name in names]
        given[0].note_defaults()
        command(given, **arguments)

    several = typer.Argument(None, help="Presets (see bm-env list) or TOML files.")
    return _with_signature(
        wrapped, command, _SHARED[0].replace(annotation=list[str] | None, default=several)
    )


def _with_signature(
    wrapped: CommandFunction, command: CommandFunction, first: inspect.Parameter
) -> CommandFunction:
    own = list(inspect.signature(command).parameters.values())[1:]
    ordered = [each.replace(kind=each.KEYWORD_ONLY) for each in (_CALL, first, *own, *_SHARED[1:])]
    functools.update_wrapper(wrapped, command)
    wrapped.__signature__ = inspect.Signature(ordered)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {each.name: each.annotation for each in ordered}
    return wrapped
