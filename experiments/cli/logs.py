"""Commands for logged data."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import solvers
from bm_env import InputError
from bm_env.logs import files
from experiments.cli.options import (
    Deterministic,
    Given,
    JsonOption,
    Observation,
    Statistics,
    layout_of,
    takes_scenario,
)
from experiments.cli.output import answer
from experiments.cli.sweeps import Fresh, ResultFolder, Scheduler, Workers, exit_if_failed
from experiments.output import ownership, terminal
from experiments.records.as_json import from_json
from experiments.records.assumed import Assumed
from solvers.grader.policies import NAMED


@takes_scenario
def record(
    given: Given,
    file: Annotated[
        str,
        typer.Argument(
            help="The logging policy: optimal, rule (the myopic baseline), always, never, logging "
            "(the offline track's), or a file with barriers or a model. The default is optimal.",
            metavar="POLICY",
            show_default=False,
        ),
    ] = "",
    policy: Annotated[str, typer.Option(help="The same, as an option.", show_default=False)] = "",
    steps: Annotated[int, typer.Option(help="The number of steps to log.")] = 100_000,
    seed: Annotated[int, typer.Option(help="The random seed.")] = 0,
    epsilon: Annotated[float, typer.Option(help="The probability of a random action.")] = 0,
    observation: Observation = None,
    deterministic: Deterministic = True,
    vec_normalize: Statistics = None,
    out: Annotated[Path, typer.Option(help="The file to write: .npz or .parquet.")] = Path(
        "log.npz"
    ),
    as_json: JsonOption = False,
) -> None:
    """Log a policy's steps with the probabilities of its actions, for offline learning."""
    if file and policy:
        raise InputError("The policy is given twice. Leave out --policy.")
    scenario = given.one_driver()
    name = file or policy or "optimal"
    files.is_parquet(out)  # refuses any other name, before the work is done
    ownership.prepare(out.parent)
    with terminal.counting("recording", 1) as add:
        log = solvers.record(
            scenario,
            given.policy(name, vec_normalize, [*NAMED, "logging"]),
            steps=steps,
            seed=seed,
            epsilon=epsilon,
            observation=layout_of(observation),
            deterministic=deterministic,
            progress=add,
        )
    assumed = Assumed.of(scenario)
    source = f"The policy {name} with epsilon {epsilon:g} and seed {seed}, on {scenario.name}."
    with terminal.progress("writing", None):
        content = files.to_bytes(replace(log, source=f"{source} {assumed.sentence()}"), out)
    if earlier := ownership.write_files(out.parent, {out.name: content}, f"record {out.name}"):
        terminal.note(earlier)
    counts = {"steps": len(log), "episodes": len(log.starts), "accidents": int(log.accidents.sum())}
    message = f"Wrote {out}: {', '.join(f'{what} {n:,}' for what, n in counts.items())}. {source}"
    if np.all(log.probabilities == 1):
        terminal.note(
            "Note: the policy took every action for certain, so the log shows nothing of any other "
            "policy. For offline learning or evaluation, give --epsilon."
        )
    answer({"log": str(out), **counts, "discount": log.discount}, [message], as_json, assumed)


def evaluate(
    estimator: Annotated[
        list[str] | None,
        typer.Option(
            help="pdis, wis, fqe, dr, module:function or file.py:function; default fqe. Repeatable."
        ),
    ] = None,
    task: Annotated[
        list[str] | None,
        typer.Option(help="A task of the suite, such as spain, or all (default). Repeatable."),
    ] = None,
    steps: Annotated[
        int, typer.Option(help="The number of steps in the log, at most a million.")
    ] = 1_000_000,
    seeds: Annotated[int, typer.Option(help="Use the logs of the seeds 0 to N - 1.")] = 3,
    out: ResultFolder = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
    as_json: JsonOption = False,
) -> None:
    """Score off-policy estimators against the exact values of nine target policies."""
    from experiments import evaluation
    from experiments.evaluation import report
    from experiments.evaluation.estimator_job import EstimatorRun

    out = out or Path("results", "evaluate")
    content = evaluation.evaluate(
        estimator or ["fqe"],
        out=out,
        tasks=task or "all",
        seeds=seeds,
        steps=steps,
        workers=workers,
        scheduler=scheduler,
        fresh=fresh,
    )
    runs = [from_json(EstimatorRun, each) for each in content["runs"]]
    answer(content, report.tables(runs), as_json, all_rows=True)
    terminal.note(f"\nThe report is {out / 'report.html'}; results are beside it.")
    exit_if_failed([each["error"] for each in content["failures"]], len(runs))
