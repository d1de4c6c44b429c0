"""Score estimators into a result folder, for the command and for Python alike."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from agents.benchmark_tracks.own_function import Learner, is_own
from agents.estimators import ESTIMATORS
from bm_env.display import ShownCell
from bm_env.errors import refuse_unknown, warn
from bm_env.native import native_list
from experiments.evaluation import estimator_job
from experiments.evaluation.estimator_job import EstimatorJob, EstimatorRun
from experiments.output import terminal
from experiments.own_code import OwnCode, functions_by_name
from experiments.records.as_json import Json, plain
from experiments.records.assumed import Assumed
from experiments.records.results import FORMAT, Failure, warnings_of
from experiments.suite import tasks as suite
from experiments.sweep import execution, plan
from experiments.sweep.folder import Folder


def evaluate(
    estimator: str | Learner | Sequence[str | Learner],
    *,
    out: str | os.PathLike[str],
    tasks: str | Sequence[str] = "all",
    seeds: int | Sequence[int] = 3,
    steps: int = 1_000_000,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
) -> Json:
    """Score off-policy estimators, and return what `bm-env evaluate --json` prints.

    Args:
        estimator: "pdis", "wis", "fqe", "dr", or your own function or its "module:function"; or a
            list of these. A function is called as `estimate(log, policy, seed=seed)`.
        out, tasks, seeds, workers, fresh: As in `run_suite`.
        steps: The size of the log, at most a million. The error is also measured on the suite's
            smaller budgets.
        scheduler: A Dask scheduler's address.
    """
    from experiments.evaluation import report  # Matplotlib is slow to import

    named = functions_by_name(native_list(estimator))
    jobs = _jobs(named, suite.chosen(tasks, suite.TASKS), plan.seed_list(seeds), steps)
    folder = Folder(Path(out), EstimatorRun)
    finished, failures = execution.finish(
        jobs, folder, execution.Execution(workers, scheduler, fresh)
    )
    cases = {job.case.label: Assumed.of(job.case.scenario) for job in jobs}
    content = {
        "format": FORMAT,
        "suite": suite.VERSION,
        "factors": estimator_job.FACTORS,
        "scenarios": [{"label": label, "assumed": each} for label, each in cases.items()],
        "runs": finished,
        "failures": failures,
    }
    rows = [*map(_row, finished), *map(_failed_row, failures)]
    with terminal.progress("drawing the report", 1) as move_to:
        files = report.files(finished, failures, move_to)
    if note := folder.write(plain(content), rows, files):
        terminal.note(note)
    for warning in warnings_of(finished):
        warn(warning)
    return plain(content)


def _jobs(
    estimators: Mapping[str, Learner | None], tasks: list[str], seeds: list[int], steps: int
) -> list[EstimatorJob]:
    ours = [name for name in estimators if not is_own(name)]
    refuse_unknown(ours, ESTIMATORS, "There is no estimator")
    budgets = suite.budgets(steps)
    cases = {task: suite.case(task) for task in tasks}
    codes = {x: OwnCode.find(x, Path(), given) for x, given in estimators.items() if x not in ours}
    return [
        EstimatorJob(
            case=case,
            agent=name,
            settings={"task": task, "steps": budgets[-1]},
            seed=seed,
            budgets=budgets,
            code=codes.get(name),
        )
        for task, case in cases.items()
        for name in estimators
        for seed in seeds
    ]


def _row(run: EstimatorRun) -> dict[str, ShownCell]:
    names = "task", "estimator", "seed", "error", "rank_correlation", "regret_at_1", "seconds", "id"
    row = {name: getattr(run, name) for name in names}
    return row | {f"error_at_{steps}": error for steps, error in run.error_at.items()}


def _failed_row(run: Failure) -> dict[str, ShownCell]:
    return {
        "task": run.settings["task"],
        "estimator": run.agent,
        "seed": run.seed,
        "failure": run.error,
    }
