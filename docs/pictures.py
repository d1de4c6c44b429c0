"""Draws the pictures of barrier.md: python docs/pictures.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch

import solvers
from bm_env import load_scenario
from experiments.report.drawing import COLOURS, panels

SCENARIO = load_scenario("three_class")
HOLD, REPORT = COLOURS[:2]


def scale() -> Figure:
    figure = Figure((7, 2.5), layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(-1.25, 5.25), ylim=(-1.1, 1.1), aspect="equal")
    axes.axis("off")
    for index, premium in enumerate(SCENARIO.scale.premiums):
        x = 2 * index
        axes.add_patch(Circle((x, 0), 0.55, facecolor="#F2F4F7", edgecolor="black"))
        axes.text(x, 0, f"class {index + 1}\npays {premium:g}", ha="center", va="center")
        for target, side, colour in zip(
            SCENARIO.scale.moves[index], (-1, 1), (HOLD, REPORT), strict=False
        ):
            if target == index:
                ends, bend = [(x + 0.48 * side, 0.28 * side), (x + 0.48 * side, -0.28 * side)], -1.8
            else:
                ends, bend = (
                    [(x + 0.4 * side, 0.4 * side), (2 * target - 0.4 * side, 0.4 * side)],
                    -0.4,
                )
            style = {"arrowstyle": "-|>", "mutation_scale": 16, "color": colour, "lw": 1.6}
            axes.add_patch(FancyArrowPatch(*ends, connectionstyle=f"arc3,rad={bend}", **style))
    axes.text(2, 0.85, "after a claim", color=REPORT, ha="center")
    axes.text(2, -0.98, "after a claim-free year", color=HOLD, ha="center")
    return figure


def barriers() -> Figure:
    figure, (left, right) = panels(2)
    barrier, losses = solvers.solve(SCENARIO).barriers[1], np.array([0, 100])
    left.plot(losses, losses, color=HOLD, label="hold: pay the loss")
    left.plot(losses, [barrier] * 2, color=REPORT, label="report: pay more later")
    left.axvline(barrier, color="black", ls=":")
    left.text(barrier + 2, 3, f"barrier {barrier:.2f}")
    left.set(xlabel="loss in class 2", ylabel="cost of the choice")
    left.legend(frameon=False, loc=(0.52, 0.18))
    frequencies = np.linspace(0, 3, 61)
    found = np.array([solvers.solve(SCENARIO.replace(frequency=x)).barriers for x in frequencies])
    for index, colour in enumerate(COLOURS[2:5]):
        right.plot(frequencies, found[:, index], color=colour, label=f"class {index + 1}")
        right.axhline(found[0, index], color=colour, ls="--", lw=1)
    right.set(xlabel="accident frequency", ylabel="barrier (dashed: myopic)", ylim=(0, None))
    right.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


if __name__ == "__main__":
    scale().savefig(Path(__file__).with_name("three-classes.png"), dpi=140)
    barriers().savefig(Path(__file__).with_name("three-barriers.png"), dpi=140)
