"""Scores on the suite, from new runs and from our stored ones alike.

The files in baselines/ are the results.csv of the commands in docs/scores.md, as they were written.
"""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from agents.training import OLDER_NAMES
from bm_env.arrays import Floats
from experiments.records.as_json import OMIT_DEFAULT
from experiments.records.results import Results, Run
from experiments.report.scores import interquartile_mean
from experiments.suite.tasks import GENERATED, TASKS, label

_BASELINES = Path(__file__).with_name("baselines")
_ROUNDING = 1e-6  # in the score of a policy that reports every loss above the deductible


@dataclass(frozen=True)
class _RunScores:
    """One run's scores. An unbounded cost is infinite here, and anything unmeasured is NaN."""

    agent: str
    track: str
    task: str
    gains: dict[int, float]  # by budget
    beyond_rule: float
    cumulative_regret: float
    from_entry: float
    worst_tenth: float
    beyond_blind: float
    margin: float


@dataclass(frozen=True)
class TaskScore:
    """Medians over seeds, except `worst` and `margin`. Only `gains` covers the smaller budgets."""

    seeds: int
    gains: dict[int, float]  # by budget
    worst: float
    gain_beyond_rule: float
    cost_of_learning: float
    gain_captured_from_entry: float
    worst_tenth: float = field(default=math.nan, metadata=OMIT_DEFAULT)
    gain_beyond_blind: float = field(default=math.nan, metadata=OMIT_DEFAULT)
    # For estimates from rollouts: half the width of the widest 95% interval of a run.
    margin: float = field(default=math.nan, metadata=OMIT_DEFAULT)


@dataclass(frozen=True)
class Aggregate:
    """The interquartile mean over tasks and seeds with its 95% interval, and what it leaves out.

    Attributes:
        worst_task, worst_task_score: The task with the lowest median over seeds, and that median.
        optimality_gap: The mean shortfall from 1 of all scores, each floored at 0 (Agarwal and
            others, 2021).
    """

    score: float
    low: float | None
    high: float | None
    worst_task: str
    worst_task_score: float
    optimality_gap: float

    @classmethod
    def of(cls, strata: Sequence[Floats]) -> "Aggregate":
        medians = [float(np.median(each)) for each in strata]
        gap = 1 - float(np.concatenate(strata).clip(0, 1).mean())
        worst = list(TASKS)[np.argmin(medians)]
        return cls(*interquartile_mean(strata), worst, min(medians), gap)


@dataclass(frozen=True)
class GeneratedScore:
    """The scores on the generated test tasks, from the entry class.

    Attributes:
        median: The median over the tasks of each task's median over seeds.
        worst_task, worst_task_score: The task with the lowest median over seeds, and that median.
        runs_below_zero: How many of the `runs` did worse than reporting every loss.
        worst_run: The lowest score of any run.
    """

    median: float
    worst_task: str
    worst_task_score: float
    runs: int
    runs_below_zero: int
    worst_run: float

    @classmethod
    def of(cls, strata: Sequence[Floats]) -> "GeneratedScore":
        medians = [float(np.median(each)) for each in strata]
        scores = np.concatenate(strata)
        return cls(
            median=float(np.median(medians)),
            worst_task=GENERATED[np.argmin(medians)],
            worst_task_score=min(medians),
            runs=len(scores),
            runs_below_zero=int((scores < -_ROUNDING).sum()),
            worst_run=float(scores.min()),
        )


@dataclass(frozen=True)
class Standing:
    agent: str
    track: str
    stored: bool
    tasks: dict[str, TaskScore]  # by label
    aggregates: dict[int, Aggregate]  # by budget; none unless every task has every seed
    generated: dict[int, GeneratedScore]  # likewise

    @property
    def title(self) -> str:
        if not self.stored:
            return self.agent
        # The JSON keeps an agent's older name, so the title shows both.
        newer = OLDER_NAMES.get(self.agent.partition(" ")[0])
        return f"{newer}/{self.agent} (stored)" if newer else f"{self.agent} (stored)"


def standings(results: Results) -> list[Standing]:
    """The agents of these results, and then our baselines on their track."""
    failed = {(failure.label, failure.scenario) for failure in results.failures}
    found = _grouped(map(_of_run, results.runs), stored=False, failed=failed)
    tracks = {run.on_track for run in results.runs}
    return found + [each for each in baselines() if each.track in tracks]


def baselines() -> list[Standing]:
    rows: list[dict[str, str]] = []
    for path in sorted(_BASELINES.glob("*.csv")):
        rows += csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    return _grouped(map(_of_row, rows), stored=True, failed=set())


def _of_run(run: Run) -> _RunScores:
    gains = {int(steps): _or(gain, -math.inf) for steps, gain in (run.gain_at or {}).items()}
    beyond = _or(run.gain_beyond_rule, -math.inf)
    cumulative_regret = _or(run.cost_of_learning, math.inf)
    scores = run.gain_captured_from_entry, run.worst_tenth, run.gain_beyond_blind
    from_entry, tenth, blind = (_or(each, -math.inf) for each in scores)
    margin = _or(run.margin, math.nan)
    return _RunScores(
        run.label,
        run.on_track,
        run.scenario,
        gains,
        beyond,
        cumulative_regret,
        from_entry,
        tenth,
        blind,
        margin,
    )


def _or(value: float | None, unbounded: float) -> float:
    return unbounded if value is None else value


def _of_row(row: dict[str, str]) -> _RunScores:
    gains = {
        int(key.removeprefix("gain_at_")): float(cell or "-inf")
        for key, cell in row.items()
        if key.startswith("gain_at_")
    }
    beyond = float(row["gain_beyond_rule"] or "-inf")
    cumulative_regret = float(row.get("cost_of_learning", "nan") or "inf")
    from_entry = float(row.get("gain_captured_from_entry", "nan") or "-inf")
    tenth, blind = (float(row.get(key) or "nan") for key in ("worst_tenth", "gain_beyond_blind"))
    names = row["label"], row["track"], row["scenario"]
    return _RunScores(*names, gains, beyond, cumulative_regret, from_entry, tenth, blind, math.nan)


def _grouped(
    entries: Iterable[_RunScores], stored: bool, failed: set[tuple[str, str]]
) -> list[Standing]:
    groups: dict[tuple[str, str], dict[str, list[_RunScores]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for entry in entries:
        groups[entry.agent, entry.track][entry.task].append(entry)
    found = []
    for (agent, track), by_task in groups.items():
        # Leaving out a task, or a run that failed, would inflate a score.
        complete = {task: runs for task, runs in by_task.items() if (agent, task) not in failed}
        eight = _by_budget(complete, [label(task) for task in TASKS])
        aggregates = {budget: Aggregate.of(strata) for budget, strata in eight.items()}
        test_tasks = _by_budget(complete, GENERATED)
        generated = {budget: GeneratedScore.of(strata) for budget, strata in test_tasks.items()}
        tasks = {task: _task_score(runs) for task, runs in by_task.items()}
        found.append(Standing(agent, track, stored, tasks, aggregates, generated))
    return found


def _by_budget(
    by_task: Mapping[str, Sequence[_RunScores]], labels: Sequence[str]
) -> dict[int, list[Floats]]:
    """For each budget, the scores on each of these tasks. It is empty if any task is missing."""
    if not all(task in by_task for task in labels):
        return {}
    budgets = by_task[labels[0]][0].gains
    return {budget: [_gains(by_task[task], budget) for task in labels] for budget in budgets}


def _gains(runs: Sequence[_RunScores], budget: int) -> Floats:
    return np.array([run.gains[budget] for run in runs])


def _task_score(runs: Sequence[_RunScores]) -> TaskScore:
    budgets = runs[0].gains
    return TaskScore(
        seeds=len(runs),
        gains={budget: float(np.median(_gains(runs, budget))) for budget in budgets},
        worst=float(_gains(runs, max(budgets)).min()),
        gain_beyond_rule=float(np.median([run.beyond_rule for run in runs])),
        cost_of_learning=float(np.median([run.cumulative_regret for run in runs])),
        gain_captured_from_entry=float(np.median([run.from_entry for run in runs])),
        worst_tenth=float(np.median([run.worst_tenth for run in runs])),
        gain_beyond_blind=float(np.median([run.beyond_blind for run in runs])),
        margin=float(np.fmax.reduce([run.margin for run in runs])),
    )
