"""Figures of exact results: barriers, chains, portfolios and studies."""

import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from bm_env import BarrierPolicy
from bm_env.arrays import Floats, Ints
from bm_env.errors import is_real
from experiments.records.indicators import ChainRecord, PortfolioRecord
from experiments.report.drawing import (
    COLOURS,
    MANY,
    Drawing,
    class_axis,
    colours,
    distribution_bars,
    legend_below,
    lines,
    literal,
    panels,
)
from solvers import StudyRow


def chains(
    name: str, classes: Sequence[str], levels: Floats, policies: Mapping[str, ChainRecord]
) -> Drawing:
    premiums = {label: chain.premium_by_year for label, chain in policies.items()}
    long_run = {}
    distances = {}
    last_year = {}
    for label, chain in policies.items():
        if chain.stationary is not None and chain.distance_by_year is not None:
            long_run[label] = chain.stationary
            distances[label] = chain.distance_by_year
        elif chain.law_by_year is not None:
            last_year[label] = chain.law_by_year[-1]
    years = np.arange(len(next(iter(premiums.values()))))
    if long_run:  # stop soon after every chain has settled
        unsettled = np.max(list(distances.values()), axis=0) > 1e-3
        years = years[: max(np.count_nonzero(unsettled) + 3, 8)]
    figure, axes = panels(3 if long_run else 2, columns=3)

    def by_year(panel: Axes, series: Mapping[str, Floats], label: str) -> None:
        lines(
            panel, years, {key: each[years] for key, each in series.items()}, "year", label, False
        )

    by_year(axes[1], premiums, "mean premium")
    distribution_bars(axes[0], classes, levels, long_run or last_year)
    if not long_run:
        caption = "The distribution over classes in the last year, and the mean premium by year."
        return Drawing(name, caption, figure)
    by_year(axes[2], distances, "distance to stationary distribution")
    caption = (
        "Left: the stationary distribution. Middle: the mean premium of a driver who starts in "
        "the entry class. Right: that driver's total variation distance to the stationary "
        "distribution."
    )
    return Drawing(name, caption, figure)


def _by_class(axes: Axes, classes: Sequence[str], first: int = 0) -> None:
    """Label the x axis by class. A long scale gets only markers, as lines would fill the panel."""
    many = len(classes) > MANY
    for line in axes.lines[first:]:
        line.set(linestyle="" if many else "-", marker="o", ms=1.5 if many else 3)
    class_axis(axes, classes)
    axes.set_ylim(bottom=0)


def draw_barriers(axes: Axes, policy: BarrierPolicy) -> None:
    classes = policy.scenario.scale.classes
    kinds = policy.scenario.model.kinds
    by_kind = {kind.name: policy.state_barriers[: len(classes), i] for i, kind in enumerate(kinds)}
    before = len(axes.lines)
    lines(axes, np.arange(len(classes)), by_kind, "", "barrier", legend=len(by_kind) > 1)
    _by_class(axes, classes, before)


def barriers(policy: BarrierPolicy) -> Drawing:
    """Barriers by class and, if they change over time, against time."""
    scenario = policy.scenario
    model = policy.scenario.model
    classes = scenario.scale.classes
    horizon = scenario.driver.horizon
    figure, axes = panels(1 + (model.periods > 1) + bool(horizon), columns=3)
    draw_barriers(axes[0], policy)

    chosen = np.unique(np.linspace(0, len(classes) - 1, 6).round().astype(int))

    def over(starts: Ints) -> dict[str, Floats]:
        return {f"class {classes[i]}": policy.state_barriers[starts + i, 0] for i in chosen}

    if model.periods > 1:
        time = np.arange(model.periods) / (
            model.periods - 1 if scenario.continuous else model.periods
        )
        series = over(model.starts[: model.periods])
        lines(axes[1], time, series, "time of year", "barrier, no claims so far", not horizon)
    if horizon:
        series = over(model.starts[: -1 : model.periods])
        lines(axes[-1], np.arange(horizon, 0, -1), series, "years left", "barrier")
    return Drawing("barriers", "A loss above the barrier is reported.", figure)


def portfolio(
    classes: Sequence[str], levels: Floats, versions: Mapping[str, PortfolioRecord]
) -> Drawing:
    figure, axes = panels(4)
    distribution_bars(
        axes[0], classes, levels, {name: each.stationary for name, each in versions.items()}
    )
    named = colours(list(versions))
    for name, each in versions.items():
        size = 4 if len(classes) <= MANY else 1.5
        axes[1].plot(each.relativities, "o", ms=size, color=named[name], label=name)
    class_axis(axes[1], classes)
    axes[1].set_ylabel("Norberg relativity")
    pairs = ("frequency", "accidents a year"), ("severity", "mean loss")
    for panel, (key, label) in zip(axes[2:], pairs, strict=True):
        for index, (name, each) in enumerate(versions.items()):
            heights = np.array(
                [getattr(each.books, key), getattr(each.books, f"reported_{key}")], dtype=float
            )
            heights[np.isinf(heights)] = np.nan
            panel.bar(np.arange(2) + 0.4 * index - 0.2, heights, 0.4, color=named[name])
        panel.set(xticks=[0, 1], xticklabels=["true", "reported"], ylabel=label)
    return Drawing("portfolio", "The portfolio with and without bonus hunger.", figure)


def study(rows: Sequence[StudyRow]) -> list[Drawing]:
    """Barriers by class for each scenario, and three indicators over all rows."""
    names = list(dict.fromkeys(row.scenario for row in rows))[:12]
    figure, all_axes = panels(len(names), height=3.6)
    for axes, name in zip(all_axes, names, strict=True):
        own = [row for row in rows if row.scenario == name]
        own = [own[at] for at in np.unique(np.linspace(0, len(own) - 1, 12).round().astype(int))]
        series = {row.setting or "optimal": row.barriers for row in own}
        lines(axes, np.arange(len(own[0].classes)), series, "", "barrier", legend=False)
        _by_class(axes, own[0].classes)
        axes.set_title(literal(name))
    if rows[0].setting:  # beside each panel, a legend would leave no room for the class labels
        legend_below(figure, *all_axes, columns=3 if len(names) > 1 else 2)
    by_class = Drawing("barriers", "A loss above the barrier is reported.", figure)
    return [by_class, _indicators(rows)]


def _indicators(rows: Sequence[StudyRow]) -> Drawing:
    figures: dict[str, list[float | None]] = {
        "premium income a year": [row.books.premium for row in rows],
        "claims paid a year": [row.books.claims_paid for row in rows],
        "share of accidents never reported": [row.books.unreported_accidents for row in rows],
    }
    values = np.array(list(figures.values()), dtype=float)
    values[np.isinf(values)] = np.nan
    keys = list(rows[0].parameters)
    numeric = [key for key in keys if all(is_real(row.parameters[key]) for row in rows)]
    along = max(numeric, key=lambda key: len({row.parameters[key] for row in rows}), default=None)
    caption = "The insurer's yearly premiums and claims for each driver, and under-reporting"
    if along is None:
        shown = rows[:40]
        figure, all_axes = panels(3, columns=3, height=1.4 + 0.3 * len(shown), sharey=True)
        for axes, label, widths in zip(all_axes, figures, values, strict=True):
            axes.barh(range(len(shown)), widths[: len(shown)], 0.6, color=COLOURS[0])
            axes.set(xlabel=textwrap.fill(label, 18))
            axes.locator_params("x", nbins=3)
            axes.grid(False)
        all_axes[0].set_yticks(range(len(shown)), [literal(row.label) for row in shown], fontsize=8)
        all_axes[0].invert_yaxis()
        return Drawing("indicators", f"{caption}.", figure)

    groups = defaultdict(list)  # a line for each scenario and setting of the other keys
    for at in sorted(range(len(rows)), key=lambda at: rows[at].parameters[along]):
        others = [f"{key}={rows[at].parameters[key]}" for key in keys if key != along]
        groups[", ".join([rows[at].scenario, *others])].append(at)
    figure, all_axes = panels(3, columns=3, height=3.8)
    named = colours(list(groups))
    for axes, label, heights in zip(all_axes, figures, values, strict=True):
        for number, (name, members) in enumerate(list(groups.items())[:20]):
            xs = [rows[at].parameters[along] for at in members]
            style = "o-" if number < len(COLOURS) else "s--"
            axes.plot(xs, heights[members], style, ms=3, color=named[name], label=literal(name))
        axes.set(xlabel=literal(along), ylabel=textwrap.fill(label, 24))
        axes.locator_params("x", nbins=4)
    legend_below(figure, all_axes[0])
    return Drawing("indicators", f"{caption}, against {along}.", figure)
