"""Converts every form that a policy may take into its `Behaviour`."""

from dataclasses import dataclass, field, replace

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError, choice, shown
from bm_env.files.loading import ScenarioLike
from bm_env.model.states import Model
from bm_env.policy.barriers import BarrierPolicy
from bm_env.policy.observation import Layout, Observer
from bm_env.policy.types import Policy
from bm_env.scenario.scenario import Scenario
from bm_env.terms.kinds import ResolvedKind
from solvers.core.behaviour import Behaviour, of_barriers, of_cells
from solvers.core.environments import layout_in, warn_of_wrappers
from solvers.grader.black_box import ADAPTER, BlackBox, as_numbers, is_black_box
from solvers.grader.layouts import TrainingRecords, check_view, observer_for
from solvers.grader.memoryless import Memoryless
from solvers.grader.probing import Probed, probe
from solvers.optimum.methods import solve
from solvers.optimum.rule import rule

NAMED = ("optimal", "rule", "always", "never", "blind")
Gradable = Policy | Behaviour  # a grade's behaviour saves probing its policy again


@dataclass(frozen=True)
class Examined:
    behaviour: Behaviour
    probed: list[Probed] = field(default_factory=list)  # by kind, if it had to be probed
    deterministic: bool | None = None  # None for a policy that offers no such choice
    observer: Observer | None = None  # through which it was probed


def behaviour_of(
    scenario: Scenario,
    policy: Gradable,
    observation: Layout | None = None,
    deterministic: bool = True,
) -> Behaviour:
    return examine(scenario, adapted(policy, deterministic), observation).behaviour


def layout_for(policy: Gradable, source: ScenarioLike, observation: Layout | None) -> Layout | None:
    """The layout to show a policy. Barriers need no observations, so they skip the checks."""
    if not is_black_box(policy) or isinstance(policy, BarrierPolicy):
        return observation
    layout = layout_in(source, observation)
    warn_of_wrappers(source)
    return layout


def adapted(policy: Gradable, deterministic: bool) -> Gradable | BlackBox:
    """A model or function as a `BlackBox`, and any other policy as it is."""
    if is_black_box(policy) and not isinstance(policy, BarrierPolicy):
        return BlackBox(policy, deterministic)
    return policy


def examine(
    scenario: Scenario,
    policy: Gradable | BlackBox,
    observation: Layout | None,
    records: TrainingRecords | None = None,
    share: float = 1,
) -> Examined:
    """Find a policy's behaviour, by probing it if it is a black box.

    `records` is as in `observer_for`. `share` is this driver's share of the probes.
    """
    model = scenario.model
    if isinstance(policy, Behaviour):
        return Examined(policy if policy.model is model else _reintegrated(policy, model))
    if isinstance(policy, str):
        policy = _named(scenario, choice("policy", policy, NAMED))
    if isinstance(policy, BarrierPolicy):
        barriers = _carried_over(policy.scenario.model, policy.state_barriers, model)
        return Examined(of_barriers(model, barriers))
    if not isinstance(policy, BlackBox):
        return Examined(of_barriers(model, _by_class(policy, model)))
    observer = observer_for(scenario, policy, observation, records=records)
    ask = Memoryless(policy, observer)
    check_view(policy, observer)
    probed = [probe(ask, observer, kind, share) for kind in range(len(model.kinds))]
    ask.confirm()
    barriers = np.column_stack([each.barriers for each in probed])
    behaviour = of_cells(model, tuple(each.cells for each in probed), barriers)
    return Examined(
        replace(behaviour, saw_driver=bool(observer.ranges)), probed, policy.deterministic, observer
    )


def _named(scenario: Scenario, name: str) -> Policy:
    if name in ("optimal", "blind"):  # for one driver, context-free is optimal
        return solve(scenario)
    if name == "rule":
        return rule(scenario)
    deductibles = scenario.scale.deductibles
    return deductibles if name == "always" else np.full_like(deductibles, np.inf)


def extremes(behaviour: Behaviour, probed: list[Probed], best: Floats) -> list[Behaviour]:
    """The policy at its best and at its worst between the probes, judged by the `best` barriers."""
    results = []
    for at_best in (True, False):
        cells = []
        for each, barriers in zip(probed, best.T, strict=True):
            should_report = each.cells.low >= barriers[each.cells.state]
            probabilities = np.where(should_report == at_best, each.highest, each.lowest)
            cells.append(replace(each.cells, probability=probabilities))
        results.append(of_cells(behaviour.model, tuple(cells), behaviour.barriers))
    return results


def _reintegrated(behaviour: Behaviour, model: Model) -> Behaviour:
    """Integrate a behaviour's decisions again, over the accidents of another model."""
    source_model = behaviour.model
    is_compatible = (
        np.array_equal(source_model.compulsory, model.compulsory)
        or not source_model.compulsory.any()
    )
    if is_compatible and behaviour.cells is None:
        return of_barriers(model, _carried_over(source_model, behaviour.barriers, model))
    # A model or function was asked only about these losses, and saw them relative to these amounts.
    is_compatible = _same_states(source_model, model) and all(
        np.array_equal(getattr(source_model, name), getattr(model, name))
        for name in ("premium", "deductible", "compulsory", "reported")
    )
    if (
        is_compatible
        and behaviour.cells
        and all(map(_same_losses, source_model.kinds, model.kinds))
    ):
        same_driver = source_model.scenario.accidents.rate == model.scenario.accidents.rate
        if same_driver or not behaviour.saw_driver:
            carried = of_cells(model, behaviour.cells, behaviour.barriers)
            return replace(carried, saw_driver=behaviour.saw_driver)
    raise InputError(
        f"This behaviour is from a grade on another scenario ({source_model.scenario.name}), and "
        "does not say what the policy does here. Give the policy itself."
    )


def _same_losses(one: ResolvedKind, other: ResolvedKind) -> bool:
    tails = np.geomspace(1e-9, 1, 200, endpoint=False)
    return np.array_equal(one.severity.exceeded(tails), other.severity.exceeded(tails)) and (
        one.severity.expectation() == other.severity.expectation()
    )


def _same_states(source_model: Model, model: Model) -> bool:
    return source_model is model or all(
        np.array_equal(getattr(source_model, name), getattr(model, name))
        for name in ("class_index", "claims", "period", "year", "accidents")
    )


def _carried_over(source_model: Model, barriers: Floats, model: Model) -> Floats:
    """Reuse barriers from another scenario.

    It must have the same states or, if the barriers are by class, the same classes.
    """
    classes = model.scenario.scale.classes
    is_compatible = source_model.scenario.scale.classes == classes and len(source_model.kinds) in (
        1,
        len(model.kinds),
    )
    if is_compatible and (len(barriers) == len(classes) or _same_states(source_model, model)):
        return _valid(np.broadcast_to(barriers, (len(barriers), len(model.kinds))))
    raise InputError(
        "These barriers were made for other classes, kinds, periods or years. "
        "Give the scenario they were made for, or pass their .barriers to use all year."
    )


def _by_class(policy: object, model: Model) -> Floats:
    classes = len(model.scenario.scale)
    kinds = len(model.kinds)
    barriers = as_numbers(policy)
    if barriers.shape not in ((classes,), (classes, kinds)):
        raise InputError(
            f"policy is {shown(policy)}. Give {classes} barriers (one for each class), a Solution, "
            "a model with predict, or a function from observations to probabilities. "
            + ("" if barriers.ndim else ADAPTER)
        )
    return _valid(np.broadcast_to(barriers.reshape(classes, -1), (classes, kinds)))


def _valid(barriers: Floats) -> Floats:
    if not (barriers >= 0).all():
        raise InputError(
            "A barrier is negative or NaN. Give amounts of 0 or more, or inf for never."
        )
    return barriers
