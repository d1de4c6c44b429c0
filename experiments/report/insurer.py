"""Figures of a fit, a design, a projection and a cover."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

import solvers
from bm_env.arrays import Floats, Ints
from experiments.report.drawing import (
    COLOURS,
    GREY,
    MANY,
    Drawing,
    add_legend,
    class_axis,
    colours,
    distribution_bars,
    legend_below,
    literal,
    panels,
)
from solvers.insurer.design.pricing import PricedScale
from solvers.insurer.fit.results import ClaimsByClass

_CLASS_PANELS = 5  # the number of classes that get a panel of their own


def fitted(by_class: ClaimsByClass) -> list[Drawing]:
    return [
        *([_reported(by_class), _sizes(by_class)] if by_class.sizes.size else []),
        _frequencies(by_class),
    ]


def _shown_classes(by_class: ClaimsByClass, count: int) -> Ints:
    """Up to `count` classes, evenly spread over those that have many claims."""
    amounts = by_class.sizes.sum(axis=1)
    common = np.flatnonzero(amounts >= max(min(100, np.sort(amounts)[-count:][0]), 1))
    return common[np.unique(np.linspace(0, len(common) - 1, count).round().astype(int))]


def _reported(by_class: ClaimsByClass) -> Drawing:
    chosen = _shown_classes(by_class, _CLASS_PANELS + 1)
    figure, all_axes = panels(len(chosen), 3, 2.8, sharey=True)
    for axes, group in zip(all_axes, chosen, strict=True):
        bins_merged = 1 if by_class.sizes[group].sum() > 1500 else 2
        starts = np.arange(1, len(by_class.edges) - 1, bins_merged)
        repeated = by_class.repeated_sizes[group]
        tables = (
            by_class.sizes[group] - repeated,
            by_class.fitted_sizes[group] - repeated,
            by_class.accident_sizes[group],
        )
        observed, fitted_counts, accidents = (np.add.reduceat(each, starts)[:-1] for each in tables)
        enough = accidents > 3
        middles = np.sqrt(by_class.edges[starts[:-1]] * by_class.edges[starts[1:]])
        observed, fitted_counts, accidents, middles = (
            x[enough] for x in (observed, fitted_counts, accidents, middles)
        )
        margins = 2 * np.sqrt(fitted_counts) / accidents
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
        axes.plot(middles, fitted_counts / accidents, color=COLOURS[0], label="fitted", zorder=3)
        if by_class.barriers[group] > 0:
            axes.axvline(by_class.barriers[group], color="black", ls=":", label="optimal barrier")
        axes.set(xscale="log", xlim=by_class.edges[[1, -2]], ylim=(0, 1.6), xlabel="amount")
        axes.set(ylabel="share reported", title=literal(f"class {by_class.classes[group]}"))
    legend_below(figure, all_axes[0])
    caption = (
        "The share of accidents that are reported, by size. Each point is the observed claims over "
        "the fitted accidents, with two standard errors. Amounts that repeat are left out."
    )
    return Drawing("reported", caption, figure)


def _sizes(by_class: ClaimsByClass) -> Drawing:
    amounts = by_class.sizes.sum(axis=1)
    chosen = _shown_classes(by_class, _CLASS_PANELS)
    figure, all_axes = panels(1 + len(chosen), 3, 2.8)
    for axes, groups in zip(all_axes, [np.arange(len(amounts)), *chosen[:, None]], strict=True):
        bins_merged = 1 if amounts[groups].sum() > 1000 else 2
        starts = np.arange(1, len(by_class.edges) - 1, bins_merged)
        observed, fitted_counts, naive = (
            np.add.reduceat(each[groups].sum(axis=0), starts)[:-1]
            for each in (by_class.sizes, by_class.fitted_sizes, by_class.naive_sizes)
        )
        edges = by_class.edges[starts]
        axes.stairs(observed, edges, fill=True, color="#D0D4D9", label="observed")
        axes.stairs(naive, edges, baseline=None, color=COLOURS[1], ls="--", label="no hunger")
        axes.stairs(fitted_counts, edges, baseline=None, color=COLOURS[0], label="fitted")
        title = "all classes"
        if axes is not all_axes[0]:
            title = literal(f"class {by_class.classes[groups[0]]}")
            if by_class.barriers[groups[0]] > 0:
                axes.axvline(by_class.barriers[groups[0]], color="black", ls=":", lw=1)
        axes.set(xscale="log", xlabel="amount", ylabel="claims", title=title)
    legend_below(figure, all_axes[0])
    caption = "Claims by size. The dotted line is the optimal barrier at the start of a year."
    return Drawing("sizes", caption, figure)


def _frequencies(by_class: ClaimsByClass) -> Drawing:
    figure, (axes,) = panels()
    index = np.arange(len(by_class.classes))
    rates = by_class.claims / by_class.exposure
    margins = 2 * np.sqrt(by_class.claims) / by_class.exposure
    expected = by_class.expected_claims / by_class.exposure
    axes.errorbar(index, rates, margins, fmt="o", ms=3, lw=1, color=GREY, label="observed")
    axes.plot(
        index, expected, "_", ms=10, mew=2, color=COLOURS[0], label="at one accident rate", zorder=3
    )
    top = 1.3 * max(np.quantile(rates, 0.9), expected.max())
    axes.set(ylabel="reported claims a year", ylim=(0, top))
    class_axis(axes, by_class.classes)
    add_legend(axes, beside=True)
    caption = (
        "Claims by class, with two standard errors. The expected rates assume one accident rate "
        "for all classes. A rise beyond them shows high-risk drivers gathering, not bonus hunger."
    )
    return Drawing("frequencies", caption, figure)


def designed(
    classes: Sequence[str], levels: Mapping[str, Floats], distributions: Mapping[str, Floats]
) -> Drawing:
    figure, all_axes = panels(2)
    named = colours(list(distributions))
    for axes, series in zip(all_axes, (levels, distributions), strict=True):
        for name, values in series.items():
            colour = next(colour for each, colour in named.items() if each.startswith(name))
            axes.plot(values, ".-", lw=1, ms=4, color=colour, label=name)
        class_axis(axes, classes)
        axes.legend(frameon=False, fontsize=8)
    all_axes[0].set(ylabel="level, in per cent", ylim=(0, None))
    lowest = max(min(distribution.min() for distribution in distributions.values()), 1e-6)
    all_axes[1].set(ylabel="share of drivers", yscale="log", ylim=(lowest / 2, 1.5))
    return Drawing(
        "design", "The premium levels, and the stationary distribution under each.", figure
    )


def candidates(rules: solvers.RuleDesigns) -> Drawing:
    figure, (axes,) = panels(height=4.4)

    def point(scale: PricedScale, priced: float) -> tuple[float, float]:
        return scale.books.unreported_accidents or 0, priced

    steps = sorted({each.up for each in rules.candidates})
    for steps_up, colour in zip(steps, itertools.cycle(COLOURS)):
        own = [each for each in rules.candidates if each.up == steps_up]
        points = np.array([point(x.design, x.design.variance_priced) for x in own])
        axes.plot(*points.T, "o-", lw=0.8, ms=4, color=colour, label=f"{steps_up} up for a claim")
    present = point(rules.present, rules.present_variance_priced)
    marked = [point(x.design, x.design.variance_priced) for x in rules.candidates if x.unbeaten]
    rings = np.reshape(marked + [present] * rules.present_unbeaten, (-1, 2))
    axes.plot(*rings.T, "o", ms=10, mfc="none", color="black", mew=0.7, label="unbeaten")
    axes.plot(*present, "s", ms=5, color="black", label="the present scale")
    best = rules.best
    place = point(best.design, best.design.variance_priced)
    label = f"best: {best.classes} classes"
    axes.annotate(label, place, (0, 9), textcoords="offset points", ha="center", fontsize=8)
    axes.set(xlabel="accidents unreported", ylabel="variance priced")
    if (narrow := 0.02 - np.ptp(axes.get_xlim())) > 0:  # as where all lie on a cap
        axes.set_xlim(axes.get_xlim()[0] - narrow / 2, axes.get_xlim()[1] + narrow / 2)
    axes.margins(0.1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    legend_below(figure, axes, columns=4)
    caption = (
        "Each point is one set of rules with its best levels, and a line joins the numbers of "
        "classes in order. Higher and further left is better."
    )
    return Drawing("candidates", caption, figure)


def projected(found: solvers.Projection) -> list[Drawing]:
    sides = {"the present scale": found.unchanged or found}
    sides |= {"after the switch": found} if found.unchanged else {}
    years = np.arange(len(found.claims))
    shown = ("premium_income", "claims_paid", "loss_ratio", "mean_level", "claims")
    figure, all_axes = panels(6, 3, 2.7)
    for axes, name in zip(all_axes, (*shown, "unreported_accidents"), strict=True):
        for (label, projection), colour in zip(sides.items(), COLOURS, strict=False):
            axes.plot(years, getattr(projection, name), ".-", color=colour, label=label)
        axes.set(xlabel="year", title=name.replace("_", " "))
        is_share = name in ("loss_ratio", "unreported_accidents")
        axes.yaxis.set_major_formatter(PercentFormatter(1) if is_share else "{x:,.7g}")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    legend_below(figure, all_axes[0])
    by_year = Drawing("years", "The book, year by year. The axes do not start at 0.", figure)

    figure, all_axes = panels(
        len(sides), sharey=all(len(x.classes) <= MANY for x in sides.values())
    )
    for axes, (label, projection) in zip(all_axes, sides.items(), strict=True):
        counts = {f"year {year}": projection.class_counts[year] for year in years[[0, -1]]}
        shares = {name: each / (each.sum() or 1) for name, each in counts.items()}
        distribution_bars(axes, projection.classes, projection.scenario.scale.levels, shares)
        axes.set_title(label)
    return [by_year, Drawing("classes", "The class distribution, first and last.", figure)]


def priced(curve: solvers.PriceCurve, price: float) -> Drawing:
    figure, all_axes = panels(2)
    series = {
        "share of policies with the cover": curve.take_up,
        "change in the yearly margin": curve.margin_change,
    }
    for axes, (name, values) in zip(all_axes, series.items(), strict=True):
        axes.plot(curve.prices, values, color=COLOURS[0])
        axes.axhline(0, color=GREY, lw=1)
        axes.axvline(price, color="black", ls=":", label="the price that was given")
        if curve.break_even_price is not None:
            axes.axvline(
                curve.break_even_price, color=COLOURS[1], ls="--", label="break-even price"
            )
        axes.set(xlabel="price of the cover", ylabel=name)
    legend_below(figure, all_axes[0])
    return Drawing(
        "prices",
        "The long-run take-up, and the insurer's margin per policy, at each price.",
        figure,
    )
