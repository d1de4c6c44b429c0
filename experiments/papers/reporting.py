"""The 2025 paper "Optimal Reporting Strategy in Insurance"."""

import numpy as np

import solvers
from bm_env import load_scenario
from bm_env.display import Column, Table
from experiments.report.drawing import Drawing, lines, panels
from experiments.report.page import Section


def section() -> Section:
    solution = solvers.solve("ladder_6")
    columns: dict[str, Column] = {
        "class": solution.scenario.scale.classes,
        "printed": [3.03, 4.97, 5.70, 5.65, 4.66, 1.50],
        "recomputed": solution.barriers,
    }
    formats = {"printed": ".2f", "recomputed": ".3f"}
    table = Table("reporting-example-1", "Example 1: barriers", columns, formats=formats)

    ladder = load_scenario("ladder_5")
    discounts = np.linspace(0.01, 0.99, 50)
    barriers = np.array([solvers.solve(ladder.replace(discount=d)).barriers for d in discounts])
    figure, (axes,) = panels()
    series = {f"class {label}": barriers[:, at] for at, label in enumerate(ladder.scale.classes)}
    lines(axes, discounts, series, "discount factor", "barrier")
    drawing = Drawing(
        "reporting-figure-1", "Figure 1. Barriers against the discount factor.", figure
    )
    return Section("Optimal Reporting Strategy in Insurance (2025)", [table, drawing])
