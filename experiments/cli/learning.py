"""Commands that train and grade agents."""

import itertools
import tomllib
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import solvers
from agents.training import AGENTS
from bm_env import InputError, load_scenario
from experiments.cli.options import (
    AllRows,
    Deterministic,
    Given,
    Json,
    Observation,
    Out,
    Statistics,
    how_asked,
    note_idle_moves,
    takes_scenario,
)
from experiments.cli.output import answer, export
from experiments.output import terminal
from experiments.output.tables import Cell, Column, Table, from_rows, text
from experiments.records.as_json import plain as as_plain
from experiments.records.assumed import Assumed
from experiments.records.indicators import barrier_error
from experiments.records.results import Results
from experiments.report import scores, summary

ResultFolder = Annotated[
    Path | None, typer.Option(help="The result folder. Finished runs are reused.")
]
_GRADE_KEYS = (
    "barriers",
    "regret",
    "gain_captured",
    "gain_beyond_rule",
    "integration_error",
    "gain",
    "values",
    "optimal_barriers",
)


@takes_scenario
def compare(
    given: Given,
    agent: Annotated[
        list[str] | None,
        typer.Option(help=f"{', '.join(AGENTS)} or module:function; default lspi. Repeat it."),
    ] = None,
    seeds: Annotated[int, typer.Option(help="Train with the seeds 0 to N - 1.")] = 1,
    steps: Annotated[int | None, typer.Option(help="Instead of the recipe's steps.")] = None,
    plain: Annotated[
        bool, typer.Option("--plain", help="SB3's defaults on the bare environment.")
    ] = False,
    track: Annotated[
        str | None, typer.Option(help="aided (default), or bare: ordinary driving alone.")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", help="KEY=VALUE or AGENT.KEY=VALUE changes a setting. Repeat it."),
    ] = None,
    workers: Annotated[int, typer.Option(help="How many runs at a time.")] = 1,
    out: ResultFolder = None,
    as_json: Json = False,
) -> None:
    """Train agents, grade them against the exact optimum, and show the chains they induce."""
    from experiments.sweep import plan, running

    scenario, names = given.one_driver(), list(dict.fromkeys(agent or ["lspi"]))
    settings = _settings(changes or [], names)
    common = {} if steps is None else {"steps": steps}
    agents = [
        plan.AgentEntry(name=n, plain=plain, track=track, settings=common | settings[n])
        for n in names
    ]
    jobs = plan.jobs([plan.case(scenario.name, scenario, {})], agents, plan.seed_list(seeds))
    fresh = (Path("results", f"compare-{number}") for number in itertools.count(1))
    out = out or next(path for path in fresh if not path.exists())
    results = running.run_jobs(jobs, out, workers, None)
    case = results.scenarios[0]
    groups = scores.by_agent(results, case)
    over_seeds = scores.score_tables(results) if seeds > 1 else []
    _finish(results, [*summary.case_tables(case, groups), *over_seeds], out, as_json)


def _settings(changes: list[str], agents: list[str]) -> dict[str, dict[str, Any]]:
    settings: dict[str, dict[str, Any]] = {name: {} for name in agents}
    for change in changes:
        key, equals, written = change.partition("=")
        owner, _, key = key.strip().rpartition(".")
        if not equals or (owner and owner not in agents):
            raise InputError(
                f"--set {change} is not understood. Write KEY=VALUE, or AGENT.KEY=VALUE for one "
                f"of {', '.join(agents)}."
            )
        try:
            value = tomllib.loads(f"value = {written}")["value"]
        except ValueError:
            value = {"True": True, "False": False, "None": None}.get(written, written)
        for name in [owner] if owner else agents:
            settings[name][key] = value
    return settings


def _finish(results: Results, tables: list[Table], out: Path, as_json: bool) -> None:
    cases = results.scenarios
    stated = [case.assumed.sentence() for case in cases]
    if len(cases) > 1:
        stated = [f"{case.label}. {line}" for case, line in zip(cases, stated, strict=True)]
    answer(as_plain(results), [*tables, *stated], as_json)
    terminal.note(f"\nThe report is {out / 'report.html'}; results and policies are beside it.")
    if failures := results.failures:
        terminal.note(f"Error: {len(failures)} runs failed. The first: {failures[0].error}")
        raise typer.Exit(1)


def run(
    experiment: Annotated[Path, typer.Argument(help="An experiment file (TOML).")],
    out: ResultFolder = None,
    workers: Annotated[
        int | None, typer.Option(help="Local processes; default one a core.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    as_json: Json = False,
) -> None:
    """Run scenarios x grid x agents x seeds. Run it again to resume."""
    from experiments.sweep import plan, running

    out = out or Path("results", experiment.stem)
    results = running.run_jobs(plan.read_experiment(experiment), out, workers, scheduler)
    for case in results.scenarios:
        note_idle_moves([load_scenario(case.definition)])
    if not as_json:
        for table in scores.score_tables(results):
            terminal.show(table, everything=True)
    _finish(results, [], out, as_json)


@takes_scenario
def grade(
    given: Given,
    policy: Annotated[
        str,
        typer.Argument(
            help="Barriers (CSV, xlsx, JSON) or a saved model. SB3 files run code when loaded.",
            metavar="FILE",
            show_default=False,
        ),
    ] = "",
    observation: Observation = None,
    deterministic: Deterministic = True,
    vec_normalize: Statistics = None,
    rollouts: Annotated[
        bool, typer.Option("--rollouts", help="Estimate the grade, for a model with memory.")
    ] = False,
    episodes: Annotated[int | None, typer.Option(help="Of the rollouts; default 100,000.")] = None,
    hide_history: Annotated[
        bool, typer.Option("--hide-history", help="It was trained so: grade it by rollouts.")
    ] = False,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: Json = False,
) -> None:
    """Grade a saved policy against the exact optimum."""
    if not policy:
        raise InputError("Give a scenario and a policy: bm-env grade SCENARIO FILE.")
    scenario, loaded = given.one_driver(), given.policy(policy, vec_normalize)
    asking: dict[str, Any] = {"observation": observation, "deterministic": deterministic}
    if rollouts or hide_history:
        asking |= {} if episodes is None else {"episodes": episodes}
        with terminal.counting("rollouts", 1) as add:
            rolled = solvers.grade_by_rollouts(
                scenario, loaded, hide_history=hide_history or None, progress=add, **asking
            )
        _show_rollouts(rolled, how_asked(loaded, deterministic), Assumed.of(scenario), out, as_json)
        return
    if episodes is not None:
        raise InputError("--episodes needs --rollouts. The exact grade plays no episodes.")
    result = solvers.grade(scenario, loaded, **asking)
    columns: dict[str, Column] = {"class": scenario.scale.classes, "barrier": result.barriers}
    columns |= {"optimal barrier": result.optimal_barriers, "value": result.values}
    table = Table("grade", f"{policy} on {scenario.name}", columns, entry=scenario.scale.entry)
    content = {"classes": scenario.scale.classes, "barrier_error": barrier_error(result)}
    content |= {key: getattr(result, key) for key in _GRADE_KEYS}
    asked = how_asked(loaded, deterministic)
    content |= asked
    verdict = _verdict(result, asked["deterministic"])
    if result.gain_beyond_rule is not None:
        verdict += f" Gain beyond the rule {text(result.gain_beyond_rule, ',.1%')}."
    verdict += f" Integration error {result.integration_error:.1e}."
    assumed = Assumed.of(scenario)
    export(out, lambda: [table], assumed)
    answer(content, [table, verdict], as_json, assumed, all_rows)


def _show_rollouts(
    result: solvers.RolloutGrade,
    asked: dict[str, bool | None],
    assumed: Assumed,
    out: Path | None,
    as_json: bool,
) -> None:
    low, high = result.regret_interval
    verdict = _verdict(result, asked["deterministic"]) + (
        f" The regret's 95% interval is [{text(low)}, {text(high)}], from {result.episodes:,} "
        f"episodes{' with the history hidden' if result.hide_history else ''}."
    )
    row: dict[str, Cell] = {"regret": result.regret, "95% from": low, "95% to": high}
    export(
        out,
        lambda: [from_rows("rollouts", "", [row | {"gain captured": result.gain_captured}])],
        assumed,
    )
    answer(asdict(result) | asked, [verdict], as_json, assumed)


def _verdict(result: solvers.Grade | solvers.RolloutGrade, deterministic: bool | None) -> str:
    how = {None: "", True: "The deterministic model. ", False: "The model as it samples. "}
    regret = f"{how[deterministic]}Regret {text(result.regret)}"
    if result.gain_captured is None:
        return f"{regret}. There is no gain to capture here."
    return f"{regret}; gain captured {text(result.gain_captured, '.3%')}."
