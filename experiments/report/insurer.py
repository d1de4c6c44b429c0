"""Figures of a fit, a design and a cover."""

from collections.abc import Mapping, Sequence

import numpy as np

import solvers
from bm_env.arrays import Floats, Ints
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
from solvers.insurer.fit.results import ClaimsByClass

_CLASSES = 5  # that get a panel of their own


def fitted(seen: ClaimsByClass) -> list[Drawing]:
    return [*([_reported(seen), _sizes(seen)] if seen.sizes.size else []), _frequencies(seen)]


def _shown_classes(seen: ClaimsByClass, count: int) -> Ints:
    """Some from across those that have many claims."""
    amounts = seen.sizes.sum(axis=1)
    common = np.flatnonzero(amounts >= max(min(100, np.sort(amounts)[-count:][0]), 1))
    return common[np.unique(np.linspace(0, len(common) - 1, count).round().astype(int))]


def _reported(seen: ClaimsByClass) -> Drawing:
    chosen = _shown_classes(seen, _CLASSES + 1)
    figure, every = panels(len(chosen), 3, 2.8, sharey=True)
    for axes, group in zip(every, chosen, strict=True):
        joined = 1 if seen.sizes[group].sum() > 1500 else 2  # bins
        starts = np.arange(1, len(seen.edges) - 1, joined)
        repeated = seen.repeated_sizes[group]
        tables = (
            seen.sizes[group] - repeated,
            seen.fitted_sizes[group] - repeated,
            seen.accident_sizes[group],
        )
        observed, ours, accidents = (np.add.reduceat(each, starts)[:-1] for each in tables)
        enough = accidents > 3
        middles = np.sqrt(seen.edges[starts[:-1]] * seen.edges[starts[1:]])
        observed, ours, accidents, middles = (
            x[enough] for x in (observed, ours, accidents, middles)
        )
        margins = 2 * np.sqrt(ours) / accidents
        axes.errorbar(
            middles,
            observed / accidents,
            margins,
            fmt="o",
            ms=3,
            lw=0.8,
            color=GREY,
            label="observed",
        )
        axes.plot(middles, ours / accidents, color=COLOURS[0], label="fitted", zorder=3)
        if seen.barriers[group] > 0:
            axes.axvline(seen.barriers[group], color="black", ls=":", label="optimal barrier")
        axes.set(xscale="log", xlim=seen.edges[[1, -2]], ylim=(0, 1.6), xlabel="amount")
        axes.set(ylabel="share reported", title=literal(f"class {seen.classes[group]}"))
    key_below(figure, every[0])
    caption = (
        "The share of accidents that are reported, by size. Each point is the observed claims over "
        "the fitted accidents, with two standard errors. Amounts that repeat are left out."
    )
    return Drawing("reported", caption, figure)


def _sizes(seen: ClaimsByClass) -> Drawing:
    amounts = seen.sizes.sum(axis=1)
    chosen = _shown_classes(seen, _CLASSES)
    figure, every = panels(1 + len(chosen), 3, 2.8)
    for axes, groups in zip(every, [np.arange(len(amounts)), *chosen[:, None]], strict=True):
        joined = 1 if amounts[groups].sum() > 1000 else 2  # bins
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
    caption = "Claims by size. The dotted line is the optimal barrier at the start of a year."
    return Drawing("sizes", caption, figure)


def _frequencies(seen: ClaimsByClass) -> Drawing:
    figure, (axes,) = panels()
    index = np.arange(len(seen.classes))
    rates = seen.claims / seen.exposure
    margins = 2 * np.sqrt(seen.claims) / seen.exposure
    expected = seen.expected_claims / seen.exposure
    axes.errorbar(index, rates, margins, fmt="o", ms=3, lw=1, color=GREY, label="observed")
    axes.plot(
        index, expected, "_", ms=10, mew=2, color=COLOURS[0], label="at one accident rate", zorder=3
    )
    top = 1.3 * max(np.quantile(rates, 0.9), expected.max())
    axes.set(ylabel="reported claims a year", ylim=(0, top))
    class_axis(axes, seen.classes)
    key(axes, beside=True)
    caption = (
        "Claims by class, with two standard errors. The expected rates assume one accident rate "
        "for all classes. A rise beyond them shows high-risk drivers gathering, not bonus hunger."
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
    return Drawing(
        "design", "The premium levels, and the stationary distribution under each.", figure
    )


def priced(curve: solvers.PriceCurve, price: float) -> Drawing:
    figure, every = panels(2)
    series = {
        "share of policies with the cover": curve.take_up,
        "change in the yearly margin": curve.margin_change,
    }
    for axes, (name, values) in zip(every, series.items(), strict=True):
        axes.plot(curve.prices, values, color=COLOURS[0])
        axes.axhline(0, color=GREY, lw=1)
        axes.axvline(price, color="black", ls=":", label="the price that was given")
        if curve.break_even_price is not None:
            axes.axvline(
                curve.break_even_price, color=COLOURS[1], ls="--", label="break-even price"
            )
        axes.set(xlabel="price of the cover", ylabel=name)
    key_below(figure, every[0])
    return Drawing(
        "prices",
        "The long-run take-up, and the insurer's margin per policy, at each price.",
        figure,
    )
