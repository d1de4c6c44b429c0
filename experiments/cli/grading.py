"""The command that grades a saved policy."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import typer

import solvers
from bm_env import InputError, Scenario
from bm_env.display import ShownCell, Table, from_rows, table_of, text
from experiments.cli.options import (
    AllRows,
    Deterministic,
    Given,
    JsonOption,
    Observation,
    Out,
    Statistics,
    note_model_mode,
    takes_scenario,
)
from experiments.cli.output import answer, export
from experiments.output import terminal
from experiments.records.assumed import Assumed
from experiments.records.indicators import barrier_error

_GRADE_KEYS = (
    "barriers",
    "regret",
    "gain_captured",
    "gain_captured_from_entry",
    "gain_beyond_rule",
    "integration_error",
    "gain",
    "values",
    "optimal_barriers",
)


@takes_scenario
def grade(
    given: Given,
    policy: Annotated[
        str,
        typer.Argument(
            help="A file with barriers or a saved model; or always, never, rule (the myopic "
            "baseline) or blind (the context-free baseline). SB3 files run code when loaded.",
            metavar="FILE",
            show_default=False,
        ),
    ] = "",
    observation: Observation = None,
    deterministic: Deterministic = True,
    vec_normalize: Statistics = None,
    rollouts: Annotated[
        bool,
        typer.Option("--rollouts", help="Estimate the grade by playing, for a model with memory."),
    ] = False,
    episodes: Annotated[
        int | None, typer.Option(help="The number of rollouts; default 100,000.")
    ] = None,
    hide_history: Annotated[
        bool,
        typer.Option(
            "--hide-history", help="The model was trained with hide_history. Implies --rollouts."
        ),
    ] = False,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: JsonOption = False,
) -> None:
    """Grade a policy against the exact optimum."""
    if not policy:
        raise InputError("Give a scenario and a policy: bm-env grade SCENARIO FILE.")
    scenario = given.one_driver()
    loaded = given.policy(policy, vec_normalize)
    policy_options: dict[str, Any] = {"observation": observation, "deterministic": deterministic}
    if rollouts or hide_history:
        policy_options |= {} if episodes is None else {"episodes": episodes}
        with terminal.counting("rollouts", 1) as add:
            estimate = solvers.grade_by_rollouts(
                scenario, loaded, hide_history=hide_history or None, progress=add, **policy_options
            )
        _show_rollouts(given, estimate, note_model_mode(loaded, deterministic), out, as_json)
        return
    if episodes is not None:
        raise InputError("--episodes needs --rollouts. The exact grade plays no episodes.")
    with terminal.counting("grading", 1) as add:
        result = solvers.grade(scenario, loaded, progress=add, **policy_options)
    tables = [replace(table_of(result), title=f"{policy} on {scenario.name}")]
    content = {"classes": scenario.scale.classes, "barrier_error": barrier_error(result)}
    content |= {key: getattr(result, key) for key in _GRADE_KEYS}
    model_mode = note_model_mode(loaded, deterministic)
    content |= model_mode
    verdict = _verdict(result, model_mode["deterministic"])
    if result.gain_beyond_blind is not None:
        verdict += (
            f" Gain beyond the context-free baseline {text(result.gain_beyond_blind, ',.1%')}."
        )
    verdict += f" Integration error {result.integration_error:.1e}."
    if result.drivers is not None:
        title = f"{tables[0].title}: the middle driver's barriers, and the mean of all values"
        tables = [replace(tables[0], title=title), *_over_drivers(scenario, result, result.drivers)]
        content |= {"worst_tenth": result.worst_tenth, "drivers": vars(result.drivers)}
        content["gain_beyond_blind"] = result.gain_beyond_blind
    assumed = Assumed.of(scenario)
    export(given, out, lambda: tables, assumed)
    answer(content, [*tables, verdict], as_json, assumed, all_rows)


def _over_drivers(
    scenario: Scenario, result: solvers.Grade, drivers: solvers.DriverGrades
) -> list[Table]:
    formats = dict.fromkeys(("gain captured", "worst tenth"), ",.3%")
    grades = {
        "this one": result,
        "the rule": solvers.grade(scenario, "rule"),
        "blind: the best barriers that ignore the driver": solvers.grade(scenario, "blind"),
    }
    rows: list[dict[str, ShownCell]] = [
        {
            "policy": name,
            "regret": each.regret,
            "gain captured": each.gain_captured,
            "worst tenth": each.worst_tenth,
        }
        for name, each in grades.items()
    ]
    title = "Pooled over the drivers (the rule: myopic baseline; blind: context-free baseline)"
    return [
        table_of(drivers),
        from_rows("pooled", title, rows, formats),
    ]


def _show_rollouts(
    given: Given,
    result: solvers.RolloutGrade,
    model_mode: dict[str, bool | None],
    out: Path | None,
    as_json: bool,
) -> None:
    low, high = result.regret_interval
    assumed = Assumed.of(given.scenario)
    verdict = _verdict(result, model_mode["deterministic"]) + (
        f" The regret's 95% interval is [{text(low)}, {text(high)}], from {result.episodes:,} "
        f"episodes{' with the history hidden' if result.hide_history else ''}."
    )
    export(given, out, lambda: [table_of(result)], assumed)
    answer(asdict(result) | model_mode, [verdict], as_json, assumed)


def _verdict(result: solvers.Grade | solvers.RolloutGrade, deterministic: bool | None) -> str:
    how = {None: "", True: "The deterministic model. ", False: "The stochastic model. "}
    regret = f"{how[deterministic]}Regret {text(result.regret)}"
    if result.gain_captured is None:
        return f"{regret}. There is no gain to capture here."
    verdict = f"{regret}; gain captured {text(result.gain_captured, '.3%')}"
    if result.gain_captured_from_entry is not None:
        verdict += f", and {text(result.gain_captured_from_entry, '.3%')} from the entry class"
    verdict += "."
    if result.gain_beyond_rule is None:
        return verdict
    beyond = "the myopic baseline"
    if result.gain_beyond_rule == result.gain_captured != 1:
        beyond = "always reporting, which the myopic baseline does not beat here,"
    return f"{verdict} Gain beyond {beyond} {text(result.gain_beyond_rule, ',.1%')}."
