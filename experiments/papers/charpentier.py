"""Charpentier, David and Elie, "Optimal Claiming Strategies in Bonus Malus Systems and Implied
Markov Chains", Risks 5(4):58, 2017."""

from collections.abc import Callable
from typing import Any

import numpy as np

import solvers
from bm_env import Gamma, Scenario, load_scenario
from bm_env.arrays import Floats
from bm_env.display import Column, Table, from_rows
from experiments.report.drawing import Drawing, lines, panels
from experiments.report.page import Section

# Table 3, by interest. The paper lists values from class 5 down; here all run from class 1.
_PRINTED = {
    0.05: ([84, 84, 74, 54, 27], [1470, 1480, 1499, 1527, 1553], [1400, 1410, 1428, 1455, 1481]),
    0.02: ([97, 97, 87, 66, 34], [3032, 3042, 3062, 3094, 3128], [3500, 3510, 3529, 3558, 3586]),
}
_PRINTED_HELD = {0.05: [8.1, 8.1, 7.2, 5.3, 2.6], 0.02: [9.3, 9.3, 8.4, 6.5, 3.4]}


def section() -> Section:
    spain = load_scenario("spain")
    cvs = np.geomspace(0.25, 4, 33)

    def with_cv(cv: float) -> Scenario:
        return spain.replace(losses=Gamma.from_mean(993, cv))

    rates = np.linspace(0.005, 0.2, 40)
    frequencies = np.linspace(0.02, 0.3, 29)
    parts: list[Table | Drawing] = [
        _three_classes(),
        _table_3(spain),
        _chains(spain),
        _statements(spain, with_cv),
        _figure_1(spain, frequencies),
        _barriers(2, "interest", rates, lambda rate: spain.replace(interest=rate)),
        _barriers(3, "frequency", frequencies, lambda rate: spain.replace(frequency=rate)),
        _barriers(4, "coefficient of variation", cvs, with_cv),
        _figure_5(cvs, with_cv),
    ]
    return Section("Charpentier, David and Elie (2017)", parts)


def _by_class(rows: Any) -> dict[str, Floats]:
    return {f"class {index}": column for index, column in enumerate(np.transpose(rows), 1)}


def _three_classes() -> Table:
    scenario = load_scenario("three_class")
    odds = 1 / scenario.accidents.per_year - 1
    first, second, third = scenario.losses.survival(solvers.solve(scenario).barriers)
    closed = {
        "always": np.array([odds**2, odds, 1]),
        "optimal": np.array([odds + 1 - second, first, first * second / (odds + 1 - third)]),
    }
    columns: dict[str, Column] = {"class": scenario.scale.classes}
    for policy, weights in closed.items():
        columns[f"{policy}, closed form"] = weights / weights.sum()
        columns[f"{policy}, recomputed"] = np.asarray(solvers.chain(scenario, policy).stationary)
    title = "Section 2: the stationary distribution of three classes"
    return Table("charpentier-three-classes", title, columns, formats=dict.fromkeys(columns, ".8f"))


def _table_3(spain: Scenario) -> Table:
    rows = []
    for interest, (barriers, values, free) in _PRINTED.items():
        solution = solvers.solve(spain.replace(interest=interest))
        # The paper's accident-free value has premiums paid at the end of the year.
        at_year_end = solvers.solve(spain.replace(interest=interest, frequency=0)).values / (
            1 + interest
        )
        held = 100 * (1 - spain.losses.survival(solution.barriers))
        rows += [
            {
                "interest": f"{interest:.0%}",
                "class": label,
                "barrier, printed": barriers[index],
                "barrier": solution.barriers[index],
                "% held, printed": _PRINTED_HELD[interest][index],
                "% held": held[index],
                "value, printed": values[index],
                "value": solution.values[index],
                "V(0), printed": free[index],
                "V(0)": at_year_end[index],
            }
            for index, label in enumerate(spain.scale.classes)
        ]
    formats = {"barrier": ".2f", "% held": ".1f", "% held, printed": ".1f"}
    return from_rows("charpentier-table-3", "Table 3", rows, formats=formats)


def _chains(spain: Scenario) -> Table:
    always = solvers.chain(spain.replace(probability=0.074), "always")
    modified = solvers.chain(spain.replace(interest=0.02))
    columns: dict[str, Column] = {
        "class": spain.scale.classes,
        "law (4), printed": [0.735, 0.059, 0.063, 0.069, 0.074],
        "with p = 0.926": np.asarray(always.stationary),
        "with p = exp(-0.08)": np.asarray(solvers.chain(spain, "always").stationary),
        "to class 5 (5), printed": [0.070, 0.070, 0.071, 0.072, 0.074],
        "to class 5": modified.matrix[:, 4],
        "law (6), printed": [0.745, 0.057, 0.061, 0.066, 0.071],
        "law": np.asarray(modified.stationary),
    }
    formats = {name: ".3f" for name in columns if "printed" in name}
    title = (
        "Equations (4) to (6): the stationary distribution (law), and the modified transition "
        "matrix and stationary distribution at 2%"
    )
    return Table("charpentier-chains", title, columns, formats=formats)


def _statements(spain: Scenario, with_cv: Callable[[float], Scenario]) -> Table:
    def barrier(scenario: Scenario) -> float:
        return float(solvers.solve(scenario).barriers[0])

    def premium(policy: str, **changes: float) -> float | None:
        return solvers.chain(spain.replace(**changes), policy).mean_premium

    best = solvers.chain(spain.replace(frequency=0.04), "always").stationary
    rows = [
        ("mean premium, p = 0.926", "76.13", premium("always", probability=0.074)),
        ("mean premium, p = exp(-0.08)", "76.13", premium("always")),
        ("mean loss at equilibrium", "993", solvers.equilibrium_losses(spain).losses.mean),
        ("modified mean premium at 2%", "75.8", premium("optimal", interest=0.02)),
        ("% in class 1 at frequency 0.04", "over 90", 100 * np.asarray(best)[0]),
        ("class 1 barrier at frequency 0.02", "lower", barrier(spain.replace(frequency=0.02))),
        ("class 1 barrier at frequency 0.3", "higher", barrier(spain.replace(frequency=0.3))),
        ("class 1 barrier at cv 0.25", "high", barrier(with_cv(0.25))),
        ("class 1 barrier at cv 1", "low", barrier(with_cv(1))),
        ("class 1 barrier at cv 4", "high", barrier(with_cv(4))),
    ]
    columns = dict(zip(("figure", "printed", "recomputed"), zip(*rows, strict=True), strict=True))
    return Table("charpentier-text", "Figures in the text", columns, formats={"recomputed": ".2f"})


def _figure_1(spain: Scenario, frequencies: Floats) -> Drawing:
    figure, (left, right) = panels(2)
    chains = [solvers.chain(spain.replace(frequency=rate), "always") for rate in frequencies]
    lines(left, frequencies, _by_class([c.stationary for c in chains]), "frequency", "share")
    premiums = {"always": [chain.mean_premium for chain in chains]}
    lines(right, frequencies, premiums, "frequency", "mean premium", legend=False)
    caption = "Figure 1. The stationary distribution and mean premium when every loss is reported."
    return Drawing("charpentier-figure-1", caption, figure)


def _barriers(number: int, name: str, xs: Floats, vary: Callable[[float], Scenario]) -> Drawing:
    figure, (left, right) = panels(2)
    solutions = [solvers.solve(vary(x)) for x in xs]
    relative = [100 * each.barriers / each.scenario.scale.premiums for each in solutions]
    held = [100 * (1 - each.scenario.losses.survival(each.barriers)) for each in solutions]
    lines(left, xs, _by_class(relative), name, "barrier, % of premium", legend=False)
    lines(right, xs, _by_class(held), name, "% of accidents held")
    caption = f"Figure {number}. Barriers against the {name}, with the mean loss held at 993."
    return Drawing(f"charpentier-figure-{number}", caption, figure)


def _figure_5(cvs: Floats, with_cv: Callable[[float], Scenario]) -> Drawing:
    figure, (left, right) = panels(2)
    chains = [solvers.chain(with_cv(cv)) for cv in cvs]
    name = "coefficient of variation"
    lines(left, cvs, _by_class([chain.stationary for chain in chains]), name, "share")
    always = solvers.chain(with_cv(1), "always").mean_premium
    premiums = {"optimal": 100 * np.array([chain.mean_premium for chain in chains]) / always}
    lines(right, cvs, premiums, name, "mean premium, % of always reporting", legend=False)
    caption = "Figure 5. The stationary distribution and mean premium under optimal reporting."
    return Drawing("charpentier-figure-5", caption, figure)
