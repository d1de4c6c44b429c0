"""How a long-run mean moves with the premiums, as risk-neutral drivers adjust their barriers.

Three steps lead from the premiums P to the mean of some figure x over the stationary law.

    dV = (1 - discount * moves)^-1 dP      the barriers are optimal, so their own change is free
    db = (dV[after a claim] - dV[after holding]) * discount / weight
    d mean = -sum of visits * chance * density(b) * db * (h[after a claim] - h[after holding])

where h is the total of x less its mean over all years to come (Schweitzer, 1968). Taken in the
other order, they give the slopes in all premiums for the price of one.
"""

from functools import cached_property

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.losses.empirical import Empirical
from bm_env.terms.parts import TIMINGS
from solvers.core.behaviour import Behaviour
from solvers.core.population import Member
from solvers.core.yearly import law_of
from solvers.insurer.groups import reports_by_state

# Drivers return to the entry class this rarely, so that one linear system serves any chain.
_RETURN = 1e-10


class Response:
    """Of drivers side by side. Arrays are (drivers, classes) or (drivers, states[, kinds])."""

    def __init__(self, group: list[Member], behaviour: Behaviour) -> None:
        self._group, self._behaviour, self._model = group, behaviour, behaviour.model
        outcomes, scale = self._model.within.outcomes, self._model.scenario.scale
        chances = law_of(behaviour).reshape(len(group), -1)
        cells = np.arange(len(scale))[:, None] * len(scale) + outcomes
        self._moves = _added(chances, cells.ravel(), len(scale) ** 2).reshape(
            len(group), len(scale), -1
        )
        entry = np.zeros((len(group), len(scale)))
        entry[:, scale.entry] = 1
        years = self._summed(entry, 1 - _RETURN, forwards=True)
        self.laws = years / years.sum(axis=1, keepdims=True)

    def _summed(self, yearly: Floats, discount: Floats | float, forwards: bool) -> Floats:
        """Over all years: of masses that move `forwards`, or else of values."""
        system = np.eye(yearly.shape[1]) - np.reshape(discount, (-1, 1, 1)) * self._moves
        system = system.transpose(0, 2, 1) if forwards else system
        return np.linalg.solve(system, yearly[..., None])[..., 0]

    @cached_property
    def _accidents(self) -> Floats:
        """The chance of one of each kind in a step."""
        return np.reshape(self._behaviour.chance, (len(self._group), -1, 1)) * self._model.shares

    @cached_property
    def _claims(self) -> Floats:
        return self._accidents * reports_by_state(self._behaviour)

    @cached_property
    def _fewer_claims(self) -> Floats:
        """In a year of the long run, for each unit that a barrier rises by."""
        model, shape = self._model, self._claims.shape
        barriers, density = self._behaviour.barriers.reshape(shape), np.zeros(shape)
        for index, kind in enumerate(model.kinds):
            moving = barriers[..., index] > model.deductible  # else it is stuck there, or at 0
            # An empirical law has only steps, so its slope is taken over many of them.
            width = barriers[..., index][moving] * (
                0.1 if isinstance(kind.law, Empirical) else 1e-5
            )
            ends = barriers[..., index][moving] + np.array([-width, width])
            density[..., index][moving] = -np.diff(kind.law.survival(ends), axis=0)[0] / (2 * width)
        starts = np.zeros(shape[:2])
        starts[:, : self.laws.shape[1]] = self.laws
        return self._through_a_year(starts, 1.0)[0][..., None] * self._accidents * density

    def _through_a_year(self, sources: Floats, factor: Floats | float) -> tuple[Floats, Floats]:
        """Move masses on, by a `factor` a step: those in each state, and those that renew."""
        model, mass, classes = self._model, sources.copy(), self.laws.shape[1]
        for layer in model.layers:
            leaving = factor * mass[:, layer]
            claiming = leaving[..., None] * self._claims[:, layer]
            arriving = _added(leaving - claiming.sum(axis=2), model.quiet[layer], model.size)
            arriving += _added(claiming, model.reported[:, layer].T, model.size)
            mass[:, classes:] += arriving[:, classes:]
        return mass, arriving[:, :classes]

    def _shifts(self, at_renewal: Floats) -> Floats:
        """How much a claim adds to the expected value of a figure at the next renewal."""
        model, shifts = self._model, np.zeros(self._claims.shape)
        values = np.zeros(self._claims.shape[:2])
        values[:, : at_renewal.shape[1]] = at_renewal
        for layer in reversed(model.layers):
            held = values[:, model.quiet[layer]]
            shifts[:, layer] = values[:, model.reported[:, layer].T] - held[..., None]
            values[:, layer] = held + (self._claims[:, layer] * shifts[:, layer]).sum(axis=2)
        return shifts

    def slopes(self, figure: Floats) -> Floats:
        """Of each driver's long-run mean of a `figure` by class, in the premium of each class."""
        model, classes = self._model, self.laws.shape[1]
        excess = figure - (self.laws * figure).sum(axis=1, keepdims=True)
        total = self._summed(excess, 1 - _RETURN, forwards=False)
        discount = np.array([member.discount for member in self._group])
        step = discount[:, None] ** (1 / model.periods)
        by_gap = -self._fewer_claims * self._shifts(total)
        by_gap *= step[..., None] ** (1 - TIMINGS[model.scenario.driver.loss_timing])
        by_value = _added(by_gap, model.reported.T, model.size)
        by_value -= _added(by_gap.sum(axis=2), model.quiet, model.size)
        at_renewal = by_value[:, :classes].copy()
        by_value[:, :classes] = 0
        at_renewal += self._through_a_year(by_value, step)[1]
        return self._summed(at_renewal, discount, forwards=True)


def _added(amounts: Floats, targets: Ints, size: int) -> Floats:
    """(drivers, size): each driver's amounts, added up at their targets."""
    cells = np.arange(len(amounts))[:, None] * size + targets.ravel()
    return np.bincount(cells.ravel(), amounts.ravel(), len(amounts) * size).reshape(-1, size)
