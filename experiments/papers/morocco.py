"""The paper "Optimizing and modeling the Moroccan bonus-malus system using perfect simulation".

The paper gives no shares or severity distributions for the kinds, so we redraw its figures with
those of the presets.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

import solvers
from bm_env import Scale, load_scenario
from bm_env.arrays import Floats
from bm_env.display import Column, ShownCell, Table, from_rows
from bm_env.errors import silenced
from experiments.records.indicators import SamplesRecord
from experiments.report.drawing import COLOURS, Drawing, legend_below, panels
from experiments.report.page import Section
from solvers.markov.draws import share_intervals

_SYSTEMS = {"current": "morocco", "proposed": "morocco_proposed"}
_POLICIES = {"always": "every loss reported", "optimal": "optimal reporting"}
_FREQUENCIES = (0.05, 0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0)
_SHOWN = 0.1  # the frequency of Figures 1 and 3
_SAMPLES = 10_000
_YEARS = 10  # after a switch


@dataclass(frozen=True)
class _Point:
    scale: Scale
    chain: solvers.Chain
    sampled: SamplesRecord

    def levels(self) -> Floats:
        """The mean premium level: exact, sampled, and the ends of the sample's interval."""
        amounts = self.chain.mean_premium, self.sampled.mean_premium
        return (
            np.array([*amounts, *self.sampled.mean_premium_interval])
            * 100
            / self.scale.base_premium
        )

    def rsal(self) -> Floats:
        return (self.levels() - self.scale.levels.min()) / np.ptp(self.scale.levels)


def _point(preset: str, policy: str, frequency: float, seed: int) -> _Point:
    scenario = load_scenario(preset).replace(frequency=frequency)
    chosen = solvers.solve(scenario) if policy == "optimal" else policy
    samples = solvers.sample(scenario, chosen, _SAMPLES, method="dual", seed=seed)
    chain = solvers.chain(scenario, chosen, years=10)
    return _Point(scenario.scale, chain, SamplesRecord.of(samples, scenario))


def section() -> Section:
    keys = [(p, s, f) for p in _POLICIES for s in _SYSTEMS for f in _FREQUENCIES]
    points = {(p, s, f): _point(_SYSTEMS[s], p, f, seed) for seed, (p, s, f) in enumerate(keys)}
    rows: list[dict[str, ShownCell]] = [
        {
            "policy": policy,
            "system": system,
            "frequency": frequency,
            **dict(
                zip(("mean level", "dual CFTP", "95% from", "95% to"), point.levels(), strict=True)
            ),
            "RSAL": point.chain.rsal,
            "accidents unreported": point.chain.books.unreported_accidents,
        }
        for (policy, system, frequency), point in points.items()
    ]
    formats = dict.fromkeys(("frequency", "mean level", "dual CFTP", "95% from", "95% to"), ".2f")
    table = from_rows("morocco", "The Moroccan scales, exact and sampled", rows, formats=formats)
    note = (
        f"Lines and bars are exact. Points are from {_SAMPLES:,} dual CFTP samples, with 95% "
        "intervals. The left panels follow the paper; on the right, drivers report optimally."
    )
    captions = (
        f"The stationary distribution by level, at frequency {_SHOWN}.",
        "The stationary mean premium against the frequency.",
        f"The mean premium of a new driver, at frequency {_SHOWN}.",
        "RSAL against the frequency.",
    )
    drawings = []
    for number, draw in enumerate((_law, _premium, _years, _rsal), 1):
        figure, both = panels(2, sharey=True)
        for axes, (policy, title) in zip(both, _POLICIES.items(), strict=True):
            for index, system in enumerate(_SYSTEMS):
                along = {frequency: points[policy, system, frequency] for frequency in _FREQUENCIES}
                draw(axes, along, index, system)
            axes.set_title(title)
        both[0].legend(frameon=False)
        caption = f"Figure {number}. {captions[number - 1]}"
        drawings.append(Drawing(f"morocco-figure-{number}", caption, figure))
    return Section("The Moroccan bonus-malus system", [note, *drawings, table, *_switch()])


def _switch() -> list[str | Drawing | Table]:
    """The years after a switch to the proposed scale. The paper does not study these."""
    figure, both = panels(2)
    columns: dict[str, Column] = {"year": list(range(_YEARS))}
    for (policy, title), dashes in zip(_POLICIES.items(), ("--", "-"), strict=True):
        responding = float(policy == "optimal")
        current = load_scenario("morocco").replace(frequency=_SHOWN, responding=responding)
        book = dict(zip(current.scale.classes, solvers.portfolio(current).stationary, strict=True))
        with silenced():
            found = solvers.project(current, book, years=_YEARS, switch_to="morocco_proposed")
        sides = zip(_SYSTEMS, (found.unchanged or found, found), COLOURS, strict=False)
        for system, projection, colour in sides:
            figures = {"mean level": projection.mean_level, "claims": 100 * projection.claims}
            for axes, (name, values) in zip(both, figures.items(), strict=True):
                axes.plot(values, dashes, color=colour, label=f"{system}, {title}")
                columns[f"{name}: {system}, {policy}"] = values
    both[0].set(xlabel="year", ylabel="mean level")
    both[1].set(xlabel="year", ylabel="claims for 100 policies")
    legend_below(figure, both[0], columns=2)
    note = (
        "The paper compares the two scales in the long run, with every loss reported. Here a book "
        f"that is stationary on the current scale, at frequency {_SHOWN}, switches to the proposed "
        "one before year 0. Each class moves to the one with the nearest premium."
    )
    caption = "The years after a switch. If all is reported, both scales have the same claims."
    formats = dict.fromkeys(columns, ".3f")
    table = Table("morocco-switch", "The years after a switch", columns, formats=formats)
    return [note, Drawing("morocco-switch", caption, figure), table]


def _dots(axes: Axes, xs: ArrayLike, sampled: Sequence[Floats] | Floats, colour: str) -> None:
    middle, low, high = sampled
    axes.errorbar(xs, middle, [middle - low, high - middle], fmt="o", ms=3, lw=1, color=colour)


def _law(axes: Axes, along: dict[float, _Point], index: int, system: str) -> None:
    point = along[_SHOWN]
    levels, shares = point.scale.by_level(np.asarray(point.chain.stationary))
    counts = point.scale.by_level(point.sampled.counts)[1]
    low, high = share_intervals(counts, 0.95)
    shown = levels <= 160
    xs = levels[shown] + 2 * index - 1
    axes.bar(xs, shares[shown], 2, color=COLOURS[index], alpha=0.6, label=system)
    seen = counts[shown] > 0
    _dots(axes, xs[seen], np.array([counts / _SAMPLES, low, high])[:, shown][:, seen], "black")
    axes.set(yscale="log", ylim=(1e-5, 1), xlabel="premium level", ylabel="share of drivers")


def _against_frequency(axes: Axes, rows: list[Floats], index: int, system: str, label: str) -> None:
    exact, *sampled = np.transpose(rows)
    axes.plot(_FREQUENCIES, exact, color=COLOURS[index], label=system)
    _dots(axes, _FREQUENCIES, sampled, COLOURS[index])
    axes.set(xlabel="frequency", ylabel=label)


def _premium(axes: Axes, along: dict[float, _Point], index: int, system: str) -> None:
    _against_frequency(axes, [p.levels() for p in along.values()], index, system, "mean level")


def _rsal(axes: Axes, along: dict[float, _Point], index: int, system: str) -> None:
    _against_frequency(axes, [p.rsal() for p in along.values()], index, system, "RSAL")


def _years(axes: Axes, along: dict[float, _Point], index: int, system: str) -> None:
    point = along[_SHOWN]
    axes.plot(point.chain.law_by_year @ point.scale.levels, color=COLOURS[index], label=system)
    _dots(axes, [10.3 + 0.3 * index], point.levels()[1:, None], COLOURS[index])
    axes.set(xlabel="year", ylabel="mean level")
