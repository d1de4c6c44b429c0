"""Scenarios side by side, with any key varied. Every figure is exact."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.display import Displayed, ShownCell, Table
from bm_env.errors import InputError, located, number, shown, suggest, warn, whole
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.native import native_list
from bm_env.scenario.scenario import Scenario
from bm_env.terms.scale import by_class
from bm_env.terms.terms import REPLACEABLE
from solvers.grader.grading import grade
from solvers.insurer.portfolios import portfolio
from solvers.markov.chains import Books, chain, premium_cv_of, rsal_of
from solvers.optimum.methods import solve


@dataclass(frozen=True, eq=False, repr=False)
class StudyRow(Displayed):
    """One scenario at one setting of the keys, under optimal reporting.

    Attributes:
        scenario, parameters, definition: Its name, the values that were varied, and the `Scenario`.
        classes, barriers, gain, efficiency: For a portfolio, these describe the scenario's own
            `driver` only.
        stationary, mean_premium, rsal, premium_cv, books: As in `Chain`, but over all types of a
            portfolio. `books` holds the insurer's premiums and claims. The indicators are None
            under a horizon.
        mean_premium_without_hunger: The mean premium if every loss were reported.
    """

    scenario: str  # its name
    parameters: dict[str, Any]
    definition: Scenario  # with the parameters set
    classes: tuple[str, ...]
    barriers: Floats
    stationary: Floats | None
    mean_premium: float | None
    mean_premium_without_hunger: float | None
    rsal: float | None
    premium_cv: float | None
    efficiency: float | None
    gain: float
    books: Books

    @property
    def setting(self) -> str:
        return _setting(self.parameters)

    @property
    def label(self) -> str:
        return named(self.scenario, self.parameters)

    def _tabulated(self) -> Table:
        scale = self.definition.scale
        shares = [None] * len(scale) if self.stationary is None else self.stationary
        columns = by_class(scale) | {"barrier": self.barriers, "stationary": shares}
        return Table("study", "", columns, self.stationary, entry=scale.entry)

    def _headline(self) -> dict[str, ShownCell]:
        figures: dict[str, ShownCell] = {"scenario": self.scenario, **self.parameters}
        return figures | {"mean_premium": self.mean_premium, "gain": self.gain}


def _setting(parameters: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in parameters.items())


def named(name: str, parameters: Mapping[str, Any]) -> str:
    """A label such as "spain (frequency=0.1)"."""
    return f"{name} ({_setting(parameters)})" if parameters else name


def study(
    scenarios: ScenarioLike | Sequence[ScenarioLike],
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    progress: Callable[[float], object] | None = None,
) -> list[StudyRow]:
    """A row for each of the `scenarios` and each combination of the values in `vary`.

    The keys of `vary` can be those of `Scenario.replace`; `mean_loss`, which scales all losses; or
    the parameters of a named severity distribution, such as `severity.sigma`. `progress` is called
    with each newly completed share of the work.
    """
    loaded = [load_scenario(each) for each in native_list(scenarios)]
    axes = {str(key): _values(key, values) for key, values in (vary or {}).items()}
    whole("the number of rows", len(loaded) * math.prod(map(len, axes.values())), 1, limits.RUNS)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    names = [each.name for each in loaded]
    names = [
        f"{name} #{at + 1}" if names.count(name) > 1 else name for at, name in enumerate(names)
    ]

    cases = []  # all are checked before any is solved
    for (name, scenario), point in itertools.product(zip(names, loaded, strict=True), points):
        with located(named(name, point)):
            varied = _varied(scenario, point)
            varied.need_one_driver()
            cases.append((name, dict(point), varied))
    rows = []
    for name, point, scenario in cases:
        with located(named(name, point)), scenario.compiled() as working:
            rows.append(_row(name, point, scenario, working))
        if progress:
            progress(1 / len(cases))
    for name, key in itertools.product(names, axes):
        _warn_if_no_effect(key, [row for row in rows if row.scenario == name])
    return rows


def _warn_if_no_effect(key: str, rows: Sequence[StudyRow]) -> None:
    """Warn if varying a key changes nothing, since equal rows would look like a finding."""
    firsts: dict[str, StudyRow] = {}  # by the setting of the other keys
    compared = False
    for row in rows:
        first = firsts.setdefault(repr(row.parameters | {key: None}), row)
        if repr(first.parameters[key]) != repr(row.parameters[key]):
            if not np.allclose(_figures(first), _figures(row), 1e-10, 0, equal_nan=True):
                return
            compared = True
    if compared:
        warn(f"{rows[0].scenario}: varying {key} changes no figure of this study. Leave it out.")


def _figures(row: StudyRow) -> Floats:
    barriers = row.barriers @ np.sqrt(np.arange(1, len(row.barriers) + 1))  # as one number
    premiums = row.mean_premium, row.mean_premium_without_hunger
    return np.array([barriers, *premiums, row.gain, *dataclasses.astuple(row.books)], dtype=float)


def _values(key: str, values: Iterable[Any]) -> list[Any]:
    known = [*REPLACEABLE, "mean_loss"]
    if key not in known and not key.startswith("severity."):
        raise InputError(f"A study cannot vary {shown(key)}. {suggest(key, known)}")
    listed = (
        native_list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    )
    if not listed:
        raise InputError(f"{key} is to be {shown(values)}. Give a list of values.")
    return listed


def _varied(scenario: Scenario, point: Mapping[str, Any]) -> Scenario:
    """The scenario at one point. The severity's parameters are set first, and then its scale."""
    if "mean_loss" in point and point.get("loss_factor") is not None:
        raise InputError("mean_loss and loss_factor both set the size of losses. Vary one.")
    changes = {key: value for key, value in point.items() if key in REPLACEABLE}
    factor = changes.pop("loss_factor", None)
    scenario = scenario.replace(**changes)
    severity_changes = {
        key.removeprefix("severity."): x for key, x in point.items() if key.startswith("severity.")
    }
    if severity_changes:
        fields = scenario.losses.parameters if scenario.losses else {}
        if not fields:
            raise InputError("These losses have no parameters. Vary mean_loss instead.")
        for key in severity_changes:
            if key not in fields:
                others = ", ".join(f"severity.{field}" for field in fields)
                raise InputError(f"These losses have no {key}. Vary one of: mean_loss, {others}.")
        scenario = scenario.replace(losses=dataclasses.replace(scenario.losses, **severity_changes))
    if factor is not None:
        scenario = scenario.replace(loss_factor=factor)
    if "mean_loss" in point:
        scenario = _with_mean_loss(scenario, number("mean_loss", point["mean_loss"], above=True))
    return scenario


def _with_mean_loss(scenario: Scenario, mean: float) -> Scenario:
    if scenario.mean_loss == math.inf:
        raise InputError("The mean loss is infinite, so it cannot be set. Vary severity.scale.")
    return scenario.with_losses_scaled(mean / scenario.mean_loss)


def _row(name: str, point: dict[str, Any], definition: Scenario, scenario: Scenario) -> StudyRow:
    solution = solve(scenario)
    premiums = scenario.scale.premiums
    own = chain(scenario, solution)
    stationary: Floats | None
    if scenario.mixed:
        responding = portfolio(scenario)
        always_reporting = portfolio(scenario, "always").mean_premium
        stationary = responding.stationary
        books = responding.books
        without: float | None = always_reporting
    else:
        stationary = own.stationary
        books = own.books
        without = chain(scenario, "always").mean_premium
    return StudyRow(
        scenario=name,
        parameters=point,
        definition=definition,
        classes=scenario.scale.classes,
        barriers=solution.barriers.copy(),
        stationary=stationary,
        mean_premium=None if stationary is None else float(stationary @ premiums),
        mean_premium_without_hunger=without,
        rsal=rsal_of(stationary, premiums),
        premium_cv=premium_cv_of(stationary, premiums),
        efficiency=own.efficiency,
        gain=grade(scenario, solution).gain,
        books=books,
    )
