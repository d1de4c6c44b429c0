"""The tables and figures of `evaluate`.

baselines.csv is the results.csv of the command in docs/offline.md, as it was written.
"""

import csv
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from bm_env.display import ShownCell, Table, from_rows
from experiments.evaluation.estimator_job import FACTORS, EstimatorRun
from experiments.records.results import Failure, warnings_of
from experiments.report.drawing import GREY, Drawing, colours, legend_below, literal, panels
from experiments.report.page import PagePart, Section, page_files

_METHOD = (
    "Each estimator estimates the expected discounted reward of nine target policies from one log. "
    "The error is the root mean square distance to the exact values. Regret at 1 is how much worse "
    "than the best target the one with the best estimate is. Both are in gains: one gain is what "
    "the optimal policy saves over reporting every loss, from the entry class."
)
_MAX_SHOWN = 1e6  # gains
_LINEAR_RANGE = 2  # gains from 0, beyond which an axis is logarithmic


def stored_errors(steps: int) -> dict[str, dict[str, float]]:
    """Our stored median errors for a log of this size, if any, by task and estimator."""
    errors: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    text = Path(__file__).with_name("baselines.csv").read_text(encoding="utf-8")
    for row in csv.DictReader(text.splitlines()):
        if cell := row.get(f"error_at_{steps}"):
            errors[row["task"]][row["estimator"]].append(float(cell))
    return {
        task: {name: float(np.median(each)) for name, each in found.items()}
        for task, found in errors.items()
    }


def _grouped(runs: Sequence[EstimatorRun]) -> dict[str, dict[str, list[EstimatorRun]]]:
    groups: dict[str, dict[str, list[EstimatorRun]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        groups[run.task][run.estimator].append(run)
    return groups


def _errors(runs: Sequence[EstimatorRun]) -> dict[int, float]:
    return {int(x): float(np.median([run.error_at[x] for run in runs])) for x in runs[0].error_at}


def tables(runs: Sequence[EstimatorRun]) -> list[Table]:
    if not runs:
        return []
    steps = runs[0].settings["steps"]
    groups = _grouped(runs)
    rows = []
    beside = []
    stored = stored_errors(steps)
    for task, found in groups.items():
        side: dict[str, ShownCell] = {"task": task}
        for name, own in found.items():
            row: dict[str, ShownCell] = {"task": task, "estimator": name, "seeds": len(own)}
            row |= {f"error at {size:,}": error for size, error in _errors(own).items()}
            ranks = [run.rank_correlation or 0 for run in own]
            row["rank correlation"] = float(np.median(ranks))
            rows.append(row | {"regret at 1": float(np.median([run.regret_at_1 for run in own]))})
            side[name] = _errors(own)[steps]
        beside.append(side | {f"{x} (stored)": error for x, error in stored.get(task, {}).items()})
    title = "Medians over seeds. Errors, by the log's steps, and regret at 1 are in gains"
    shown = [from_rows("estimators", title, rows, dict.fromkeys(rows[0], ".3g"))]
    if stored:
        title = f"Beside our baselines: median errors with {steps:,} steps"
        shown.append(from_rows("beside", title, beside, {x: ".3g" for row in beside for x in row}))
    return shown


def files(
    runs: Sequence[EstimatorRun], failures: Sequence[Failure], progress: Callable[[float], object]
) -> dict[str, str | bytes]:
    parts: list[PagePart] = [_METHOD, *warnings_of(runs), *tables(runs)]
    if failures:
        rows = [
            {x: getattr(run, x) for x in ("scenario", "label", "seed", "error")} for run in failures
        ]
        parts.append(from_rows("failures", "Failed runs, left out of all figures", rows))
    if runs:
        parts += [_against_true_values(runs), _by_size(runs)]
    return page_files(
        "Off-policy evaluation", _finding(runs), [Section("Summary", parts)], progress
    )


def _finding(runs: Sequence[EstimatorRun]) -> str:
    if not runs:
        return "Every run failed, so there are no estimates."
    names = dict.fromkeys(run.estimator for run in runs)
    errors = {x: np.median([run.error for run in runs if run.estimator == x]) for x in names}
    listed = ", ".join(
        f"{errors[name]:.3g} for {name}" for name in sorted(errors, key=errors.__getitem__)
    )
    return (
        f"From logs of {runs[0].settings['steps']:,} steps, the median error in a policy's value "
        f"is {listed}. An error of 1 is as large as all that the optimal policy saves."
    )


def _against_true_values(runs: Sequence[EstimatorRun]) -> Drawing:
    groups = _grouped(runs)
    named = colours(list(dict.fromkeys(run.estimator for run in runs)))
    figure, all_axes = panels(len(groups), 4, 3.0)
    for axes, (task, found) in zip(all_axes, groups.items(), strict=True):
        for name, own in found.items():
            always, best = own[0].truths[[0, FACTORS.index(1)]]
            truths = np.concatenate([run.truths - always for run in own]) / (best - always)
            estimates = np.concatenate([run.estimates - always for run in own]) / (best - always)
            clipped = np.clip(estimates, -_MAX_SHOWN, _MAX_SHOWN)
            axes.plot(truths, clipped, "o", ms=3, color=named[name], label=literal(name))
        equal = np.sinh(np.linspace(*np.arcsinh([truths.min(), truths.max()])))
        axes.plot(equal, equal, color=GREY, lw=1, zorder=0)
        _compress_far_values(axes)
        axes.set(xlabel="true value")
        axes.tick_params(labelsize=7)
        axes.set_title(task, fontsize=9)
    all_axes[0].set_ylabel("estimate")
    legend_below(figure, all_axes[0], columns=4)
    caption = (
        "Estimates against true values, for every target and seed. 0 is the value of reporting "
        "every loss, and 1 is the optimum. The grey line marks exact estimates. The axes are "
        f"logarithmic beyond ±{_LINEAR_RANGE}, and are clipped at a million."
    )
    return Drawing("estimates", caption, figure)


def _compress_far_values(axes: Axes) -> None:
    for axis, set_scale in (axes.xaxis, axes.set_xscale), (axes.yaxis, axes.set_yscale):
        if np.abs(axis.get_data_interval()).max() > _LINEAR_RANGE:
            set_scale("symlog", linthresh=_LINEAR_RANGE, linscale=2)
            axis.set_major_formatter("{x:g}")
    if axes.get_xscale() == "symlog":  # horizontal labels would overlap
        axes.tick_params("x", labelrotation=90)


def _by_size(runs: Sequence[EstimatorRun]) -> Drawing:
    groups = _grouped(runs)
    named = colours(list(dict.fromkeys(run.estimator for run in runs)))
    figure, all_axes = panels(len(groups), 4, 3.0)
    for axes, (task, found) in zip(all_axes, groups.items(), strict=True):
        for name, own in found.items():
            errors = _errors(own)
            heights = np.clip(list(errors.values()), 1e-6, _MAX_SHOWN)
            axes.plot(list(errors), heights, "o-", ms=4, color=named[name], label=literal(name))
        axes.set(xscale="log", yscale="log", xlabel="steps in the log")
        axes.set_xticks(list(errors), [f"{steps:,}" for steps in errors], fontsize=7)
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set_title(task, fontsize=9)
    all_axes[0].set_ylabel("error, in gains")
    legend_below(figure, all_axes[0], columns=4)
    caption = "The median error over seeds against the log's size, clipped at a million gains."
    return Drawing("errors", caption, figure)
