"""Which cover a driver buys at each renewal: V = min over the open options j of T_j V, by class.

A `Menu` is an ordinary scale with a copy of each class for each option. Its transition rules lead
to the copies that a given choice picks. Solving it gives T_j V for every option at once, in
whatever form the Bellman operator keeps its values. Policy iteration then improves the choice.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.scenario.scenario import Scenario
from bm_env.terms.cover import Cover
from bm_env.terms.scale import Scale, default_labels
from solvers.core.drivers import Drivers
from solvers.core.errors import ConvergenceError
from solvers.grader.policies import behaviour_of
from solvers.optimum.batches import batchable, batches
from solvers.optimum.continuous_time import ContinuousTimeBellman
from solvers.optimum.operators import bellman_operator
from solvers.optimum.policy_iteration import MAX_POLICY_ITERATIONS, fixed_point, optimum_of

_TIE = 1e-11  # relative to the value. A cover must be better than this to be bought
_INTERVALS = 32  # the parts of a year in continuous time, enough for about seven digits


class Menu:
    """The options on offer, of which 0 is the plain contract. A choice is one for each class."""

    def __init__(self, scale: Scale, covers: Sequence[Cover]) -> None:
        self._scale = scale
        self._classes = np.arange(len(scale))
        options = [scale, *(cover.applied_to(scale) for cover in covers)]
        width = max(each.moves.shape[1] for each in options)
        self._transition_rules = np.array(
            [np.pad(x.moves, [(0, 0), (0, width - x.moves.shape[1])], "edge") for x in options]
        )
        self.levels = np.array([each.levels for each in options])
        self._deductibles = np.array([each.deductibles for each in options])

    def chosen(self, choice: Ints) -> Scale:
        """The scale of a driver who makes this choice."""
        at = choice, self._classes
        return replace(
            self._scale,
            levels=self.levels[at],
            moves=self._transition_rules[at],
            deductibles=self._deductibles[at],
        )

    def expanded(self, choice: Ints, levels: Floats | None = None) -> Scale:
        """The scale with every option for one year, and this choice in all later years."""
        chosen_classes = choice * len(choice) + self._classes
        return replace(
            self._scale,
            classes=default_labels(self.levels.size),
            levels=(self.levels if levels is None else levels).ravel(),
            moves=chosen_classes[np.concatenate(self._transition_rules)],
            entry=int(chosen_classes[self._scale.entry]),
            deductibles=self._deductibles.ravel(),
        )

    def best_choices(self, drivers: Drivers) -> Ints:
        """The optimal choices for drivers of one type, as (drivers, classes).

        For speed, drivers with equal choices are solved together.
        """
        choices = np.zeros((len(drivers), len(self._classes)), dtype=int)
        unsettled = np.arange(len(drivers))
        for _ in range(MAX_POLICY_ITERATIONS):
            before = choices.copy()
            for choice, rows in alike(choices, unsettled):
                values = _values(on_scale(drivers[rows], self.expanded(choice))).reshape(
                    len(rows), *self.levels.shape
                )
                choices[rows] = cheapest(values)
            unsettled = np.flatnonzero((choices != before).any(axis=1))
            if not len(unsettled):
                return choices
        raise ConvergenceError("The choice of cover did not settle. Change the price a little.")


def cheapest(values: Floats) -> Ints:
    """(drivers, classes): the best option, from the values by (drivers, options, classes)."""
    finite = np.where(np.isfinite(values), values, 0)
    tie_margin = _TIE * np.maximum(np.abs(finite), 1e-3)
    tie_margin[:, 0] = 0
    return (values + tie_margin).argmin(axis=1)


def alike(choices: Ints, rows: Ints) -> list[tuple[Ints, Ints]]:
    """Each distinct choice among these rows, with the rows that make it."""
    distinct, index = np.unique(choices[rows], axis=0, return_inverse=True)
    return [(choice, rows[index.ravel() == at]) for at, choice in enumerate(distinct)]


def on_scale(drivers: Drivers, scale: Scale) -> Drivers:
    return replace(drivers, scenario=drivers.scenario.replace(scale=scale))


def worth_of(driver: Drivers, cover: Cover) -> Floats:
    """By class, the price that leaves a driver indifferent to one year of the cover.

    It is NaN where the cover is not sold, and -inf if even a premium of 0 would not make up for it.
    """
    scale = driver.scenario.scale
    neutral = driver.scenario_of(0).driver.neutral
    menu = Menu(scale, [replace(cover, price=0, loading=0)])
    plain = np.zeros(len(scale), dtype=int)

    def excess(prices: Floats) -> Floats:
        levels = np.array(
            [scale.levels, np.maximum(scale.levels + 100 * prices / scale.base_premium, 0)]
        )
        without, covered = _values(on_scale(driver, menu.expanded(plain, levels))).reshape(2, -1)
        return np.subtract(covered, without, out=np.zeros(len(scale)), where=covered != without)

    if neutral:
        return np.where(cover.is_sold(scale), -excess(np.zeros(len(scale))), np.nan) + 0.0
    low, high = -scale.premiums, np.full(len(scale), scale.premiums.max() or 1.0)
    never_worth = excess(low) > 0
    useless = excess(0 * low) == 0
    for _ in range(40):
        if not (is_worth := excess(high) < 0).any():
            break
        high = np.where(is_worth, 4 * high, high)
    for _ in range(45):  # each class's price affects only its own copy, so all are bisected at once
        middle = (low + high) / 2
        is_worth = excess(middle) < 0
        low, high = np.where(is_worth, middle, low), np.where(is_worth, high, middle)
    return np.select([~cover.is_sold(scale), never_worth, useless], [np.nan, -np.inf, 0], low)


def _values(drivers: Drivers) -> Floats:
    """The values as (drivers, classes), in the operator's own form.

    Each driver's values can be compared with each other.
    """
    first = drivers.scenario_of(0)
    rational = drivers.type_of(0).rational
    if rational and batchable(first):
        return np.concatenate(
            [optimum_of(each).backup.values for _, each in batches(first.model, drivers)]
        )
    if rational and first.continuous:
        bellman = ContinuousTimeBellman(first.model, _INTERVALS, drivers=drivers)
        start = np.zeros((len(drivers), len(first.scale)))
        return fixed_point(bellman, start).backup.values
    return np.array([_own_values(each, rational) for each in drivers.scenarios])


def _own_values(scenario: Scenario, rational: bool) -> Floats:
    bellman = bellman_operator(scenario.model)
    if rational:
        return optimum_of(bellman).backup.values
    return bellman.value_of(behaviour_of(scenario, "always"))
