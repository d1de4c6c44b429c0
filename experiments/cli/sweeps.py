"""Commands that train agents into a result folder."""

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agents.protocol import Settings
from agents.training import AGENTS
from bm_env import InputError, load_scenario
from experiments.cli.options import Given, JsonOption, note_unused_rules, takes_scenario
from experiments.cli.output import AnswerParts, answer
from experiments.output import ownership, terminal
from experiments.records.as_json import plain as as_plain
from experiments.records.results import Results
from experiments.report import scores, summary

if TYPE_CHECKING:
    from experiments.sweep.plan import AgentEntry

Agents = Annotated[
    list[str] | None,
    typer.Option(
        help=f"{', '.join(AGENTS)}, module:function or file.py:function. Repeatable. The default "
        "is model-based, under its older name lspi."
    ),
]
Seeds = Annotated[int, typer.Option(help="Train with the seeds 0 to N - 1.")]
PlainOption = Annotated[
    bool,
    typer.Option(
        "--plain", help="Use Stable-Baselines3's default hyperparameters, on the bare track."
    ),
]
TrackOption = Annotated[
    str | None,
    typer.Option(
        help="aided (default): the learner is told the contract. bare: it only plays episodes. "
        "offline: it gets only a log."
    ),
]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", help="KEY=VALUE or AGENT.KEY=VALUE sets a hyperparameter. Repeatable."),
]
ResultFolder = Annotated[
    Path | None, typer.Option(help="The result folder. Finished runs are reused.")
]
Workers = Annotated[
    int | None, typer.Option(help="The number of local processes; default one for each core.")
]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address.")]
Fresh = Annotated[
    bool,
    typer.Option("--fresh", help="Reuse no finished run. The replaced ones are kept in earlier/."),
]


@takes_scenario
def compare(
    given: Given,
    agent: Agents = None,
    seeds: Seeds = 1,
    steps: Annotated[
        int | None, typer.Option(help="The training steps; default the agent's own.")
    ] = None,
    plain: PlainOption = False,
    track: TrackOption = None,
    changes: Changes = None,
    workers: Annotated[int, typer.Option(help="The number of runs at a time.")] = 1,
    out: ResultFolder = None,
    fresh: Fresh = False,
    as_json: JsonOption = False,
) -> None:
    """Train agents on one scenario, and grade them against the exact optimum."""
    from experiments.sweep import execution, plan

    scenario = given.one_driver()
    agents = _entries(agent, plain, track, changes, {} if steps is None else {"steps": steps})
    jobs = plan.jobs([plan.case(scenario.name, scenario, {})], agents, plan.seed_list(seeds))
    out = out or _new_folder()
    results = execution.run_jobs(jobs, out, execution.Execution(workers, fresh=fresh))
    case = results.scenarios[0]
    groups = scores.by_agent(results, case)
    over_seeds = scores.score_tables(results) if seeds > 1 else []
    parts: AnswerParts = [
        *summary.middle_driver(case),
        *summary.case_tables(case, groups),
        *over_seeds,
    ]
    _finish(results, [*parts, *scores.estimates_note(results.runs)], out, as_json)


def _new_folder() -> Path:
    """Create the next free results folder now, so that a concurrent command takes another."""
    ownership.prepare(Path("results"))
    number = 1
    while True:
        try:
            (folder := Path("results", f"compare-{number}")).mkdir()
        except FileExistsError:
            number += 1
        else:
            return folder


def run(
    experiment: Annotated[Path, typer.Argument(help="An experiment file (TOML).")],
    out: ResultFolder = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
    as_json: JsonOption = False,
) -> None:
    """Run an experiment file: a sweep over scenarios, settings, agents and seeds."""
    from experiments.sweep import execution, plan

    out = out or Path("results", experiment.stem)
    jobs = plan.read_experiment(experiment)
    results = execution.run_jobs(jobs, out, execution.Execution(workers, scheduler, fresh))
    for case in results.scenarios:
        note_unused_rules([load_scenario(case.definition)])
    if not as_json:
        for table in scores.score_tables(results):
            terminal.show(table, everything=True)
    _finish(results, [*scores.estimates_note(results.runs)], out, as_json)


def suite(
    agent: Agents = None,
    track: TrackOption = None,
    seeds: Seeds = 3,
    task: Annotated[
        list[str] | None,
        typer.Option(
            help="A task such as spain, drivers or random:7; all (the eight tasks, and the "
            "default); or generated (the 24 held-out test tasks). Repeatable."
        ),
    ] = None,
    steps: Annotated[
        int, typer.Option(help="The budget in steps. Lower it for a first try.")
    ] = 1_000_000,
    plain: PlainOption = False,
    changes: Changes = None,
    out: ResultFolder = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
    as_json: JsonOption = False,
) -> None:
    """Score agents on the benchmark's tasks, beside our baselines."""
    from experiments.suite import report, scoring, tasks
    from experiments.sweep import plan
    from experiments.sweep.execution import Execution

    agents = _entries(agent, plain, track, changes, {})
    jobs = tasks.jobs(task or ["all"], agents, plan.seed_list(seeds), steps)
    out = out or Path("results", "suite")
    results, found = scoring.scored(jobs, out, Execution(workers, scheduler, fresh))
    if not as_json:
        for table in report.tables(results, found):
            terminal.show(table, everything=True)
    _finish(results, [], out, as_json, scoring.content_of(results, found))


def _entries(
    names: list[str] | None,
    plain: bool,
    track: str | None,
    changes: list[str] | None,
    common: Settings,
) -> list["AgentEntry"]:
    from experiments.sweep.plan import DEFAULT_AGENT, AgentEntry

    settings = _settings(changes or [], list(dict.fromkeys(names or [DEFAULT_AGENT])))
    return [
        AgentEntry(name=name, plain=plain, track=track, settings=common | own)
        for name, own in settings.items()
    ]


def _settings(changes: list[str], agents: list[str]) -> dict[str, Settings]:
    settings: dict[str, Settings] = {name: {} for name in agents}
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


def _finish(
    results: Results,
    tables: AnswerParts,
    out: Path,
    as_json: bool,
    content: dict[str, object] | None = None,
) -> None:
    cases = results.scenarios
    stated = [case.assumed.sentence() for case in cases]
    if len(cases) > 1:
        stated = [f"{case.label}. {line}" for case, line in zip(cases, stated, strict=True)]
    answer(content or as_plain(results), [*tables, *stated], as_json)
    saved = "results and policies" if any(run.policy for run in results.runs) else "results"
    terminal.note(
        f"\nThe report, with the barriers, is {out / 'report.html'}; {saved} are beside it."
    )
    if unsaved := dict.fromkeys(run.label for run in results.runs if run.policy is None):
        terminal.note(
            f"The policies of {', '.join(unsaved)} are not saved. To have a policy saved, return a "
            "Stable-Baselines3 model, or barriers for one driver. Otherwise save it in your agent."
        )
    exit_if_failed([each.error for each in results.failures], len(results.runs))


def exit_if_failed(errors: list[str], finished: int) -> None:
    if errors:
        count = f"{len(errors)} of {len(errors) + finished}"
        terminal.note(f"Error: {count} runs failed. The first: {errors[0]}")
        raise typer.Exit(1)
