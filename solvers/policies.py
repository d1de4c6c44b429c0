"""Every form that a policy may take, turned into its behaviour."""

from dataclasses import replace
from typing import Any

import numpy as np

from bm_env.arrays import Floats
from bm_env.barriers import BarrierPolicy
from bm_env.errors import InputError, choice, shown
from bm_env.model import Model
from bm_env.observation import LAYOUTS, Observer
from bm_env.scenario import Scenario
from solvers.behaviour import Behaviour, of_barriers, of_cells
from solvers.probing import Ask, Probed, probe
from solvers.solution import solve

NAMED = ("optimal", "always", "never")


def behaviour_of(scenario: Scenario, policy: Any, observation: str | None = None) -> Behaviour:
    return examine(scenario, policy, observation)[0]


def examine(
    scenario: Scenario, policy: Any, observation: str | None
) -> tuple[Behaviour, list[Probed]]:
    """The policy's behaviour and, if it had to be probed, what the probes found."""
    model = scenario.model
    if isinstance(policy, Behaviour):
        return policy, []
    if isinstance(policy, str):
        if choice("policy", policy, NAMED) == "optimal":
            policy = solve(scenario)
        else:
            policy = scenario.scale.deductibles + (0 if policy == "always" else np.inf)
    if isinstance(policy, BarrierPolicy):
        return of_barriers(model, _carried_over(policy, model)), []
    if not (hasattr(policy, "predict") or callable(policy)):
        return of_barriers(model, _by_class(policy, model)), []
    observer = observer_for(scenario, policy, observation)
    probed = [probe(asker(policy), observer, kind) for kind in range(len(model.kinds))]
    barriers = np.column_stack([each.barriers for each in probed])
    return of_cells(model, tuple(each.cells for each in probed), barriers), probed


def extremes(behaviour: Behaviour, probed: list[Probed], best: Floats) -> list[Behaviour]:
    """The policy at its best and at its worst between the probes, judged by the `best` barriers."""
    results = []
    for good in (True, False):
        cells = []
        for each, barriers in zip(probed, best.T, strict=True):
            should_report = each.cells.low >= barriers[each.cells.state]
            chances = np.where(should_report == good, each.most, each.least)
            cells.append(replace(each.cells, probability=chances))
        results.append(of_cells(behaviour.model, tuple(cells), behaviour.barriers))
    return results


def asker(policy: Any) -> Ask:
    if hasattr(policy, "predict"):
        return lambda observations: policy.predict(observations, deterministic=True)[0]
    return policy


def observer_for(
    scenario: Scenario, policy: Any, observation: str | None, hide_history: bool = False
) -> Observer:
    """The layout that is named, or else the one that fits the policy's observation space."""
    layouts = LAYOUTS if observation is None else (observation,)
    observers = [Observer(scenario, layout, hide_history) for layout in layouts]
    shape = getattr(getattr(policy, "observation_space", None), "shape", None)
    for observer in observers:
        if shape in (None, (observer.size,)):
            return observer
    hidden = ", or use grade_by_rollouts if it was trained with hide_history"
    raise InputError(
        f"The policy takes observations of shape {shape}, but this scenario's have "
        f"{observers[0].size} entries. Give the scenario that it was trained on"
        f"{hidden if scenario.driver.prior_strength and not hide_history else ''}."
    )


def _carried_over(policy: BarrierPolicy, model: Model) -> Floats:
    """Barriers made for another scenario serve if its states are the same, or just the classes."""
    theirs, barriers = policy.scenario.model, policy.state_barriers
    classes = model.scenario.scale.classes
    if theirs.scenario.scale.classes == classes and len(theirs.kinds) in (1, len(model.kinds)):
        same = theirs is model or all(
            np.array_equal(getattr(theirs, name), getattr(model, name))
            for name in ("class_index", "claims", "period", "year", "accidents")
        )
        if same or len(barriers) == len(classes):
            return _valid(np.broadcast_to(barriers, (len(barriers), len(model.kinds))))
    raise InputError(
        "These barriers were made for other classes, kinds, periods or years. "
        "Give the scenario they were made for, or pass their .barriers to use all year."
    )


def _by_class(policy: Any, model: Model) -> Floats:
    classes, kinds = len(model.scenario.scale), len(model.kinds)
    try:
        barriers = np.asarray(policy, dtype=float)
    except (TypeError, ValueError):
        barriers = np.zeros(())
    if barriers.shape not in ((classes,), (classes, kinds)):
        raise InputError(
            f"policy is {shown(policy)}. Give {classes} barriers (one for each class), a Solution, "
            "a model with predict, or a function from observations to probabilities."
        )
    return _valid(np.broadcast_to(barriers.reshape(classes, -1), (classes, kinds)))


def _valid(barriers: Floats) -> Floats:
    if not (barriers >= 0).all():
        raise InputError(
            "A barrier is negative or NaN. Give amounts of 0 or more, or inf for never."
        )
    return barriers
