"""One driver's question: in this class, with this loss, in this month, do I report?"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bm_env import limits
from bm_env.errors import InputError, choice, number, shown, whole
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.model.states import GRID
from bm_env.scenario.scenario import Scenario
from bm_env.terms.scale import Labels
from solvers.optimum.bellman import Bellman, Sweep
from solvers.optimum.solution import operator

Value = TypeVar("Value")


@dataclass(frozen=True)
class AdviceCase:
    """The answer for one class and kind of claim.

    Attributes:
        report: Whether to report. A loss equal to the `barrier` (the optimal retention) is held.
        saving: How much more the other choice would cost, in money at the start of this period. For
            a driver with a utility, a report counts as a held loss of the barrier's size. If a
            claim leads to a better state, there is no such size and `saving` is None.
        class_label, premium: The label and the premium of the class.
        compulsory: Whether this kind of accident must always be reported.
    """

    class_label: str
    kind: str
    premium: float
    report: bool
    barrier: float
    saving: float | None
    compulsory: bool


@dataclass(frozen=True)
class Advice:
    """The advice for all `cases` that fit the question.

    `report`, `barrier` and `saving` hold the value that the cases share, or None if they differ.
    """

    report: bool | None
    barrier: float | None
    saving: float | None
    cases: tuple[AdviceCase, ...]


def advise(
    scenario: ScenarioLike,
    class_label: str | float,
    loss: float,
    *,
    month: int = 1,
    claims: int | Mapping[str, int] = 0,
    kind: str | None = None,
) -> Advice:
    """Whether to report a loss in the contract's first year, and what that saves.

    Args:
        class_label: A class, or a level that the scale's memory splits into several classes, such
            as Belgium's 18.
        month: The month of the contract year, from 1 to 12. The loss falls on its first day.
        claims: The number of claims reported so far this year. If the scale counts kinds
            separately, give a mapping by kind; a plain number then counts claims of this loss's
            kind.
        kind: The kind of this loss. By default, the advice has a case for each possible kind.
    """
    scenario = load_one_driver(scenario)
    classes = Labels(scenario.scale.classes).at_level(class_label)
    loss = number("loss", loss, 0, limits.MONEY, above=True)
    whole("month", month, 1, 12)
    situations = [
        (index, each, _state(scenario, index, each, month, claims))
        for index in classes
        for each in _kinds(scenario, kind, loss)
    ]
    bellman = operator(scenario.model)
    best = bellman.optimise().sweep
    cases = tuple(_case(bellman, best, loss, *situation) for situation in situations)
    return Advice(
        _common([case.report for case in cases]),
        _common([case.barrier for case in cases]),
        _common([case.saving for case in cases]),
        cases,
    )


def _common(values: list[Value]) -> Value | None:
    return values[0] if all(value == values[0] for value in values) else None


def _kinds(scenario: Scenario, name: str | None, loss: float) -> list[int]:
    if not scenario.kinds:
        if name is not None:
            raise InputError(
                f"kind is {shown(name)}, but this scenario has no kinds. Leave it out."
            )
        return [0]
    names = [kind.name for kind in scenario.kinds]
    asked = names if name is None else [choice("kind", name, names)]
    fitting = [
        index
        for index, kind in enumerate(scenario.kinds)
        if kind.name in asked and kind.above < loss <= (kind.up_to or np.inf)
    ]
    if not fitting:
        raise InputError(
            f"A loss of {loss:g} lies outside the band of {', '.join(asked)}. Give another kind."
        )
    return fitting


def _counts(scenario: Scenario, kind: int, claims: int | Mapping[str, int]) -> list[int]:
    """The claims so far, as the scale counts them."""
    counted = scenario.scale.kinds
    if not isinstance(claims, Mapping):
        count, axis = whole("claims", claims, 0, 10**6), scenario.model.kinds[kind].axis
        return [count if at == axis else 0 for at in range(max(len(counted), 1))]
    if not counted:
        raise InputError("This scale counts all claims together. Give claims as one number.")
    given = {choice("a kind in claims", key, counted): value for key, value in claims.items()}
    return [whole(f"claims of kind {name}", given.get(name, 0), 0, 10**6) for name in counted]


def _state(
    scenario: Scenario, index: int, kind: int, month: int, claims: int | Mapping[str, int]
) -> int:
    model, counts = scenario.model, _counts(scenario, kind, claims)
    if any(counts) and model.periods == 1:
        raise InputError(
            "With periods = 1 a year has one accident at most, so no claim can come before this "
            "loss. Set --periods 12 or --periods continuous."
        )
    period = (month - 1) * model.periods // 12
    if scenario.continuous:
        period = round((month - 1) * GRID / 12)
    capped = np.minimum(counts, np.array(scenario.scale.moves.shape[1:]) - 1)
    start = np.zeros(1, dtype=int)
    state = int(model.find(start + index, capped[None], start + period, start, start)[0])
    if state < 0:
        raise InputError(
            f"{sum(counts)} earlier claim(s) cannot have come before month {month} with periods = "
            f"{scenario.accidents.periods}, as a period has one accident at most. Give the "
            "--month, or set --periods continuous."
        )
    return state


def _case(
    bellman: Bellman, best: Sweep, loss: float, index: int, kind: int, state: int
) -> AdviceCase:
    model, scale = bellman.model, bellman.model.scenario.scale
    barrier, compulsory = float(best.barriers[state, kind]), model.kinds[kind].compulsory
    saving = 0.0 if compulsory else bellman.saving(best, state, kind, loss)
    name, premium = model.kinds[kind].name, float(scale.premiums[index])
    return AdviceCase(
        scale.classes[index], name, premium, loss > barrier, barrier, saving, compulsory
    )
