"""The Bellman operator T for one year, on which value and policy iteration work.

Values are costs, by class. With c the expected cost of a year and P its transition matrix,

    (T v)[class] = min over barriers of c[class] + discount * (P v)[class]

T is a contraction by the yearly discount, and the optimal values are its fixed point. See Puterman,
Markov Decision Processes (1994), chapter 6. Each type of driver has a subclass of `Bellman`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints, largest, weighted
from bm_env.model.states import Model
from solvers.core.behaviour import Behaviour, for_every_state
from solvers.core.linear import Linear, can_reach, linear_for
from solvers.core.passes import sum_by_state
from solvers.core.totals import total
from solvers.core.yearly import transition_probabilities_of

EPSILON = float(np.finfo(float).eps)
TOLERANCE = 1e-12


@dataclass(slots=True)
class Backup:
    """The values T v, and the barriers that attain them: the greedy policy for v."""

    values: Floats  # (..., classes)
    barriers: Floats  # (..., states, kinds)
    by_state: Floats  # (..., states): the values of all states
    # What `evaluate` needs to know of the greedy policy, in the operator's own form:
    transitions: Floats  # (..., states, ...): probabilities of a report, or of each successor
    costs: Floats | None = None  # (states,)


class Iterate(NamedTuple):
    """One iterate of value or policy iteration."""

    backup: Backup
    iterations: int  # so far
    error: Floats  # a bound on the distance from the optimum, relative to the largest value


# Iterates an operator to its fixed point from these values, and returns the iterates that it kept.
RunToFixedPoint = Callable[["Bellman", Floats], list[Iterate]]


class Bellman(ABC):
    """The Bellman operator for one year.

    The concrete methods assume a risk-neutral driver, whose values are amounts of money. An
    operator that keeps values in another form overrides them.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.discount: Floats | float = model.scenario.driver.yearly_discount
        self.rounding = 8 * EPSILON * model.periods**0.5  # a backup's typical relative error
        self.steps = model.periods  # the number of steps in a year's backup
        self.loss_weight = model.weight  # the cost of a unit paid, at the start of its step

    @cached_property
    def linear(self) -> Linear:
        return linear_for(self.model.within)

    @property
    def worst_rounding(self) -> float:
        """A backup's worst relative error. The discount is rounded once, so its error adds up."""
        return self.rounding + 4 * EPSILON * self.steps

    def start(self) -> Floats:
        return np.zeros(len(self.model.scenario.scale))

    @abstractmethod
    def backup(self, values: Floats) -> Backup:
        """Apply T to the values at the end of a year. Under a horizon, apply it for every year."""

    @abstractmethod
    def evaluate(self, values: Floats, backup: Backup) -> Floats:
        """The values of keeping the greedy barriers for ever: the v with v = c + discount * P v."""

    def residual(self, values: Floats, backup: Backup) -> float:
        """The Bellman residual max |T v - v|, relative to the largest value."""
        change = abs(backup.values - values)
        if values.ndim > 1:
            return largest(change.max(axis=-1) / (backup.values.max(axis=-1) + 1e-300))
        size = largest(backup.values)
        if size <= 0:  # only a user's start makes costs negative
            size = largest(-backup.values)
        return largest(change) / (size + 1e-300)

    def solve_by(self, iteration: RunToFixedPoint, start: Floats | None = None) -> list[Iterate]:
        """Run the `iteration`. An operator that only approximates T adds its own error."""
        return iteration(self, self.start() if start is None else start)

    def error_bound(self, iterate: Iterate) -> float:
        """The error bound, in the units that users see."""
        return float(iterate.error * largest(abs(self.money(iterate.backup.values))))

    def relative_change(self, residual: float) -> float:
        """A bound on |T v - v| as a share of the largest value, given the `residual`."""
        return residual

    def warn_of_rounding(self, values: Floats) -> None:
        """Values in money keep every barrier precise, so there is nothing to warn of."""
        return

    def mean(self, values: Floats, reference: Floats) -> float:
        """The mean cost over classes, in a unit that keeps values like the `reference` finite."""
        return float(np.mean(values))

    def excess(self, values: Floats, lower: Floats) -> float:
        """How far one mean cost lies above another, as users see it; 0 if it does not."""
        return max(float(np.mean(values)) - float(np.mean(lower)), 0.0)

    def grid_error(self, behaviour: Behaviour, best: Backup) -> float:
        """The grid's error in the mean of `value_of`. Whole periods need no grid."""
        return 0.0

    def report_saving(self, state: Ints, loss: Floats, held: Floats, reported: Floats) -> Floats:
        """How much less a report costs than holding, given the values of the two next states."""
        model = self.model
        now = model.weight * np.maximum(loss - model.deductible[state], 0)
        return now - model.discount * (reported - held)

    def action_gap(self, best: Backup, state: Ints, kind: Ints, loss: Floats) -> Floats:
        """The action gap |Q(hold) - Q(report)| of each of these losses, under the optimum."""
        held = best.by_state[self.model.held[state]]
        reported = best.by_state[self.model.reported[kind, state]]
        return np.abs(self.report_saving(state, loss, held, reported))

    def saving(self, best: Backup, state: int, kind: int, loss: float) -> float | None:
        """The `action_gap` of one decision in money, or None if it cannot be expressed in money."""
        return float(
            self.action_gap(best, np.array([state]), np.array([kind]), np.array([loss]))[0]
        )

    def money(self, values: Floats) -> Floats:
        """Convert values from the operator's own form to the amounts that users see."""
        return values

    def money_by_state(self, values: Floats) -> Floats:
        """`money`, for the values of all states."""
        return values

    def from_money(self, values: Floats) -> Floats:
        """The inverse of `money`."""
        return values

    def value_of(self, behaviour: Behaviour) -> Floats:
        """Policy evaluation: the expected discounted cost of a behaviour, by class."""
        model = self.model
        weight = self.loss_weight
        premiums = model.scenario.scale.premiums
        paid = behaviour.held + behaviour.retained
        charged = weight * paid if weight else np.zeros_like(paid)
        cost = total(behaviour, charged, float(self.discount), premiums)
        if model.scenario.driver.horizon or not self.discount:
            return cost
        probabilities = transition_probabilities_of(behaviour)
        infinite = can_reach(np.isinf(cost), model.within.outcomes, probabilities > 0)
        values = self.linear.solve(probabilities, np.where(infinite, 0.0, cost), self.discount)
        return np.where(infinite, np.inf, values)

    def value_by_state(self, behaviour: Behaviour) -> Floats:
        """`value_of` in whole periods, for all states."""
        model = self.model
        behaviour = for_every_state(behaviour)
        per_accident = weighted(model.shares, behaviour.held + behaviour.retained).sum(axis=-1)
        losses = weighted(model.weight * behaviour.accident_probability, per_accident)
        return sum_by_state(behaviour, model.premium[: model.size] + losses, model.discount)
