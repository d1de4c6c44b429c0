"""Run jobs into a result folder, picking up where an earlier call stopped."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from bm_env.errors import warn, whole
from experiments.output import terminal
from experiments.own_code import Edits
from experiments.records.as_json import Json, plain
from experiments.records.results import Failure, FinishedRun, Results, Run, warnings_of
from experiments.sweep import cluster, workers
from experiments.sweep.folder import Folder, StoredRun, csv_row
from experiments.sweep.jobs import Job, failure, versions
from experiments.sweep.plan import read_experiment
from experiments.sweep.reuse import Reuse
from experiments.sweep.solved_cases import solve_case
from experiments.sweep.training_job import TrainingJob

if TYPE_CHECKING:
    from experiments.report.page import Section


@dataclass(frozen=True)
class Execution:
    """How jobs are run, as in `run_experiment`."""

    workers: int | None = None
    scheduler: str | None = None
    fresh: bool = False


def run_experiment(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
) -> Json:
    """Run the experiment file at `path` into the folder `out`, and return what results.json holds.

    It uses `workers` local processes (by default one for each core), or the Dask `scheduler`.
    Finished runs in the folder are reused, unless `fresh` is true.
    """
    jobs = read_experiment(Path(path))
    return plain(run_jobs(jobs, Path(out), Execution(workers, scheduler, fresh)))


def run_jobs(
    jobs: Sequence[TrainingJob],
    out: Path,
    execution: Execution,
    opening: Callable[[Results], "Section"] | None = None,
) -> Results:
    """Run the jobs, and write the results and the report. `opening` makes its first section."""
    from experiments.report.runs import report_files  # workers have no use for Matplotlib

    folder = Folder(out, Run)
    offline = {job.case for job in jobs if job.track == "offline"}
    cases = []
    distinct = dict.fromkeys(job.case for job in jobs)
    with terminal.counting("solving", len(distinct)) as add:
        for case in distinct:
            cases.append(solve_case(case, case in offline))
            add(1)
    runs, failures = finish(jobs, folder, execution)
    results = Results(scenarios=cases, runs=runs, failures=failures)
    with terminal.progress("drawing the report", 1) as move_to:
        report = report_files(results, [opening(results)] if opening else [], move_to)
    if note := folder.write(plain(results), [*map(csv_row, runs), *map(csv_row, failures)], report):
        terminal.note(note)
    for warning in warnings_of(runs):
        warn(warning)
    return results


def finish(
    jobs: Sequence[Job], folder: Folder[StoredRun], execution: Execution
) -> tuple[list[StoredRun], list[Failure]]:
    """Do the jobs that the folder lacks, and return the runs and failures of them all."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = (cores or 1) if execution.workers is None else execution.workers
    count = whole("workers", count, 1, 1024)
    scheduler = execution.scheduler
    reuse = Reuse(folder, jobs, execution.fresh)
    runs = dict(reuse.runs)
    for note in [*reuse.notes(), *_notes_on_reused_runs(jobs, runs)]:
        terminal.note(note)
    waiting = list({job.key: job for job in jobs if job.key not in runs}.values())
    errors: dict[str, Failure] = {}
    with terminal.progress(jobs[0].activity, len(waiting)) as move_to:
        done = 0
        with closing(_start(waiting, count, scheduler, lambda x: move_to(done + x))) as finished:
            for job, outcome in finished:
                done += 1
                move_to(done)
                label = job.identity().label
                name = f"[{done}/{len(waiting)}] {job.case.label}, {label}, seed {job.seed}"
                if isinstance(outcome, Failure):
                    errors[job.key] = outcome
                    terminal.note(f"{name} failed: {outcome.error}")
                else:
                    runs[job.key] = folder.keep(job, outcome)
                    terminal.note(f"{name} took {outcome.run.seconds:.1f} s")

    for warning in _stale_code_warnings(waiting, runs):
        warn(warning)
    # Two jobs may share a run, and differ in their labels.
    labelled = [_labelled(runs[job.key], job) for job in jobs if job.key in runs]
    failures = [failure(job, errors[job.key].error) for job in jobs if job.key in errors]
    return [run for run in labelled if isinstance(run, folder.record)], failures


def _labelled(run: FinishedRun, job: Job) -> FinishedRun:
    return replace(run, **vars(replace(job.identity(), id=run.id)))


def _notes_on_reused_runs(jobs: Sequence[Job], runs: dict[str, FinishedRun]) -> Iterator[str]:
    if doubtful := [job.key for job in jobs if _graded_unchecked(job, runs.get(job.key))]:
        yield (
            "These runs were graded by a release that checked neither a policy's layout nor its "
            f"normalisation, and may be wrong: {', '.join(doubtful)}. --fresh trains them again."
        )
    used = {pair for run in runs.values() for pair in run.versions.items()}
    now = versions({name for name, _ in used})
    if others := [
        f"{name} {version}" for name, version in sorted(used) if version != now.get(name)
    ]:
        yield f"Some finished runs used other library versions: {', '.join(others)}."


def _graded_unchecked(job: Job, run: FinishedRun | None) -> bool:
    if not isinstance(run, Run) or run.checked:
        return False
    return len(job.case.scenario.scale) == 4 and job.settings.get("observation") == "compact"


def _stale_code_warnings(jobs: Sequence[Job], runs: dict[str, FinishedRun]) -> Iterator[str]:
    """Warnings about new runs that loaded files which differ from the current ones."""
    changed: dict[str, set[str]] = defaultdict(set)
    edits = Edits()
    for job in jobs:
        if job.key in runs:
            changed[job.agent].update(edits.since(runs[job.key], job.code))
    for agent, names in changed.items():
        if names:
            yield (
                f"Some runs of {agent} loaded another version of {', '.join(sorted(names)[:5])} "
                "than the current one. The code was edited after Python loaded it, or differs on "
                "the cluster. To retrain them, run the same command again, in a new Python process."
            )


def _start(
    jobs: Sequence[Job], count: int, scheduler: str | None, progress: Callable[[float], object]
) -> workers.Outcomes:
    def runs_here(job: Job) -> bool:
        return (count == 1 and not scheduler) or bool(job.code and job.code.only_here)

    yield from workers.in_process([job for job in jobs if runs_here(job)], progress)
    sent = [job for job in jobs if not runs_here(job)]
    if sent and scheduler:
        yield from cluster.on_cluster(sent, scheduler)
    elif sent:
        yield from workers.in_processes(sent, count)
