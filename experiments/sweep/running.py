"""Run jobs into a result folder, picking up where an earlier call stopped."""

import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from bm_env.errors import whole
from experiments.output import terminal
from experiments.records.as_json import Json, plain
from experiments.records.results import Failure, Results, Run
from experiments.report.page import Section
from experiments.report.runs import report_files
from experiments.sweep import cluster, workers
from experiments.sweep.folder import Folder
from experiments.sweep.plan import read_experiment
from experiments.sweep.runs import Job, failure, solve_case, versions


def run_experiment(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Json:
    """Run the experiment file at `path` into the folder `out`, and return what results.json holds.

    It uses `workers` local processes (by default one for each core), or the Dask `scheduler`.
    """
    return plain(run_jobs(read_experiment(Path(path)), Path(out), workers, scheduler))


def run_jobs(
    jobs: list[Job],
    out: Path,
    count: int | None,
    scheduler: str | None,
    opening: Callable[[Results], Section] | None = None,
) -> Results:
    """`opening` makes the first section of the report."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = whole("workers", (cores or 1) if count is None else count, 1, 1024)
    folder = Folder(out)
    runs = {job.key: run for job in jobs if (run := folder.finished(job))}
    _announce(folder, jobs, runs)
    waiting = list({job.key: job for job in jobs if job.key not in runs}.values())
    distinct, cases = dict.fromkeys(job.case for job in jobs), []
    with terminal.counting("solving", len(distinct)) as add:
        for case in distinct:
            cases.append(solve_case(case))
            add(1)

    errors: dict[str, Failure] = {}
    with terminal.progress("training", len(waiting)) as move_to:
        done = 0
        with closing(_start(waiting, count, scheduler, lambda x: move_to(done + x))) as finished:
            for job, outcome in finished:
                done += 1
                move_to(done)
                name = f"[{done}/{len(waiting)}] {job.case.label}, {job.label}, seed {job.seed}"
                if isinstance(outcome, Failure):
                    errors[job.key] = outcome
                    terminal.note(f"{name} failed: {outcome.error}")
                else:
                    runs[job.key] = folder.keep(job, outcome)
                    terminal.note(f"{name} took {outcome.run.seconds:.1f} s")

    # Two jobs may share a run, and differ in their labels.
    results = Results(
        scenarios=cases,
        runs=[replace(runs[job.key], **vars(job.identity())) for job in jobs if job.key in runs],
        failures=[failure(job, errors[job.key].error) for job in jobs if job.key in errors],
    )
    with terminal.progress("drawing the report", 1) as move_to:
        report = report_files(results, [opening(results)] if opening else [], move_to)
    if kept := folder.write(results, report):
        terminal.note(f"The earlier results differ from these. They are kept in {kept}.")
    return results


def _announce(folder: Folder, jobs: list[Job], runs: dict[str, Run]) -> None:
    if runs:
        terminal.note(f"Resuming: {len(runs)} of {len(jobs)} runs are already in {folder.path}.")
    if others := folder.others(jobs):
        terminal.note(
            f"{others} finished runs in {folder.path} have other settings, data or seeds. "
            "They are kept, and left out of these results."
        )
    if doubtful := [job.key for job in jobs if _graded_unchecked(job, runs.get(job.key))]:
        terminal.note(
            "These runs were graded by a release that checked neither a policy's layout nor its "
            f"normalisation, and may be wrong: {', '.join(doubtful)}. Delete their files in "
            f"{folder.path / 'runs'} to run them again."
        )
    now = versions()
    if any(run.versions != now for run in runs.values()):
        terminal.note("Some finished runs used other library versions. Each run records its own.")


def _graded_unchecked(job: Job, run: Run | None) -> bool:
    if run is None or run.checked:
        return False
    four_compact = (
        len(job.case.scenario.scale) == 4 and job.settings.get("observation") == "compact"
    )
    return four_compact or job.source is not None


def _start(
    jobs: list[Job], count: int, scheduler: str | None, progress: Callable[[float], object]
) -> workers.Finished:
    if scheduler and jobs:
        return cluster.on_cluster(jobs, scheduler)
    return workers.in_process(jobs, progress) if count == 1 else workers.in_processes(jobs, count)
