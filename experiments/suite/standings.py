"""Scores on the suite, from new runs and from our stored ones alike.

The files in baselines/ are the results.csv of the commands in docs/scores.md, as they were written.
"""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bm_env.arrays import Floats
from experiments.records.results import Results, Run
from experiments.report.scores import interquartile_mean
from experiments.suite.tasks import EXTRA, TASKS, label

_BASELINES = Path(__file__).with_name("baselines")


@dataclass(frozen=True)
class _Entry:
    """One run. A cost without bound is infinite here, and what was not measured is NaN."""

    agent: str
    track: str
    task: str
    gains: dict[int, float]  # by budget
    beyond_rule: float
    cost: float


@dataclass(frozen=True)
class TaskScore:
    """Medians over seeds, except `worst`. All fields but `gains` are for the largest budget."""

    seeds: int
    gains: dict[int, float]  # by budget
    worst: float
    gain_beyond_rule: float
    cost_of_learning: float


@dataclass(frozen=True)
class Aggregate:
    """The interquartile mean over tasks and seeds, with its 95% interval."""

    score: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Standing:
    agent: str
    track: str
    stored: bool
    tasks: dict[str, TaskScore]  # by label
    aggregates: dict[int, Aggregate]  # by budget; none unless every task has every seed

    @property
    def title(self) -> str:
        return f"{self.agent} (stored)" if self.stored else self.agent


def standings(results: Results) -> list[Standing]:
    """The agents of these results, and then our baselines on their track."""
    failed = {failure.label for failure in results.failures if failure.scenario not in EXTRA}
    found = _grouped(map(_of_run, results.runs), stored=False, failed=failed)
    tracks = {run.on_track for run in results.runs}
    return found + [each for each in baselines() if each.track in tracks]


def baselines() -> list[Standing]:
    rows: list[dict[str, str]] = []
    for path in sorted(_BASELINES.glob("*.csv")):
        rows += csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    return _grouped(map(_of_row, rows), stored=True, failed=set())


def _of_run(run: Run) -> _Entry:
    gains = {int(steps): _or(gain, -math.inf) for steps, gain in (run.gain_at or {}).items()}
    beyond, cost = _or(run.gain_beyond_rule, -math.inf), _or(run.cost_of_learning, math.inf)
    return _Entry(run.label, run.on_track, run.scenario, gains, beyond, cost)


def _or(value: float | None, unbounded: float) -> float:
    return unbounded if value is None else value


def _of_row(row: dict[str, str]) -> _Entry:
    gains = {
        int(key.removeprefix("gain_at_")): float(cell or "-inf")
        for key, cell in row.items()
        if key.startswith("gain_at_")
    }
    beyond = float(row["gain_beyond_rule"] or "-inf")
    cost = float(row.get("cost_of_learning", "nan") or "inf")
    return _Entry(row["label"], row["track"], row["scenario"], gains, beyond, cost)


def _grouped(entries: Iterable[_Entry], stored: bool, failed: set[str]) -> list[Standing]:
    groups: dict[tuple[str, str], dict[str, list[_Entry]]] = defaultdict(lambda: defaultdict(list))
    for entry in entries:
        groups[entry.agent, entry.track][entry.task].append(entry)
    found = []
    for (agent, track), by_task in groups.items():
        strata = [by_task.get(label(task), []) for task in TASKS]
        # Leaving out a task, or a run that failed, would inflate the score.
        whole = all(strata) and agent not in failed
        aggregates = {
            budget: Aggregate(*interquartile_mean([_gains(runs, budget) for runs in strata]))
            for budget in (strata[0][0].gains if whole else ())
        }
        tasks = {task: _task_score(runs) for task, runs in by_task.items()}
        found.append(Standing(agent, track, stored, tasks, aggregates))
    return found


def _gains(runs: Sequence[_Entry], budget: int) -> Floats:
    return np.array([run.gains[budget] for run in runs])


def _task_score(runs: Sequence[_Entry]) -> TaskScore:
    budgets = runs[0].gains
    return TaskScore(
        seeds=len(runs),
        gains={budget: float(np.median(_gains(runs, budget))) for budget in budgets},
        worst=float(_gains(runs, max(budgets)).min()),
        gain_beyond_rule=float(np.median([run.beyond_rule for run in runs])),
        cost_of_learning=float(np.median([run.cost for run in runs])),
    )
