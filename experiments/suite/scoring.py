"""Run the suite, for the command and for Python alike."""

import os
from collections.abc import Sequence
from pathlib import Path

from agents.benchmark_tracks.own_function import Learner
from experiments.output import terminal
from experiments.own_code import functions_by_name
from experiments.records.as_json import Json, plain
from experiments.records.results import Results
from experiments.suite import tasks as suite_tasks
from experiments.suite.standings import Standing, standings
from experiments.sweep import plan
from experiments.sweep.execution import Execution, run_jobs
from experiments.sweep.training_job import TrainingJob


def run_suite(
    agent: str | Learner,
    *,
    out: str | os.PathLike[str],
    track: str | None = None,
    tasks: str | Sequence[str] = "all",
    seeds: int | Sequence[int] = 3,
    steps: int = 1_000_000,
    workers: int | None = None,
    fresh: bool = False,
) -> Json:
    """Score an agent on the suite, and return what `bm-env suite --json` prints.

    Finished runs in the folder `out` are reused, unless the agent's code has changed. A run that
    fails is listed under "failures", and does not stop the others.

    Args:
        agent: A name as in `train`, or your own function, which may be defined in a notebook. To
            give the function settings, use `functools.partial`.
        track: As in `train`.
        tasks: The names of the tasks, "all" for the eight tasks, or "generated" for the held-out
            test tasks.
        seeds: The number of seeds from 0, or a list of them.
        steps: The budget of each run.
        workers: The number of local processes. By default there is one for each core.
        fresh: Whether to train again whatever is stored. The replaced runs are kept in earlier/.
    """
    named = functions_by_name([agent])
    agents = [plan.AgentEntry(name=name, track=track) for name in named]
    jobs = suite_tasks.jobs(tasks, agents, plan.seed_list(seeds), steps, named)
    results, found = scored(jobs, Path(out), Execution(workers, fresh=fresh))
    terminal.note(f"The report is {Path(out, 'report.html')}.")
    return content_of(results, found)


def scored(
    jobs: list[TrainingJob], out: Path, execution: Execution
) -> tuple[Results, list[Standing]]:
    from experiments.suite import report  # Matplotlib is slow to import

    results = run_jobs(jobs, out, execution, report.section)
    found = standings(results)
    for line in report.notes(results, found):
        terminal.note(f"Note: {line}")
    return results, found


def content_of(results: Results, found: list[Standing]) -> Json:
    return plain(results) | {"suite": suite_tasks.VERSION, "standings": plain(found)}
