"""Figures that show where an agent loses, and what its critic believes."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from bm_env.arrays import Floats
from experiments.records.diagnosis import QCurves
from experiments.records.results import SolvedCase
from experiments.report.drawing import (
    COLOURS,
    GREY,
    MANY,
    Drawing,
    add_legend,
    class_axis,
    colours,
    legend_below,
    literal,
    panels,
)
from experiments.report.scores import RunsByAgent
from experiments.report.summary import typical


def figures(name: str, case: SolvedCase, groups: RunsByAgent) -> list[Drawing]:
    """Runs that were stored by an earlier release have no diagnosis, and are left out."""
    drawings = [_regret_by_class(name, case, groups), _q_values(name, case, groups)]
    return [each for each in drawings if each is not None]


def _regret_by_class(name: str, case: SolvedCase, groups: RunsByAgent) -> Drawing | None:
    means = {}
    for label, runs in groups.items():
        if known := [run.regret_by_class for run in runs if run.regret_by_class is not None]:
            means[label] = np.mean(known, axis=0)
    if not means:
        return None
    figure, (axes,) = panels()
    draw_regret_by_class(axes, case.classes, means)
    caption = (
        "The regret from the entry class, split by the class in which it is incurred, and averaged "
        "over seeds. Each class's regret is weighted by the policy's discounted occupancy."
    )
    return Drawing(f"{name}-classes", caption, figure)


def draw_regret_by_class(axes: Axes, classes: Sequence[str], regrets: Mapping[str, Floats]) -> None:
    named = colours(list(regrets))
    index = np.arange(len(classes))
    width = 0.8 / len(regrets)
    for number, (label, regret) in enumerate(regrets.items()):
        text = f"{literal(label)}: {regret.sum():.3g} in all"
        is_finite = np.isfinite(regret)
        heights = np.where(is_finite, regret, 0)
        places = index - 0.4 + (number + 0.5) * width
        if len(classes) <= MANY:
            axes.bar(places, heights, width, color=named[label], label=text)
        else:
            axes.plot(index, heights, ".", ms=4, color=named[label], label=text)
        if not is_finite.all():
            axes.scatter(
                places[~is_finite],
                np.full((~is_finite).sum(), 0.97),
                marker="^",
                color=named[label],
                transform=axes.get_xaxis_transform(),  # at the top edge
            )
    axes.set(ylabel="regret, weighted by occupancy", ylim=(0, None))
    class_axis(axes, classes)
    add_legend(axes, beside=True)


def _q_values(name: str, case: SolvedCase, groups: RunsByAgent) -> Drawing | None:
    shown = {}
    for label, runs in groups.items():
        if known := [run for run in runs if run.q_curves]:
            run = typical(known)
            shown[label if len(runs) == 1 else f"{label}, seed {run.seed}"] = run.q_curves or []
    if not shown:
        return None
    columns = max(map(len, shown.values()))
    figure, all_axes = panels(len(shown) * columns, columns, 2.9)
    for row, (label, curves) in enumerate(shown.items()):
        for axes, each in zip(all_axes[row * columns :], curves, strict=False):
            draw_q_values(axes, each)
            axes.set_title(literal(f"{label}, class {case.classes[each.class_index]}"), fontsize=9)
        all_axes[row * columns].set_ylabel("return")
    legend_below(figure, *all_axes, columns=4)
    caption = (
        "The critic's estimates beside the true Q of its own greedy policy, in the environment's "
        "rewards, for the seed with the median regret."
    )
    return Drawing(f"{name}-values", caption, figure)


def draw_q_values(axes: Axes, curves: QCurves) -> None:
    def draw(values: Floats, dashes: str, colour: str, label: str) -> None:
        finite = np.where(np.isfinite(values), values, np.nan)
        axes.plot(curves.losses, finite, dashes, color=colour, lw=1.4, label=label)

    for action, name in enumerate(("hold", "report")):
        draw(curves.true_q[:, action], "-", COLOURS[action], f"true Q, {name}")
        if curves.learned_q is not None:
            draw(curves.learned_q[:, action], "--", COLOURS[action], f"learned Q, {name}")
    if curves.learned_v is not None:
        draw(curves.learned_v, "--", COLOURS[2], "learned V")
    if not np.isfinite(curves.true_q).any():
        axes.text(0.5, 0.5, "The true Q is -inf.", ha="center", transform=axes.transAxes)
    top = curves.losses[-1]
    if curves.optimal_barrier <= top:
        axes.axvline(curves.optimal_barrier, color="black", ls=":", lw=1, label="optimal barrier")
    if curves.capped_from is not None:
        axes.axvspan(curves.capped_from, top, color=GREY, alpha=0.15, lw=0, label="reward capped")
    axes.set(xlabel="loss", xlim=(0, top))
    axes.ticklabel_format(axis="y", useOffset=False)
