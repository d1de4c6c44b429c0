"""The figures of the reports, for a notebook or a paper. Each returns its Matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import solvers
from agents.critics import Critic
from agents.protocol import Trained
from bm_env import BarrierPolicy, InputError, Scenario
from bm_env.arrays import Floats
from bm_env.env.rewards import Stakes
from bm_env.errors import shown, suggest, whole
from experiments.records.as_json import Json, from_json
from experiments.records.diagnosis import q_curves
from experiments.records.results import Checkpoint, Results
from experiments.report import diagnosis, drawing, exact, learning, scores
from solvers.grader.baselines import baselines

__all__ = ["barriers", "learning_curve", "q_values", "regret_by_class", "stationary"]

Distribution = solvers.Chain | solvers.Portfolio | solvers.Samples


def barriers(
    result: BarrierPolicy | solvers.Grade | Mapping[str, solvers.Grade], *, ax: Axes | None = None
) -> Axes:
    """Draw the barriers by class, on `ax` or in a new figure.

    `result` is a `Solution`, a `Grade`, or several grades by name. A grade's learned barriers are
    drawn beside the optimal ones.
    """
    if isinstance(result, BarrierPolicy):
        ax = _axes(ax)
        exact.draw_barriers(ax, result)
        return ax
    grades = _named(result, "learned", (solvers.Grade,), "a Solution or a Grade")
    first = next(iter(grades.values()))
    if not all(np.array_equal(x.optimal_barriers, first.optimal_barriers) for x in grades.values()):
        raise InputError("These grades are of different scenarios. Draw each on its own axes.")
    learned = {name: [grade.barriers] for name, grade in grades.items()}
    ax = _axes(ax)
    classes = first.behaviour.model.scenario.scale.classes
    learning.draw_barriers(ax, classes, first.optimal_barriers, learned)
    return ax


def stationary(
    result: Distribution | Mapping[str, Distribution], *, ax: Axes | None = None
) -> Axes:
    """Draw a stationary distribution, on `ax` or in a new figure.

    `result` is a `Chain`, a `Portfolio` or `Samples`, or several of them by name. On a scale of
    over 40 classes, the shares are summed by premium level.
    """
    kinds = solvers.Chain, solvers.Portfolio, solvers.Samples
    named = _named(result, "stationary", kinds, "a Chain, a Portfolio or Samples")
    scale, *others = (
        each.scenario.scale if isinstance(each, solvers.Chain) else each.scale
        for each in named.values()
    )
    if any(each.classes != scale.classes for each in others):
        raise InputError("These results have different classes. Draw each on its own axes.")
    shares = {name: _shares(each) for name, each in named.items()}
    ax = _axes(ax)
    drawing.distribution_bars(ax, scale.classes, scale.levels, shares)
    return ax


def _shares(result: Distribution) -> Floats:
    if isinstance(result, solvers.Samples):
        return result.counts / result.counts.sum()
    if result.stationary is None:
        raise InputError(
            "A contract with a horizon has no stationary distribution. Plot its law_by_year."
        )
    return result.stationary


def learning_curve(source: Any, *, scenario: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the exact regret against the steps of training, on `ax` or in a new figure.

    Args:
        source: A `RegretCallback` after training, or what `run_suite`, `run_experiment` or
            `load_results` returned.
        scenario: If the results hold several scenarios, the label of the one to draw.
    """
    if hasattr(source, "history"):
        return _of_callback(source.history, source.scenario, ax)
    if not (isinstance(source, Mapping) and {"scenarios", "runs"} <= source.keys()):
        raise InputError(f"source is {shown(source)}. Give a RegretCallback, or a sweep's results.")
    if "factors" in source:
        raise InputError("The results of evaluate have no learning curve. Give those of agents.")
    results = from_json(Results, dict(source))
    cases = {case.label: case for case in results.scenarios}
    label = scenario or (next(iter(cases)) if len(cases) == 1 else "")
    if label not in cases:
        raise InputError(f"Choose one of the results' scenarios. {suggest(label, cases)}")
    ax = _axes(ax)
    learning.draw_case_regret(ax, cases[label], scores.by_agent(results, cases[label]))
    return ax


def _of_callback(history: Sequence[Json], scenario: Scenario, ax: Axes | None) -> Axes:
    if not history:
        raise InputError("The callback has graded nothing yet. Pass it to model.learn first.")
    curve = [Checkpoint(each["steps"], each["regret"]) for each in history]
    known = baselines(scenario)
    gain = solvers.grade(scenario, "always").gain
    blind = known.blind_regret if scenario.context else 0
    ax = _axes(ax)
    learning.draw_regret(ax, {"learned": [curve]}, gain, known.rule_regret, blind)
    return ax


def q_values(
    oracle: solvers.Oracle,
    critic: Trained | Critic | None = None,
    *,
    class_index: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an `oracle`'s true Q against the loss, on `ax` or in a new figure.

    The estimates of a `critic`, or of the result of `train`, are drawn beside it. `class_index` is
    the entry class by default. The curves are for the start of a contract, the first kind of loss
    that may be held, and a context's middle driver.
    """
    if not isinstance(oracle, solvers.Oracle):
        raise InputError(f"oracle is {shown(oracle)}. Give the result of solvers.oracle.")
    if isinstance(critic, Trained):
        critic = critic.critic
    if not isinstance(critic, Critic | None):
        raise InputError(f"critic is {shown(critic)}. Give Critic(model, scenario).")
    scale = oracle.scenario.scale
    if critic and not _have_same_rewards(critic.observer.scenario, oracle.scenario):
        raise InputError("The oracle and the critic have different contracts. Use one scenario.")
    index = (
        scale.entry if class_index is None else whole("class_index", class_index, 0, len(scale) - 1)
    )
    curves = q_curves(oracle, critic, index)
    ax = _axes(ax)
    diagnosis.draw_q_values(ax, curves)
    ax.set(title=drawing.literal(f"class {scale.classes[index]}"), ylabel="return")
    drawing.add_legend(ax, beside=False)
    return ax


def _have_same_rewards(one: Scenario, other: Scenario) -> bool:
    mine, theirs = (Stakes(each.model).accident_free for each in (one, other))
    return one.scale.classes == other.scale.classes and np.array_equal(mine, theirs)


def regret_by_class(
    result: solvers.Oracle | Mapping[str, solvers.Oracle], *, ax: Axes | None = None
) -> Axes:
    """Draw where a policy incurs its regret, on `ax` or in a new figure.

    `result` is an `Oracle`, or several of them by name.
    """
    oracles = _named(result, "policy", (solvers.Oracle,), "an Oracle")
    classes, *others = (each.scenario.scale.classes for each in oracles.values())
    if any(each != classes for each in others):
        raise InputError("These oracles have different classes. Draw each on its own axes.")
    regrets = {name: each.regret_by_class for name, each in oracles.items()}
    ax = _axes(ax)
    diagnosis.draw_regret_by_class(ax, classes, regrets)
    return ax


def _named(result: object, name: str, kinds: tuple[type, ...], what: str) -> dict[str, Any]:
    given = result if isinstance(result, Mapping) else {name: result}
    if not given or not all(isinstance(each, kinds) for each in given.values()):
        several = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(
            f"The result is {shown(result)}. Give {what}. A dict by name may hold only results of "
            f"the type {several}."
        )
    return {str(key): each for key, each in given.items()}


def _axes(given: Axes | None) -> Axes:
    if isinstance(given, Axes):
        return given
    if given is not None:
        raise InputError(f"ax is a {type(given).__name__}. Give one Axes, such as axes[0].")
    from matplotlib import pyplot  # a notebook shows only the figures that pyplot made

    return drawing.styled(pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")[1])
