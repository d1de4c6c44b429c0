"""One driver's question: in this class, with this loss, in this month, do I report?"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.display import Displayed, ShownCell, Table, from_rows
from bm_env.errors import InputError, choice, number, shown, whole
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.model.states import GRID, Model
from bm_env.scenario.scenario import Scenario
from bm_env.terms.parts import TIMINGS
from bm_env.terms.scale import Labels
from solvers.optimum.bellman import Backup, Bellman
from solvers.optimum.operators import bellman_operator
from solvers.optimum.policy_iteration import optimum_of

Value = TypeVar("Value")

MOST_YEARS = 100  # the longest list of premiums, if the two paths never meet


@dataclass(frozen=True, repr=False)
class AdviceCase(Displayed):
    """The answer for one class and kind of claim.

    Attributes:
        report: Whether to report. A loss equal to the `barrier` (the optimal retention) is held.
        saving: How much more the other choice would cost, in money at the start of this period. For
            a driver with a utility, a report counts as a held loss of the barrier's size. If a
            claim leads to a better state, there is no such size and `saving` is None.
        class_label, premium: The label and the premium of the class.
        compulsory: Whether this kind of accident must always be reported.
        premiums_if_reported, premiums_if_held: The premiums from next year on if there is no
            further accident, up to the first year from which they agree.
        deductible, extra_premiums: What a claim would cost if there were no further accident: the
            deductible, and the differences between those premiums, discounted to when the loss is
            paid. For a risk-neutral driver, later accidents explain the rest of the barrier.
    """

    class_label: str
    kind: str
    premium: float
    report: bool
    barrier: float
    saving: float | None
    compulsory: bool
    premiums_if_reported: tuple[float, ...] = ()
    premiums_if_held: tuple[float, ...] = ()
    deductible: float = 0.0
    extra_premiums: float = 0.0

    def _tabulated(self) -> Table:
        return Advice(self.report, self.barrier, self.saving, (self,))._tabulated()

    def _headline(self) -> dict[str, ShownCell]:
        return {"class_label": self.class_label, "report": self.report, "barrier": self.barrier}


@dataclass(frozen=True, repr=False)
class Advice(Displayed):
    """The advice for all `cases` that fit the question.

    `report`, `barrier`, `saving`, `premiums_if_reported` and `premiums_if_held` hold the value that
    the cases share, or None if they differ.
    """

    report: bool | None
    barrier: float | None
    saving: float | None
    cases: tuple[AdviceCase, ...]
    premiums_if_reported: tuple[float, ...] | None = None
    premiums_if_held: tuple[float, ...] | None = None

    def _tabulated(self) -> Table:
        rows: list[dict[str, ShownCell]] = [
            {
                "class": case.class_label,
                "premium": case.premium,
                "kind": case.kind,
                "report": case.report,
                "barrier": case.barrier,
                "saving": case.saving,
            }
            for case in self.cases
        ]
        return from_rows("cases", "The cases that fit", rows)

    def _headline(self) -> dict[str, ShownCell]:
        return {"report": self.report, "barrier": self.barrier, "saving": self.saving}


def advise(
    scenario: ScenarioLike,
    class_label: str | float,
    loss: float,
    *,
    month: int = 1,
    claims: int | Mapping[str, int] = 0,
    kind: str | None = None,
    premium: float | None = None,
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
        premium: This year's premium in that class. It replaces the scenario's base premium.
    """
    scenario = load_one_driver(scenario)
    classes = Labels(scenario.scale.classes).at_level(class_label)
    loss = number("loss", loss, 0, limits.MONEY, above=True)
    month = whole("month", month, 1, 12)
    kinds = _matching_kinds(scenario, kind, loss)
    cases = []
    solved: dict[float, tuple[Bellman, Backup]] = {}
    for index, kind_index in itertools.product(classes, kinds):
        state = _state(scenario, index, kind_index, month, claims)
        base = (
            scenario.scale.base_premium
            if premium is None
            else _base_premium(scenario, index, premium)
        )
        if base not in solved:
            bellman = bellman_operator(
                (scenario if premium is None else scenario.replace(base_premium=base)).model
            )
            solved[base] = bellman, optimum_of(bellman).backup
        cases.append(_case(*solved[base], loss, index, kind_index, state))
    return Advice(
        _common([case.report for case in cases]),
        _common([case.barrier for case in cases]),
        _common([case.saving for case in cases]),
        tuple(cases),
        _common([case.premiums_if_reported for case in cases]),
        _common([case.premiums_if_held for case in cases]),
    )


def _base_premium(scenario: Scenario, index: int, premium: float) -> float:
    if not (level := float(scenario.scale.levels[index])):
        raise InputError(
            "This class has a level of 0, so its premium says nothing about the others. Give the "
            "base premium."
        )
    return 100 * number("premium", premium, 0, limits.MONEY, above=True) / level


def period_of(scenario: Scenario, month: int) -> int:
    """The period in which the month starts."""
    if scenario.continuous:
        return round((month - 1) * GRID / 12)
    return (month - 1) * scenario.model.periods // 12


def _common(values: list[Value]) -> Value | None:
    return values[0] if all(value == values[0] for value in values) else None


def _matching_kinds(scenario: Scenario, name: str | None, loss: float) -> list[int]:
    if not scenario.kinds:
        if name is not None:
            raise InputError(
                f"kind is {shown(name)}, but this scenario has no kinds. Leave it out."
            )
        return [0]
    names = [kind.name for kind in scenario.kinds]
    asked = names if name is None else [choice("kind", name, names)]
    matching = [
        index
        for index, kind in enumerate(scenario.kinds)
        if kind.name in asked and kind.above < loss <= (kind.up_to or np.inf)
    ]
    if not matching:
        raise InputError(
            f"A loss of {loss:g} lies outside the band of {', '.join(asked)}. Give another kind."
        )
    return matching


def _claim_counts(scenario: Scenario, kind: int, claims: int | Mapping[str, int]) -> list[int]:
    """The claims so far, as the scale counts them."""
    counted = scenario.scale.kinds
    if not isinstance(claims, Mapping):
        count = whole("claims", claims, 0, 10**6)
        axis = scenario.model.kinds[kind].axis
        return [count if at == axis else 0 for at in range(max(len(counted), 1))]
    if not counted:
        raise InputError("This scale counts all claims together. Give claims as one number.")
    given = {choice("a kind in claims", key, counted): value for key, value in claims.items()}
    return [whole(f"claims of kind {name}", given.get(name, 0), 0, 10**6) for name in counted]


def _state(
    scenario: Scenario, index: int, kind: int, month: int, claims: int | Mapping[str, int]
) -> int:
    model = scenario.model
    counts = _claim_counts(scenario, kind, claims)
    if any(counts) and model.periods == 1:
        raise InputError(
            "With periods = 1 a year has one accident at most, so no claim can come before this "
            "loss. Set --periods 12 or --periods continuous."
        )
    period = period_of(scenario, month)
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
    bellman: Bellman, best: Backup, loss: float, index: int, kind: int, state: int
) -> AdviceCase:
    model = bellman.model
    scale = bellman.model.scenario.scale
    barrier = float(best.barriers[state, kind])
    compulsory = model.kinds[kind].compulsory
    saving = 0.0 if compulsory else bellman.saving(best, state, kind, loss)
    name = model.kinds[kind].name
    premium = float(scale.premiums[index])
    reported, held = _premium_paths(model, state, kind)
    payment_time = model.period[state] / GRID
    if not model.scenario.continuous:
        payment_time = (
            model.period[state] + TIMINGS[model.scenario.driver.loss_timing]
        ) / model.periods
    discounts = model.scenario.driver.yearly_discount ** (
        np.arange(1, len(held) + 1) - payment_time
    )
    return AdviceCase(
        scale.classes[index],
        name,
        premium,
        loss > barrier,
        barrier,
        saving,
        compulsory,
        premiums_if_reported=tuple(reported.tolist()),
        premiums_if_held=tuple(held.tolist()),
        deductible=float(model.deductible[state]),
        extra_premiums=float(discounts @ (reported - held)),
    )


def _premium_paths(model: Model, state: int, kind: int) -> Floats:
    """The future premiums, as (2, years): if the loss is reported, and if it is held."""
    year = model.within
    position = model.position[state]
    classes = [year.renewal[[year.reported[position, kind], position]]]
    while len(classes) < MOST_YEARS:
        classes.append(year.outcomes[classes[-1], 0])
    premiums = model.scenario.scale.premiums[np.transpose(classes)]
    last = np.flatnonzero(premiums[0] != premiums[1]).max(initial=-1) + 1
    return premiums[:, : min(last + 1, (model.scenario.driver.horizon or MOST_YEARS + 1) - 1)]
