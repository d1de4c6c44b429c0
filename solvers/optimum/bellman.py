"""Value and policy iteration, over any Bellman operator for a year.

A year's operator T contracts by the yearly discount d. So for any values v, Tv is within
d / (1 - d) * max|Tv - v| of the optimum: that, plus an allowance for rounding, is the error bound.
Policy iteration is Newton's method on v = Tv. Under a horizon one sweep is the whole answer.
See Puterman, Markov Decision Processes (1994), chapter 6.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints, largest
from bm_env.model.states import Model
from solvers.core.behaviour import Behaviour
from solvers.core.errors import ConvergenceError
from solvers.core.linear import Linear, can_reach
from solvers.core.totals import total
from solvers.core.yearly import law_of

EPSILON = float(np.finfo(float).eps)
TOLERANCE = 1e-12
MOST_NEWTON_STEPS = 1000


@dataclass(slots=True)
class Sweep:
    """One application of the operator."""

    values: Floats  # (..., classes)
    barriers: Floats  # (..., states, kinds)
    by_state: Floats  # (..., states): the values of all states
    moves: Floats  # (..., states, ...): where the barriers lead, in the operator's own form
    costs: Floats | None = None  # (states,): what they cost, if `evaluate` needs that


class Optimum(NamedTuple):
    sweep: Sweep  # the last
    iterations: int
    error: Floats  # a bound relative to the largest value: one, or one for each driver


class Bellman(ABC):
    """An operator, and all that `solve` and `grade` ask of it.

    The concrete methods assume a risk-neutral driver, whose values are amounts of money. An
    operator that keeps values in another form overrides them.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.discount: Floats | float = model.scenario.driver.yearly_discount
        self.rounding = 8 * EPSILON * model.periods**0.5  # of a sweep, relative and typical
        self.steps = model.periods  # in a year's sweep
        self.loss_weight = model.weight  # of a unit paid, at the start of its step

    @cached_property
    def linear(self) -> Linear:
        return Linear(self.model.within.outcomes)

    @property
    def worst_rounding(self) -> float:
        """A sweep's worst relative error. The discount is rounded once, so its error adds up."""
        return self.rounding + 4 * EPSILON * self.steps

    def start(self) -> Floats:
        return np.zeros(len(self.model.scenario.scale))

    @abstractmethod
    def improve(self, values: Floats) -> Sweep:
        """The best barriers for a year (or the whole horizon) that ends in these values."""

    @abstractmethod
    def evaluate(self, values: Floats, sweep: Sweep) -> Floats:
        """The values of keeping the sweep's barriers for ever."""

    def optimise(
        self, newton: bool = True, tolerance: float = TOLERANCE, most: int = MOST_NEWTON_STEPS
    ) -> Optimum:
        return iterate(self, newton, tolerance, most)

    def error_bound(self, optimum: Optimum) -> float:
        """The error bound, in the units that users see."""
        return float(optimum.error * largest(abs(self.money(optimum.sweep.values))))

    def warn_of_rounding(self, values: Floats) -> None:
        """Values in money keep every barrier precise, so there is nothing to warn of."""
        return

    def mean(self, values: Floats, reference: Floats) -> float:
        """The mean cost over classes, in some unit that suits values like the `reference`."""
        return float(np.mean(values))

    def excess(self, values: Floats, lower: Floats) -> float:
        """How far one mean cost lies above another, as users see it; 0 if it does not."""
        return max(float(np.mean(values)) - float(np.mean(lower)), 0.0)

    def grid_error(self, behaviour: Behaviour, best: Sweep) -> float:
        """The grid's error in the mean of `value_of`. Whole periods need no grid."""
        return 0.0

    def change(self, values: Floats, sweep: Sweep) -> float:
        """The largest change that the sweep made, relative to the values."""
        moved = abs(sweep.values - values)
        if values.ndim == 1:
            return largest(moved) / (largest(sweep.values) + 1e-300)
        return largest(moved.max(axis=-1) / (sweep.values.max(axis=-1) + 1e-300))

    def stake(self, best: Sweep, state: Ints, kind: Ints, loss: Floats) -> Floats:
        """How far apart the optimal costs of holding and of reporting these losses are."""
        model, values = self.model, best.by_state
        now = model.weight * np.maximum(loss - model.deductible[state], 0)
        later = model.discount * (values[model.reported[kind, state]] - values[model.held[state]])
        return np.abs(now - later)

    def saving(self, best: Sweep, state: int, kind: int, loss: float) -> float | None:
        """The `stake` of one decision in money, or None if it cannot be expressed in money."""
        return float(self.stake(best, np.array([state]), np.array([kind]), np.array([loss]))[0])

    def money(self, values: Floats) -> Floats:
        """Values as users see them."""
        return values

    def value_of(self, behaviour: Behaviour) -> Floats:
        """A policy's values by class."""
        model = self.model
        weight, premiums = self.loss_weight, model.scenario.scale.premiums
        paid = behaviour.held + behaviour.retained
        charged = weight * paid if weight else np.zeros_like(paid)
        cost = total(behaviour, charged, float(self.discount), premiums)
        if model.scenario.driver.horizon or not self.discount:
            return cost
        law = law_of(behaviour)
        infinite = can_reach(np.isinf(cost), model.within.outcomes, law > 0)
        values = self.linear.solve(law, np.where(infinite, 0.0, cost), self.discount)
        return np.where(infinite, np.inf, values)


def iterate(
    bellman: Bellman, newton: bool, tolerance: float, most: int, values: Floats | None = None
) -> Optimum:
    values = bellman.start() if values is None else values
    if horizon := bellman.model.scenario.driver.horizon:
        return Optimum(bellman.improve(values), horizon, np.array(horizon * bellman.worst_rounding))
    discount, rounding = bellman.discount, bellman.rounding
    enough = max(tolerance * (1 - largest(np.asarray(discount))), rounding)
    previous = change = np.inf
    for count in range(1, most + 1):
        sweep = bellman.improve(values)
        previous, change = change, bellman.change(values, sweep)
        # Newton's method gains digits at each step until rounding stops it.
        if change <= enough or (newton and previous <= change < 1e3 * bellman.rounding):
            error = (discount * change + bellman.worst_rounding) / (1 - discount)
            return Optimum(sweep, count, np.asarray(error))
        values = bellman.evaluate(values, sweep) if newton else sweep.values
    advice = "" if newton else ", or use policy iteration"
    raise ConvergenceError(
        f"The values still change by {change:.1e} (relative) after {most:,} iterations. "
        f"Raise max_iterations{advice}."
    )
