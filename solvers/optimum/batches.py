"""Solves many drivers on one scale at once, in vectorised batches."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bm_env import limits
from bm_env.arrays import Floats, Ints, unmasked
from bm_env.display import Column, Displayed, ShownCell, Table
from bm_env.errors import InputError, whole
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.model.states import Model
from bm_env.scenario.scenario import Scenario
from solvers.core.drivers import Drivers
from solvers.optimum.methods import solve
from solvers.optimum.policy_iteration import optimum_of
from solvers.optimum.risk_neutral import RiskNeutralBellman

_MAX_BATCH_ENTRIES = 1_000_000  # entries in a batch's largest array, few enough to stay in cache


@dataclass(frozen=True, eq=False, repr=False)
class Solutions(Displayed):
    """`barriers`, `values` and `error_bound` as in `Solution`, with a row for each driver.

    `classes` holds the labels of the columns.
    """

    barriers: Floats
    values: Floats
    error_bound: Floats
    classes: tuple[str, ...] = ()

    def _tabulated(self) -> Table:
        drivers, classes = self.barriers.shape
        columns: dict[str, Column] = {"driver": np.repeat(np.arange(drivers), classes)}
        columns["class"] = list(self.classes or map(str, range(classes))) * drivers
        columns |= {"barrier": self.barriers.ravel(), "value": self.values.ravel()}
        return Table("solutions", "", columns)

    def _headline(self) -> dict[str, ShownCell]:
        return {"drivers": len(self.barriers), "classes": self.barriers.shape[1]}


def batchable(scenario: Scenario) -> bool:
    driver = scenario.driver
    return driver.neutral and not scenario.continuous and driver.prior_strength is None


def batch_rows(model: Model, count: int, states: int) -> list[slice]:
    """Split `count` drivers into batches. Each driver has a barrier in `states` states."""
    classes = len(model.scenario.scale)
    entries_per_driver = max(
        states * len(model.kinds), model.within.outcomes.size, min(classes, 64) ** 2
    )
    size = max(_MAX_BATCH_ENTRIES // entries_per_driver, 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def batches(model: Model, drivers: Drivers) -> Iterator[tuple[slice, RiskNeutralBellman]]:
    """Yield the rows and the Bellman operator of each batch of drivers.

    The drivers differ from the model's own only in frequency, discount and loss factor.
    """
    accident_probability = -np.expm1(-drivers.frequency / model.periods)
    scaled = (drivers.loss_factor != 1).any()
    for rows in batch_rows(model, len(drivers), model.size):
        factor = drivers.loss_factor[rows, None] if scaled else None
        yield (
            rows,
            RiskNeutralBellman(
                model, accident_probability[rows, None], drivers.discount[rows, None], factor
            ),
        )


class Optima:
    """The optimal values of the driver in each parallel environment, under a context.

    A driver is solved at their first accident. The values are kept until that environment draws
    another driver.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._model = scenario.model
        self._drivers: Floats = np.zeros((0, 2))
        self._values: Floats = np.zeros((0, 0))

    def by_state(self, drivers: Floats, env_indices: Ints) -> Floats:
        """(all environments, states): the values, of which the rows `env_indices` are up to date.

        `drivers` is (all environments, 2): their frequencies and loss factors.
        """
        model = self._model
        if len(drivers) != len(self._drivers):
            key = "parallel environments times states"
            whole(key, len(drivers) * len(model.position), 1, limits.OBSERVED)
            self._drivers = np.full(drivers.shape, np.nan)
            self._values = np.empty((len(drivers), len(model.position)))
        new = env_indices[(self._drivers[env_indices] != drivers[env_indices]).any(axis=1)]
        self._drivers[new] = drivers[new]
        frequency, factor = drivers[new].T
        unsolved = Drivers.like(self._scenario, len(new), frequency=frequency, loss_factor=factor)
        for rows, bellman in batches(model, unsolved):
            self._values[new[rows]] = optimum_of(bellman).backup.by_state
        return self._values


def solve_drivers(
    scenario: ScenarioLike,
    *,
    frequency: ArrayLike | None = None,
    interest: ArrayLike | None = None,
    risk_aversion: ArrayLike | None = None,
) -> Solutions:
    """Solve the `scenario` for many drivers.

    `frequency`, `interest` and `risk_aversion` are numbers or equally long lists. Risk-neutral
    drivers in whole periods are solved together; others are solved one by one.
    """
    scenario = load_one_driver(scenario).without_portfolio()
    given = {"frequency": frequency, "interest": interest, "risk_aversion": risk_aversion}
    given = {key: value for key, value in given.items() if value is not None}
    try:
        arrays = [np.atleast_1d(np.asarray(unmasked(each))) for each in given.values()]
        lists = np.array(np.broadcast_arrays(*arrays), dtype=float)
    except (TypeError, ValueError):
        lists = np.zeros(0)
    if lists.ndim != 2 or not lists.size:
        raise InputError(
            "Give frequency, interest or risk_aversion as equally long lists of numbers."
        )
    columns = dict(zip(given, lists, strict=True))
    count = lists.shape[1]
    classes = len(scenario.scale)
    whole("drivers times classes", count * classes, 1, limits.SAMPLES)
    # Each valid range is an interval, so checking the extreme values checks every driver.
    scenario.replace(**{key: column.min() for key, column in columns.items()})
    highest = scenario.replace(**{key: column.max() for key, column in columns.items()})

    barriers, values = np.empty((2, count, classes))
    result = Solutions(barriers, values, np.empty(count), scenario.scale.classes)
    if not batchable(highest):
        for row in range(count):
            one = solve(scenario.replace(**{key: each[row] for key, each in columns.items()}))
            result.barriers[row] = one.barriers
            result.values[row] = one.values
            result.error_bound[row] = one.error_bound
        return result
    differing = {"frequency": columns["frequency"]} if "frequency" in columns else {}
    if "interest" in columns:
        differing["discount"] = 1 / (1 + columns["interest"])
    for rows, bellman in batches(highest.model, Drivers.like(scenario, count, **differing)):
        backup, _, error = optimum_of(bellman)
        result.barriers[rows] = backup.barriers[:, :classes, 0]
        result.values[rows] = backup.values
        result.error_bound[rows] = np.ravel(error) * backup.values.max(axis=1)
    return result
