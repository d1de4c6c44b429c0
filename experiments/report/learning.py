"""Figures that set what was learned beside what is optimal."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatterSciNotation

from bm_env.arrays import Floats
from experiments.records.results import Checkpoint, SolvedCase, map_axes
from experiments.report import summary
from experiments.report.drawing import (
    GREY,
    MANY,
    Drawing,
    add_legend,
    class_axis,
    colours,
    literal,
    nines,
    nines_axis,
    panels,
)
from experiments.report.exact import chains
from experiments.report.scores import RunsByAgent, Score, graded_exactly


def barriers(name: str, case: SolvedCase, groups: RunsByAgent) -> Drawing:
    figure, (axes,) = panels(height=3.8)
    learned = {label: [run.barriers for run in runs] for label, runs in groups.items()}
    caption = "Learned and optimal barriers. Points are medians over seeds and bars their range."
    if draw_barriers(axes, case.classes, case.barriers, learned):
        caption += " Higher barriers are clipped to the top edge."
    return Drawing(f"{name}-barriers", caption, figure)


def draw_barriers(
    axes: Axes, classes: Sequence[str], optimal: Floats, groups: Mapping[str, Sequence[Floats]]
) -> bool:
    """Draw learned barriers beside the optimal ones, and return whether any are clipped."""
    many = len(classes) > MANY
    index = np.arange(len(optimal))
    named = colours(list(groups))
    largest = optimal[np.isfinite(optimal)].max(initial=0) or 1
    top = 1.1 * largest
    edges = np.append(index, len(index)) - 0.5
    heights = np.minimum(optimal, 2.5 * largest)
    axes.stairs(heights, edges, baseline=None, color="black", lw=1, label="optimal", zorder=3)
    for number, (label, runs) in enumerate(groups.items()):
        found = np.minimum(np.array(runs), 2.5 * largest)
        low, middle, high = np.quantile(found, [0, 0.5, 1], axis=0)
        top = max(top, 1.03 * high.max())
        shifted = index + (number - (len(groups) - 1) / 2) * min(0.2, 0.7 / len(groups))
        style: dict[str, Any] = {"color": named[label], "alpha": 0.7 if many else 1}
        axes.vlines(shifted, low, high, lw=0.4 if many else 1.4, **style)
        axes.plot(
            shifted,
            middle,
            "o",
            ms=1.5 if many else 4.5 if len(index) < 12 else 3,
            label=literal(label),
            **style,
        )
    axes.set(ylabel="barrier: report a loss above this", ylim=(0, top))
    class_axis(axes, classes)
    add_legend(axes, beside=True, markerscale=3 if many else 1)
    return top > 2.5 * largest


def reporting(name: str, case: SolvedCase, groups: RunsByAgent) -> Drawing:
    figure, all_axes = panels(len(groups), 2 if len(groups) in (2, 4) else 3, 2.9, sharey=True)
    optimal = case.barriers
    classes, losses = map_axes(optimal)
    top = losses[-1] + losses[0]
    for axes, (label, runs) in zip(all_axes, groups.items(), strict=True):
        probabilities = np.mean([run.reporting for run in runs], axis=0)
        image = axes.imshow(
            probabilities.T,
            origin="lower",
            aspect="auto",
            extent=(-0.5, len(classes) - 0.5, 0, top),
            cmap="Blues",
            vmin=0,
            vmax=1,
            alpha=0.75,
            interpolation="nearest",
        )
        edges = np.arange(len(classes) + 1) - 0.5
        heights = np.minimum(optimal[classes], top)
        axes.stairs(heights, edges, baseline=None, color="#D55E00", lw=1.5, label="optimal barrier")
        axes.set(title=literal(label), ylim=(0, top))
        axes.grid(False)
        class_axis(axes, [case.classes[index] for index in classes])
    all_axes[0].set_ylabel("loss")
    all_axes[0].legend(fontsize=8, loc="upper right")
    figure.colorbar(
        image,
        ax=list(all_axes),
        label="probability of reporting",
        shrink=0.9,
        aspect=12 + 6 * len(groups),
    )
    caption = "The probability of reporting by class and loss, averaged over seeds."
    return Drawing(f"{name}-reporting", caption, figure)


def draw_regret(
    axes: Axes,
    curves: Mapping[str, Sequence[Sequence[Checkpoint]]],
    gain: float,
    rule_regret: float,
    blind_regret: float,
) -> None:
    """Draw each agent's regret curves, one for each seed, with lines for the baselines.

    `gain`, `rule_regret` and `blind_regret` are the regrets of always reporting, of the myopic
    baseline and of the context-free baseline.
    """
    floor = 1e-9 * (gain if 0 < gain < np.inf else 1)
    named = colours(list(curves))
    for label, seeds in curves.items():
        for number, curve in enumerate(seeds):
            steps = [max(point.steps, 1) for point in curve]  # the axis is in logs
            regrets = np.maximum(np.array([point.regret for point in curve]), floor)
            shown = "" if number else literal(label)
            axes.plot(steps, regrets, ".-", color=named[label], lw=1, ms=3, label=shown)
    height = gain if 0 < gain < np.inf else floor
    axes.axhline(height, color=GREY, ls="--", lw=1, label="always reporting")
    if 0 < rule_regret < gain:
        axes.axhline(rule_regret, color="black", ls=":", lw=1, label="myopic baseline")
    if blind_regret > floor:
        axes.axhline(blind_regret, color="black", ls="-.", lw=1, label="context-free baseline")
    if gain == np.inf:  # it overflows a float, so no regret can be drawn
        axes.set(xlim=(1, 10), ylim=(1, 10))
    elif gain == 0:  # every line may lie on the floor, which leaves the axis no range
        axes.update_datalim([(1, 10 * floor)])
    axes.set(xscale="log", yscale="log", xlabel="training steps", ylabel="exact regret")
    axes.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(0, 0)))
    add_legend(axes, beside=True)


def draw_case_regret(axes: Axes, case: SolvedCase, groups: RunsByAgent) -> None:
    curves = {label: [run.curve for run in runs] for label, runs in groups.items()}
    blind = case.drivers.left_by_blind if case.drivers else 0
    draw_regret(axes, curves, case.gain, case.rule_regret, blind)


def regret(name: str, case: SolvedCase, groups: RunsByAgent) -> Drawing:
    figure, (axes,) = panels()
    draw_case_regret(axes, case, groups)
    from_scratch = any(run.gain_at for runs in groups.values() for run in runs)
    when = "after training from scratch with each budget" if from_scratch else "during training"
    caption = f"Exact regret {when}, with a line for each seed. Infinite regret is not drawn."
    if case.gain > 0 and case.rule_regret == 0:
        caption += " The myopic baseline is optimal here."
    elif 0 < case.gain <= case.rule_regret and case.gain < np.inf:
        caption += " The myopic baseline is no better than always reporting here."
    return Drawing(f"{name}-regret", caption, figure)


def scores(rows: list[Score]) -> Drawing:
    figure, (axes,) = panels(height=1 + 0.26 * len(rows))
    named = colours(list(dict.fromkeys(row.agent for row in rows)))
    several = len({row.scenario for row in rows}) > 1
    for place, row in enumerate(rows):
        colour = named[row.agent]
        if row.low is not None and row.high is not None:
            axes.plot(nines([row.low, row.high]), [place] * 2, color=colour, lw=2)
        axes.plot(nines(row.mean), place, "o", color=colour)
    labels = [literal(f"{row.scenario}: {row.agent}" if several else row.agent) for row in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.set(xlabel="gain captured (100% is optimal)", ylim=(len(rows) - 0.5, -0.5))
    nines_axis(axes.xaxis)
    axes.grid(axis="x", color="#E6E8EB")
    caption = (
        "Interquartile means over seeds, with 95% bootstrap intervals. Scores outside the axis "
        "are clipped to its ends."
    )
    return Drawing("scores", caption, figure)


def for_case(name: str, case: SolvedCase, groups: RunsByAgent) -> list[Drawing]:
    exact = graded_exactly(groups)
    learned = [barriers(name, case, exact), reporting(name, case, exact)] if exact else []
    learned += [regret(name, case, groups)] if groups else []
    policies = summary.chains(case, groups)
    return [*learned, chains(f"{name}-chains", case.classes, case.levels, policies)]
