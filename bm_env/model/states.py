"""A scenario compiled to arrays by state, which the environments and solvers all read.

Periods, horizons and beliefs only add states. States are numbered in layers, one for each
step in time, and the first layer is the classes. A step leads to the next layer; the last leads
back to the first or, under a horizon, to end states that cost nothing.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bm_env import limits
from bm_env.arrays import Flags, Floats, Ints, frozen
from bm_env.errors import InputError
from bm_env.model.year import Year, build_year
from bm_env.terms.kinds import ResolvedKind, resolve_kinds
from bm_env.terms.parts import TIMINGS
from bm_env.terms.ruin import ruin_from
from bm_env.terms.terms import Terms

# In continuous time a "period" is a point of the grid on which barriers are kept. The grid has
# both ends of the year, and its states describe barriers only: they have no successors.
GRID = 256


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Arrays by state. Those from `size` on are the end states of a finite contract."""

    scenario: Terms
    kinds: tuple[ResolvedKind, ...]
    within: Year
    periods: int
    starts: Ints  # where each layer starts, and then `size`
    position: Ints  # in `within`
    period: Ints
    year: Ints
    accidents: Ints  # so far, for a driver who is learning their risk

    @cached_property
    def size(self) -> int:
        """The number of states in which the driver decides."""
        return int(self.starts[-1])

    @cached_property
    def layers(self) -> list[slice]:
        return list(map(slice, self.starts[:-1].tolist(), self.starts[1:].tolist()))

    @cached_property
    def discount(self) -> float:
        """The discount factor per step."""
        return float(self.scenario.driver.yearly_discount ** (1 / self.periods))

    def annuity(self, discount: float | None = None) -> Floats:
        """By state, the value of 1 in every step that is left, at this or the model's discount."""
        discount = self.discount if discount is None else discount
        if not self.scenario.driver.horizon:
            return np.full(self.size, 1 / (1 - discount))
        by_steps = np.append(0, np.cumsum(discount ** np.arange(len(self.layers))))
        return by_steps[len(self.layers) - (self.year * self.periods + self.period)]

    @cached_property
    def weight(self) -> float:
        """What a unit paid for a loss is worth at the start of its step."""
        return float(self.discount ** TIMINGS[self.scenario.driver.loss_timing])

    @cached_property
    def shares(self) -> Floats:
        return frozen(np.array([kind.share for kind in self.kinds]))

    @cached_property
    def first_claim(self) -> Floats:
        """(kinds, tallies): each kind's share, at the tally that its first report leads to."""
        moved = self.within.after[0, :, None] == np.arange(len(self.within.tallies))
        return frozen(self.shares[:, None] * moved * (self.within.reports > 0))

    @cached_property
    def compulsory(self) -> Flags:
        return frozen(np.array([kind.compulsory for kind in self.kinds]))

    @cached_property
    def class_index(self) -> Ints:
        return frozen(self.within.class_index[self.position])

    @cached_property
    def claims(self) -> Ints:
        """(states, counts of the scale): claims so far this year."""
        return frozen(self.within.tallies[self.within.tally[self.position]])

    @cached_property
    def premium(self) -> Floats:
        premium = np.where(self.period == 0, self.scenario.scale.premiums[self.class_index], 0.0)
        premium[self.size :] = 0
        return frozen(premium)

    @cached_property
    def deductible(self) -> Floats:
        return frozen(self.scenario.scale.deductibles[self.class_index])

    @cached_property
    def accident_probability(self) -> Floats:
        """The probability of an accident in this step, given what the driver knows."""
        accident_probability = np.full(
            len(self.position), self.scenario.accidents.per_year / self.periods
        )
        if (strength := self.scenario.driver.prior_strength) is not None:
            accident_probability = (strength * accident_probability + self.accidents) / (
                strength + self.year
            )
        accident_probability[self.size :] = 0
        return frozen(accident_probability)

    @cached_property
    def no_accident_probability(self) -> Floats:
        """The probability of no accident.

        At a high frequency, 1 - `accident_probability` would be imprecise.
        """
        no_accident_probability = np.full(
            len(self.position), math.exp(-self.scenario.accidents.rate / self.periods)
        )
        if (strength := self.scenario.driver.prior_strength) is not None:
            no_accident_probability = (
                strength * no_accident_probability + (self.year - self.accidents)
            ) / (strength + self.year)
        no_accident_probability[self.size :] = 1
        return frozen(no_accident_probability)

    @cached_property
    def ruin(self) -> float:
        """The cost of a year past which the driver's own utility has stopped falling."""
        premiums = self.scenario.scale.premiums
        return ruin_from(self.scenario.driver.utility_of, premiums.min(), premiums.max() or 1)

    def utility_of(self, cost: Floats | float) -> Floats:
        """The driver's own utility of a cost, with -inf past ruin."""
        return np.where(cost > self.ruin, -np.inf, self.scenario.driver.utility_of(cost))

    @cached_property
    def accident_free(self) -> Ints:
        """The next state after no accident."""
        return self._next(self.position, accident=False)

    @cached_property
    def held(self) -> Ints:
        """The next state after a held loss. It differs from `accident_free` only in the belief."""
        if self.scenario.driver.prior_strength is None:
            return self.accident_free
        return self._next(self.position, accident=True)

    @cached_property
    def reported(self) -> Ints:
        """(kinds, states): the next state after a report."""
        positions = self.within.reported[self.position].T
        return frozen(np.array([self._next(position, accident=True) for position in positions]))

    def successors(self) -> Ints:
        """(2 + kinds, states): the next state after no accident, a held loss, and each report."""
        return np.vstack([self.accident_free, self.held, self.reported])

    def _next(self, position: Ints, accident: bool) -> Ints:
        driver = self.scenario.driver
        layer = self.year * self.periods + self.period + 1
        layer = np.minimum(layer, len(self.layers)) if driver.horizon else layer % self.periods
        renews = self.period == self.periods - 1
        state = self.starts[layer] + np.where(renews, self.within.renewal[position], position)
        if driver.prior_strength is not None:
            state += (self.accidents + accident) * len(self.scenario.scale)
        state[self.size :] = np.arange(self.size, len(state))
        return frozen(state)

    def find(
        self, class_index: Ints, claims: Ints, period: Ints, year: Ints, accidents: Ints
    ) -> Ints:
        """The states that fit these descriptions, or -1 where there is none."""
        shape = self.scenario.scale.moves.shape[1:]
        tally = self._tally_at[np.ravel_multi_index(tuple(np.transpose(claims)), shape, "clip")]
        layer = np.clip(year * self.periods + period, 0, len(self.layers))
        state = self.starts[layer] + self.within.position(class_index, np.maximum(tally, 0))
        state = np.clip(state + accidents * len(self.scenario.scale), 0, len(self.position) - 1)
        fits = (self.period[state] == period) & (self.year[state] == year)
        fits &= (self.accidents[state] == accidents) & (self.claims[state] == claims).all(axis=-1)
        return np.where(fits, state, -1)

    @cached_property
    def _tally_at(self) -> Ints:
        table = np.full(self.scenario.scale.moves.shape[1:], -1)
        table[tuple(self.within.tallies.T)] = np.arange(len(self.within.tallies))
        return table.ravel()


def compile_model(scenario: Terms) -> Model:
    kinds = resolve_kinds(scenario.scale, scenario.kinds, scenario.losses)
    classes = len(scenario.scale)
    horizon = scenario.driver.horizon
    if scenario.accidents.periods == "continuous":
        within = build_year(scenario.scale, kinds, None)
        periods = GRID + 1
        sizes = np.full(periods, within.size(len(within.tallies)))
    else:
        periods = scenario.accidents.periods
        within = build_year(scenario.scale, kinds, periods)
        sizes = within.size(np.arange(periods))

    unknown_risk = scenario.driver.prior_strength is not None
    years = horizon or 1
    states = classes * years * (years + 1) // 2 if unknown_risk else sum(sizes.tolist()) * years
    if states > limits.STATES or states * len(kinds) > 4 * limits.STATES:
        raise InputError(
            f"the classes, periods and horizon make {states:,} states with "
            f"{states * len(kinds):,} barriers, over the limit of {limits.STATES:,} states and "
            f"{4 * limits.STATES:,} barriers. Use fewer periods or classes, or a shorter horizon."
        )

    if unknown_risk:
        sizes = classes * np.arange(1, years + 2)
    else:
        sizes = np.append(np.tile(sizes, years), classes if horizon else 0)
    starts = np.cumsum(sizes) - sizes
    layer = np.repeat(np.arange(len(sizes)), sizes)
    offset = np.arange(len(layer)) - starts[layer]
    accidents = np.zeros_like(offset)
    position = offset
    if unknown_risk:
        accidents, position = np.divmod(offset, classes)
    year, period = np.divmod(layer, periods)
    arrays = map(frozen, (starts, position, period, year, accidents))
    return Model(scenario, kinds, within, periods, *arrays)
