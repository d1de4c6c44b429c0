"""What the drivers of one type buy, and what that changes for the insurer in the long run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from bm_env.arrays import Floats, Ints, weighted
from bm_env.model.states import Model
from bm_env.terms.cover import Cover
from solvers.core.behaviour import of_barriers
from solvers.core.drivers import Drivers
from solvers.core.errors import ConvergenceError
from solvers.core.linear import Linear
from solvers.core.totals import total
from solvers.core.yearly import transition_probabilities
from solvers.insurer.cover.menu import Menu, alike, cheapest, on_scale
from solvers.insurer.long_run import long_runs
from solvers.markov.stationary import stationary_distributions
from solvers.optimum.batches import batch_rows, batchable
from solvers.optimum.bellman import TOLERANCE
from solvers.optimum.policy_iteration import MAX_POLICY_ITERATIONS
from solvers.optimum.risk_neutral import RiskNeutralBellman

_MAX_GTH_CLASSES = 150  # above this many classes, GTH elimination is too slow for many drivers
_NEARLY_ONE = 1 - 1e-10


class Buyers(Protocol):
    def figures(self, covers: Sequence[Cover], rows: Ints) -> Floats:
        """(rows, 2): each driver's share of years with a cover, and the change in the margin."""
        ...


def buyers_among(drivers: Drivers) -> Buyers:
    is_neutral = drivers.type_of(0).rational and batchable(drivers.scenario_of(0))
    return _RiskNeutralBuyers(drivers) if is_neutral else _AnyBuyers(drivers)


class _AnyBuyers:
    """Buyers of any type. Each distinct choice is solved as an ordinary scenario."""

    def __init__(self, drivers: Drivers) -> None:
        self._drivers = drivers
        self._plain_margin = np.full(len(drivers), np.nan)

    def figures(self, covers: Sequence[Cover], rows: Ints) -> Floats:
        drivers = self._drivers[rows]
        menu = Menu(self._drivers.scenario.scale, covers)
        choices = menu.best_choices(drivers)
        found = np.zeros((len(rows), 2))
        buying = np.flatnonzero(choices.any(axis=1))
        if len(new := rows[buying][np.isnan(self._plain_margin[rows[buying]])]):
            self._plain_margin[new] = _long_run(self._drivers[new], 0 * choices[0])[:, 1]
        for choice, same in alike(choices, buying):
            found[same] = _long_run(on_scale(drivers[same], menu.chosen(choice)), choice)
        return _as_change(found, self._plain_margin[rows])


def _long_run(drivers: Drivers, choice: Ints) -> Floats:
    """(drivers, 2): the share of years with a cover, and a year's premiums less claims paid."""
    found: dict[int, Floats] = {}
    for group, distributions, accounts in long_runs(drivers, "optimal"):
        premium, *_, paid = weighted(distributions, accounts).sum(axis=2)
        figures = np.column_stack([distributions @ (choice > 0), premium - paid])
        found |= dict(zip(group.node.tolist(), figures, strict=True))
    return np.array([found[node] for node in drivers.node.tolist()])


def _as_change(figures: Floats, plain_margin: Floats) -> Floats:
    take_up, margin = figures.T
    with np.errstate(invalid="ignore"):  # both margins may be infinite
        return np.column_stack([take_up, np.where(take_up > 0, margin - plain_margin, 0)])


class _RiskNeutralBuyers:
    """Policy iteration on V = min over options j of (price_j + T_j V), for many drivers at once.

    A price only adds to such a driver's cost. So each option is compiled once for all prices, and
    each driver starts from their values at the last price.
    """

    def __init__(self, drivers: Drivers) -> None:
        self._drivers = drivers
        self._scenario = drivers.scenario_of(0)
        self._scale = self._scenario.scale
        self._models: dict[tuple[int, bool, float | None], Model] = {}
        self._plain_margin = np.full(len(drivers), np.nan)
        self._plain_values: dict[int, Floats] = {}  # by row
        # The tolerance on a year's change in the values. A gamma's quadrature has a far larger
        # error.
        self._tolerance = TOLERANCE if len(drivers) == 1 else 1e-6
        # By row and the id of an option's model.
        self._one_year_values: dict[tuple[int, int], Floats] = {}
        self._last: dict[int, Floats] = {}  # by row: the values at the last price

    def figures(self, covers: Sequence[Cover], rows: Ints) -> Floats:
        for cover in covers:
            cover.applied_to(self._scale)  # refuses a premium below 0
        models = [self._scenario.model, *map(self._model_of, covers)]
        prices = np.array([np.zeros(len(self._scale)), *map(self._prices_of, covers)])
        found = np.zeros((len(rows), 2))
        for batch in batch_rows(models[-1], len(rows), len(models) * models[-1].size):
            found[batch] = self._of_batch(models, prices, rows[batch])
        return found

    def _model_of(self, cover: Cover) -> Model:
        key = cover.free_claims, cover.freezes, cover.deductible
        if key not in self._models:
            everywhere = replace(cover, price=0, loading=0, classes=None)
            scale = everywhere.applied_to(self._scale)
            self._models[key] = self._scenario.replace(scale=scale).model
        return self._models[key]

    def _prices_of(self, cover: Cover) -> Floats:
        prices = cover.price + cover.loading * self._scale.premiums
        return np.where(cover.is_sold(self._scale), prices, np.inf)

    def _of_batch(self, models: list[Model], prices: Floats, rows: Ints) -> Floats:
        if len(new := np.setdiff1d(rows, list(self._plain_values)).astype(int)):
            values, figures = self._solved(models[:1], prices[:1], new, self._plain_start(new))
            self._plain_values |= dict(zip(new.tolist(), values, strict=True))
            self._plain_margin[new] = figures[:, 1]
        plain_values = np.array([self._plain_values[row] for row in rows.tolist()])
        # A driver who would not buy for one year, with no cover later, never buys.
        costs = [plain_values, *(self._one_year(x, rows, plain_values) for x in models[1:])]
        buying = cheapest(np.stack(costs, axis=1) + prices).any(axis=1)
        found = np.zeros((len(rows), 2))
        if buying.any():
            buyers = rows[buying].tolist()
            start = np.array([self._last.get(row, self._plain_values[row]) for row in buyers])
            values, found[buying] = self._solved(models, prices, rows[buying], start)
            self._last |= dict(zip(buyers, values, strict=True))
        return _as_change(found, self._plain_margin[rows])

    def _one_year(self, model: Model, rows: Ints, plain_values: Floats) -> Floats:
        """The values of a year under this option at no price, with the plain contract after it."""
        keys = [(row, id(model)) for row in rows.tolist()]
        if new := [at for at, key in enumerate(keys) if key not in self._one_year_values]:
            values = self._operator(model, rows[new]).backup(plain_values[new]).values.copy()
            self._one_year_values |= {keys[at]: each for at, each in zip(new, values, strict=True)}
        return np.array([self._one_year_values[key] for key in keys])

    def _plain_start(self, rows: Ints) -> Floats:
        """Starting values: those of the nearest driver who is already solved, if there is one."""
        if not self._plain_values:
            return self._operator(self._scenario.model, rows).start()
        solved = np.array(list(self._plain_values))
        nearest = solved[np.abs(rows[:, None] - solved).argmin(axis=1)]
        return np.array([self._plain_values[row] for row in nearest.tolist()])

    def _operator(self, model: Model, rows: Ints) -> RiskNeutralBellman:
        accident_probability = -np.expm1(-self._drivers.frequency[rows, None] / model.periods)
        return RiskNeutralBellman(model, accident_probability, self._drivers.discount[rows, None])

    def _solved(
        self, models: list[Model], prices: Floats, rows: Ints, values: Floats
    ) -> tuple[Floats, Floats]:
        """The optimal values, and (rows, 2): the take-up and the margin."""
        operators = [self._operator(model, rows) for model in models]
        linear = Linear(np.hstack([model.within.outcomes for model in models]))
        before = None
        for _ in range(MAX_POLICY_ITERATIONS):
            backups = [operator.backup(values) for operator in operators]
            costs = np.stack([backup.values for backup in backups], axis=1) + prices
            choice = cheapest(costs)
            change = np.take_along_axis(costs, choice[:, None], axis=1)[:, 0] - values
            by_option = [
                transition_probabilities(
                    operator.model, operator.accident_probability, backup.transitions
                ).clip(min=0)
                for operator, backup in zip(operators, backups, strict=True)
            ]
            chosen = [each * (choice == at)[..., None] for at, each in enumerate(by_option)]
            transitions = np.concatenate(chosen, axis=-1)
            is_stable = before is not None and np.array_equal(choice, before)
            if np.abs(change).max() <= (self._tolerance if is_stable else TOLERANCE) * values.max():
                break
            values = values + linear.solve(transitions, change, operators[0].discount)
            before = choice
        else:
            raise ConvergenceError("The choice of cover did not settle. Change the price a little.")

        margins = self._scale.premiums + prices[choice, np.arange(len(self._scale))]
        for at in np.unique(choice).tolist():
            behaviour = of_barriers(models[at], backups[at].barriers)
            behaviour = behaviour.at_frequency(self._drivers.frequency[rows])
            paid = total(behaviour, np.maximum(behaviour.claimed - behaviour.retained, 0), 1.0)
            margins -= np.where(choice == at, paid, 0)
        shares = self._stationary(linear, transitions)
        figures = [(shares * (choice > 0)).sum(axis=1), weighted(shares, margins).sum(axis=1)]
        return values, np.column_stack(figures)

    def _stationary(self, linear: Linear, transitions: Floats) -> Floats:
        count, classes = transitions.shape[:2]
        if classes <= _MAX_GTH_CLASSES or len(self._drivers) == 1:
            return stationary_distributions(linear.targets, transitions, self._scale.entry)
        # Inverse iteration: the occupancy at a discount of nearly 1, from the entry class.
        solve = linear.factorised(_NEARLY_ONE * transitions)
        shares = np.zeros((count, classes))
        shares[:, self._scale.entry] = 1
        for _ in range(2):
            shares = np.maximum(solve(shares, True), 0)
            shares /= shares.sum(axis=1, keepdims=True)
        return shares
