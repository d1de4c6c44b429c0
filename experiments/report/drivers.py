"""Figures of a case with a context."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from bm_env.arrays import Floats
from experiments.records.diagnosis import shown_classes
from experiments.records.results import CaseDrivers, SolvedCase
from experiments.report.drawing import COLOURS, Drawing, literal, nines, nines_axis, panels
from experiments.report.scores import RunsByAgent

_NAMES = ("frequency", "loss factor")


def figures(name: str, case: SolvedCase, groups: RunsByAgent) -> list[Drawing]:
    if case.drivers is None or not groups or len(case.drivers.weight) == 1:
        return []
    return [_barriers(name, case, case.drivers, groups), _plane(name, case.drivers, groups)]


def _axes_of(drivers: CaseDrivers) -> tuple[Floats, Floats]:
    return np.unique(drivers.frequency), np.unique(drivers.loss_factor)


def _log_ticks(axes: Axes, along: Literal["x", "y"], values: Floats) -> None:
    axis = getattr(axes, f"{along}axis")
    ticks = np.geomspace(values[0], values[-1], 4)
    axes.set(**{f"{along}scale": "log"})
    axis.set_ticks(ticks, [f"{tick:.2g}" for tick in ticks], fontsize=8)
    axis.set_minor_locator(NullLocator())


def _barriers(name: str, case: SolvedCase, drivers: CaseDrivers, groups: RunsByAgent) -> Drawing:
    """Barriers against the frequency, or against the loss factor if only that varies."""
    points = _axes_of(drivers)
    along = 0 if len(points[0]) > 1 else 1
    xs = points[along]
    others = points[1 - along]
    entry = case.classes.index(case.assumed.entry)
    classes = shown_classes(case.levels, entry)
    lines = np.unique([0, len(others) // 2, len(others) - 1])

    def by_line(barriers: Floats) -> Floats:
        """(points, lines, classes)"""
        return barriers.reshape(len(xs), len(others), -1)[:, lines]

    optimal = by_line(drivers.barriers)
    figure, all_axes = panels(len(groups) * len(classes), len(classes), 2.8)
    for row, (label, runs) in enumerate(groups.items()):
        learned = by_line(np.median([run.drivers.barriers for run in runs if run.drivers], axis=0))
        for axes, index in zip(all_axes[row * len(classes) :], classes, strict=False):
            top = optimal[..., index].max() or 1
            for line, colour in zip(range(len(lines)), COLOURS, strict=False):
                shown = f"{_NAMES[1 - along]} {others[lines[line]]:.2g}"
                axes.plot(xs, optimal[:, line, index], color=colour, label=shown)
                axes.plot(xs, np.minimum(learned[:, line, index], 2 * top), "o", ms=4, color=colour)
            baseline = drivers.blind_barriers[index]
            axes.axhline(baseline, color="black", ls=":", label="context-free baseline")
            axes.set_title(literal(f"{label}, class {case.classes[index]}"), fontsize=9)
            axes.set(xlabel=_NAMES[along], ylim=(0, None))
            _log_ticks(axes, "x", xs)
        all_axes[row * len(classes)].set_ylabel("barrier")
    all_axes[0].legend(frameon=False, fontsize=8)
    caption = (
        "Barriers by driver in the class with the lowest premium, the entry class, and the class "
        "with the highest premium. Lines show the optimal barriers. Points show the learned "
        "ones, as medians over seeds, clipped at twice the largest optimal barrier."
    )
    return Drawing(f"{name}-drivers", caption, figure)


def _plane(name: str, drivers: CaseDrivers, groups: RunsByAgent) -> Drawing:
    points = _axes_of(drivers)
    scores = {
        literal(label): np.median([run.drivers.regret for run in runs if run.drivers], axis=0)
        for label, runs in groups.items()
    } | {"context-free baseline": drivers.blind_regret}
    figure, all_axes = panels(len(scores), 2, 3.2, sharey=True)
    both = min(map(len, points)) > 1
    for axes, (label, regret) in zip(all_axes, scores.items(), strict=True):
        heights = nines(1 - regret / np.where(drivers.gain > 0, drivers.gain, np.nan))
        along = 0 if len(points[0]) > 1 else 1
        if both:
            edges = [_edges(each) for each in points]
            image = axes.pcolormesh(*edges, heights.reshape(len(points[0]), -1).T, vmin=0, vmax=5)
            _log_ticks(axes, "y", points[1])
        else:
            axes.plot(points[along], heights, "o-", color=COLOURS[0])
            nines_axis(axes.yaxis)
        axes.set(title=label, xlabel=_NAMES[along])
        _log_ticks(axes, "x", points[along])
    all_axes[0].set_ylabel(_NAMES[1] if both else "gain captured")
    if both:
        bar = figure.colorbar(image, ax=all_axes, label="gain captured")
        nines_axis(bar.ax.yaxis)
        bar.ax.set_ylim(0, 5)
    caption = "Gain captured for each driver that is graded: medians over seeds."
    return Drawing(f"{name}-plane", caption, figure)


def _edges(points: Floats) -> Floats:
    between = np.sqrt(points[1:] * points[:-1])
    return np.concatenate([points[:1] ** 2 / between[0], between, points[-1:] ** 2 / between[-1]])
