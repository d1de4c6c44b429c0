"""Draws the pictures of the manual's explanations, and the animation: python docs/pictures.py"""

import itertools
from pathlib import Path

import gymnasium
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.ticker import MaxNLocator
from PIL import Image

import solvers
from agents.training import train
from bm_env import load_scenario
from experiments import plots
from experiments.report.drawing import COLOURS, GREY, panels, styled
from solvers.markov.coupling import Coupling
from solvers.markov.random_maps import update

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


def convergence() -> Figure:
    scenario = load_scenario("switzerland")
    optimum = solvers.solve(scenario).values
    figure, panes = panels(2, sharey=True)
    methods = {
        "value iteration": solvers.value_iteration,
        "policy iteration": solvers.policy_iteration,
    }
    for axes, (name, method) in zip(panes, methods.items(), strict=True):
        history = method(scenario, history=True).history
        steps = np.array([each.iterations for each in history])
        errors = np.array([np.abs(each.values - optimum).max() for each in history])
        promised = errors[0] * scenario.driver.yearly_discount ** (steps - 1)
        marker = "o" if len(history) < 20 else None
        bounds = [each.error_bound for each in history]
        axes.semilogy(
            steps, promised, color=GREY, lw=5, alpha=0.5, label="theory: discount ^ steps"
        )
        axes.semilogy(steps, bounds, "--", color=REPORT, marker=marker, label="error_bound")
        axes.semilogy(
            steps[errors > 0], errors[errors > 0], color=HOLD, marker=marker, label="error"
        )
        axes.set(title=name, xlabel="iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    panes[0].set(ylabel="largest error in the values")
    panes[0].legend(frameon=False)
    return figure


def coalescence() -> Figure:
    """The three attempts of one draw, with the sampler's own update rule."""
    scenario = load_scenario("brazil").replace(frequency=0.5)
    coupling = Coupling.of(solvers.chain(scenario).sparse_matrix, scenario.scale)

    def paths(numbers: np.ndarray, years: int) -> np.ndarray:
        rows = [coupling.all_states]
        for number in numbers[:years][::-1]:
            rows.append([update(coupling.rule, state, number) for state in rows[-1]])
        return np.array(rows)

    draws = (np.random.default_rng(seed).random(16) for seed in itertools.count())
    numbers = next(x for x in draws if np.ptp(paths(x, 8)[-1]) and not np.ptp(paths(x, 16)[-1]))
    figure = Figure((9.6, 3), layout="constrained")
    panes = figure.subplots(1, 3, sharey=True, width_ratios=[5, 8, 14])
    for axes, years in zip(panes, (4, 8, 16), strict=True):
        states = paths(numbers, years)
        left = len(set(states[-1]))
        colour = HOLD if left == 1 else GREY
        styled(axes).plot(range(-years, 1), states, color=colour, lw=1.5, marker=".")
        axes.plot(np.zeros(len(states[-1])), states[-1], "o", color=REPORT if left == 1 else GREY)
        title = "one class: the draw" if left == 1 else f"{left} classes left"
        axes.set(title=title, xlabel="year (0 is the present)", xticks=range(-years, 1, 2))
    labels = [scenario.scale.classes[index] for index in coupling.order]
    panes[0].set(ylabel="class, by rising premium", yticks=coupling.all_states, yticklabels=labels)
    return figure


def diagnosis() -> Figure:
    trained = train("dqn", "switzerland", steps=300_000, seed=0)
    oracle = solvers.oracle("switzerland", trained.policy)
    figure, (left, right) = panels(2)
    plots.q_values(oracle, trained, class_index=0, ax=left)
    plots.regret_by_class(
        {"dqn": oracle, "myopic": solvers.oracle("switzerland", "rule")}, ax=right
    )
    return figure


def drive(path: Path) -> None:
    """An optimal driver on the Brazilian scale, with a high frequency so that much happens."""
    env = gymnasium.make("BonusMalusBrazil-v0", frequency=0.6, render_mode="rgb_array")
    policy, frames, pauses = solvers.solve(env), [], []
    observation, info = env.reset(seed=4)
    for _ in range(16):
        frames.append(Image.fromarray(env.render()).quantize(48, dither=Image.Dither.NONE))
        pauses.append(2200 if info["loss"] else 1400)
        observation, _, _, _, info = env.step(policy.predict(observation)[0])
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=pauses, loop=0)


if __name__ == "__main__":
    drive(Path(__file__).with_name("driver.gif"))
    scale().savefig(Path(__file__).with_name("three-classes.png"), dpi=140)
    barriers().savefig(Path(__file__).with_name("three-barriers.png"), dpi=140)
    for draw in (convergence, coalescence, diagnosis):
        draw().savefig(Path(__file__).with_name(f"{draw.__name__}.png"), dpi=140)
