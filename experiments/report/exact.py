"""Figures of exact results: barriers, chains and portfolios."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bm_env import BarrierPolicy
from experiments.report.drawing import MANY, Drawing, class_axis, colours, laws, lines, panels


def chains(name: str, classes: Sequence[str], levels: Any, policies: Mapping[str, Any]) -> Drawing:
    first = next(iter(policies.values()))
    endless, years = first["stationary"] is not None, np.arange(len(first["premium_by_year"]))
    if endless:  # stop soon after every chain has settled
        distances = np.max([chain["distance_by_year"] for chain in policies.values()], axis=0)
        years = years[: max(np.count_nonzero(distances > 1e-3) + 3, 8)]
    figure, axes = panels(3 if endless else 2, columns=3)

    def series(key: str) -> dict[str, Any]:
        end = len(years) if key.endswith("by_year") else None
        return {label: chain[key][:end] for label, chain in policies.items()}

    lines(axes[1], years, series("premium_by_year"), "year", "mean premium", legend=False)
    if not endless:
        laws(axes[0], classes, levels, {key: law[-1] for key, law in series("law_by_year").items()})
        return Drawing(name, "The law in the last year, and the mean premium by year.", figure)
    laws(axes[0], classes, levels, series("stationary"))
    lines(axes[2], years, series("distance_by_year"), "year", "distance to stationary law", False)
    caption = (
        "The stationary law; then, from the entry class, premium and total variation distance."
    )
    return Drawing(name, caption, figure)


def barriers(policy: BarrierPolicy) -> Drawing:
    """By class and, where they change with it, against time."""
    scenario, model = policy.scenario, policy.scenario.model
    classes, horizon = scenario.scale.classes, scenario.driver.horizon
    figure, axes = panels(1 + (model.periods > 1) + bool(horizon), columns=3)
    by_kind = {k.name: policy.state_barriers[: len(classes), i] for i, k in enumerate(model.kinds)}
    lines(axes[0], np.arange(len(classes)), by_kind, "", "barrier", legend=len(by_kind) > 1)
    class_axis(axes[0], classes)
    axes[0].set_ylim(bottom=0)

    chosen = np.unique(np.linspace(0, len(classes) - 1, 6).round().astype(int))

    def over(starts: Any) -> dict[str, Any]:
        return {f"class {classes[i]}": policy.state_barriers[starts + i, 0] for i in chosen}

    if model.periods > 1:
        time = np.arange(model.periods) / (model.periods - scenario.continuous)
        series = over(model.starts[: model.periods])
        lines(axes[1], time, series, "time of year", "barrier, no claims so far", not horizon)
    if horizon:
        series = over(model.starts[: -1 : model.periods])
        lines(axes[-1], np.arange(horizon, 0, -1), series, "years left", "barrier")
    return Drawing("barriers", "A loss above the barrier is reported.", figure)


def portfolio(classes: Sequence[str], levels: Any, versions: Mapping[str, Any]) -> Drawing:
    figure, axes = panels(4)
    laws(axes[0], classes, levels, {name: each["stationary"] for name, each in versions.items()})
    named = colours(list(versions))
    for name, each in versions.items():
        size = 4 if len(classes) <= MANY else 1.5
        axes[1].plot(each["relativities"], "o", ms=size, color=named[name], label=name)
    class_axis(axes[1], classes)
    axes[1].set_ylabel("Norberg relativity")
    pairs = ("frequency", "accidents a year"), ("severity", "mean loss")
    for panel, (key, label) in zip(axes[2:], pairs, strict=True):
        for index, (name, each) in enumerate(versions.items()):
            heights = np.array([each["books"][key], each["books"][f"reported_{key}"]], dtype=float)
            heights[np.isinf(heights)] = np.nan
            panel.bar(np.arange(2) + 0.4 * index - 0.2, heights, 0.4, color=named[name])
        panel.set(xticks=[0, 1], xticklabels=["true", "reported"], ylabel=label)
    return Drawing("portfolio", "The portfolio with and without bonus hunger.", figure)
