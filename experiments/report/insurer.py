"""Figures of a fit and of a design."""

from collections.abc import Mapping, Sequence

import numpy as np

from bm_env.arrays import Floats
from experiments.report.drawing import (
    COLOURS,
    GREY,
    Drawing,
    class_axis,
    colours,
    key,
    key_below,
    literal,
    panels,
)
from solvers.insurer.fit.fitting import ClaimsByClass

_CLASSES = 5  # that get a panel of their own


def fitted(seen: ClaimsByClass) -> list[Drawing]:
    return [_sizes(seen), _frequencies(seen)]


def _sizes(seen: ClaimsByClass) -> Drawing:
    """All classes together, and some from across those that have many claims."""
    amounts = seen.sizes.sum(axis=1)
    common = np.flatnonzero(amounts >= min(100, np.sort(amounts)[-_CLASSES:][0]))
    common = common[amounts[common] > 0]
    chosen = common[np.unique(np.linspace(0, len(common) - 1, _CLASSES).round().astype(int))]
    figure, every = panels(1 + len(chosen), 3, 2.8)
    for axes, groups in zip(every, [np.arange(len(amounts)), *chosen[:, None]], strict=True):
        joined = 1 if amounts[groups].sum() > 2000 else 3  # bins
        starts = np.arange(1, len(seen.edges) - 1, joined)
        observed, ours, naive = (
            np.add.reduceat(each[groups].sum(axis=0), starts)[:-1]
            for each in (seen.sizes, seen.fitted_sizes, seen.naive_sizes)
        )
        edges = seen.edges[starts]
        axes.stairs(observed, edges, fill=True, color="#D0D4D9", label="observed")
        axes.stairs(naive, edges, baseline=None, color=COLOURS[1], ls="--", label="no hunger")
        axes.stairs(ours, edges, baseline=None, color=COLOURS[0], label="fitted")
        title = "all classes"
        if axes is not every[0]:
            title = literal(f"class {seen.classes[groups[0]]}")
            if seen.barriers[groups[0]] > 0:
                axes.axvline(seen.barriers[groups[0]], color="black", ls=":", lw=1)
        axes.set(xscale="log", xlabel="amount", ylabel="claims", title=title)
    key_below(figure, every[0])
    caption = "Claims by size. Dotted: the optimal barrier at the start of a year."
    return Drawing("sizes", caption, figure)


def _frequencies(seen: ClaimsByClass) -> Drawing:
    figure, (axes,) = panels()
    index, rates = np.arange(len(seen.classes)), seen.claims / seen.exposure
    margins, expected = (
        2 * np.sqrt(seen.claims) / seen.exposure,
        seen.expected_claims / seen.exposure,
    )
    axes.errorbar(index, rates, margins, fmt="o", ms=3, lw=1, color=GREY, label="observed")
    axes.plot(index, expected, "_", ms=10, mew=2, color=COLOURS[0], label="fitted", zorder=3)
    top = 1.3 * max(np.quantile(rates, 0.9), expected.max())
    axes.set(ylabel="reported claims a year", ylim=(0, top))
    class_axis(axes, seen.classes)
    key(axes, beside=True)
    caption = (
        "Claims by class, with two standard errors. Unless a gamma is fitted, the fit is shown at "
        "one frequency for all: a rise beyond it is risky drivers gathering, and no sign of hunger."
    )
    return Drawing("frequencies", caption, figure)


def designed(
    classes: Sequence[str], levels: Mapping[str, Floats], laws: Mapping[str, Floats]
) -> Drawing:
    figure, every = panels(2)
    named = colours(list(laws))
    for axes, series in zip(every, (levels, laws), strict=True):
        for name, values in series.items():
            colour = next(colour for each, colour in named.items() if each.startswith(name))
            axes.plot(values, ".-", lw=1, ms=4, color=colour, label=name)
        class_axis(axes, classes)
        axes.legend(frameon=False, fontsize=8)
    every[0].set(ylabel="level, in per cent", ylim=(0, None))
    least = max(min(law.min() for law in laws.values()), 1e-6)
    every[1].set(ylabel="share of drivers", yscale="log", ylim=(least / 2, 1.5))
    return Drawing("design", "Levels, and where drivers are in the long run under them.", figure)
