"""How a long-run mean moves with the premiums, as risk-neutral drivers adjust their barriers.

With M the transition matrix, three steps lead from premiums P to the stationary mean of a figure x.

    dV = (1 - discount * M)^-1 dP          the barriers are optimal, so their own change is free
    db = (dV[after a claim] - dV[after holding]) * discount / weight
    d mean = -sum of visits * P(accident) * density(b) * db * (h[after a claim] - h[after holding])

where h is the total of x less its mean over all years to come (Schweitzer, 1968). Applied in
reverse order, the steps give the gradient in all premiums at the cost of one derivative.
"""

import numpy as np

from bm_env.arrays import Floats
from bm_env.terms.parts import TIMINGS
from solvers.core.behaviour import Behaviour
from solvers.core.drivers import Drivers
from solvers.core.linear import Solver, linear_for
from solvers.core.passes import add_up, backward, forward
from solvers.core.totals import total
from solvers.core.yearly import transition_probabilities_of

# Drivers return to the entry class this rarely, so that one linear system serves any chain.
_RESTART_PROBABILITY = 1e-10


class Response:
    """The response of a batch of drivers. Arrays are (drivers, classes or states[, kinds])."""

    def __init__(self, group: Drivers, behaviour: Behaviour) -> None:
        self._group = group
        self._behaviour = behaviour
        self._model = behaviour.model
        outcomes = self._model.within.outcomes
        scale = self._model.scenario.scale
        self._transitions = transition_probabilities_of(behaviour).reshape(
            len(group), *outcomes.shape
        )
        self._long_run_solver = self._solver(1 - _RESTART_PROBABILITY)
        entry = np.zeros((len(group), len(scale)))
        entry[:, scale.entry] = 1
        years = self._long_run_solver(entry, True)
        self.distributions = years / years.sum(axis=1, keepdims=True)

    def _solver(self, discount: Floats | float) -> Solver:
        """A solver that sums over all years: values backwards or, if transposed, mass forwards."""
        weights = np.reshape(discount, (-1, 1, 1)) * self._transitions
        return linear_for(self._model.within).factorised(weights)

    def _claim_sensitivity(self) -> Floats:
        """The fall in a stationary year's claims for each unit by which a barrier rises."""
        model = self._model
        barriers = self._behaviour.barriers
        density = np.zeros(barriers.shape)
        for index, kind in enumerate(model.kinds):
            # otherwise the barrier is stuck at the deductible, or at 0
            moving = barriers[..., index] > model.deductible
            # Point masses are steps, so the density is averaged over many of them.
            width = barriers[..., index][moving] * (
                0.1 if len(kind.severity.point_masses) else 1e-5
            )
            ends = barriers[..., index][moving] + np.array([-width, width])
            density[..., index][moving] = -np.diff(kind.severity.survival(ends), axis=0)[0] / (
                2 * width
            )
        starts = np.zeros(barriers.shape[:2])
        starts[:, model.layers[0]] = self.distributions
        accidents = forward(self._behaviour, starts)[0] * self._behaviour.accident_probability
        return accidents[..., None] * model.shares * density

    def claims(self) -> Floats:
        """(drivers, classes): the expected number of claims in a year."""
        return total(self._behaviour, self._behaviour.report, 1.0).reshape(self.distributions.shape)

    def _shifts(self, at_renewal: Floats, per_claim: Floats) -> Floats:
        """How much a claim adds to a figure: that at renewal, and so much for each claim."""
        model = self._model
        behaviour = self._behaviour
        claims = behaviour.accident_probability * (behaviour.report @ model.shares)
        costs = np.broadcast_to(per_claim * claims, (*at_renewal.shape[:-1], model.size))
        values = backward(behaviour, costs, 1.0, at_renewal)
        values[..., model.layers[0]] = at_renewal  # which is where the last period leads
        later = values[..., model.reported.T] - values[..., model.accident_free, None]
        return later + per_claim[..., None]

    def gradients(self, figures: Floats, per_claim: Floats) -> Floats:
        """The gradient in the premiums of each driver's long-run mean of some `figures`.

        `figures` has shape (figures, drivers, classes). `per_claim` is 1 for a figure that is
        `claims`, which the barriers also change directly, and else 0.
        """
        model = self._model
        classes = self._model.layers[0]
        excess = figures - (self.distributions * figures).sum(axis=-1, keepdims=True)
        step = self._group.discount[:, None] ** (1 / model.periods)
        shifts = self._shifts(self._long_run_solver(excess, False), per_claim[:, None, None])
        by_gap = -self._claim_sensitivity() * shifts
        by_gap *= step[..., None] ** (1 - TIMINGS[model.scenario.driver.loss_timing])
        by_value = -add_up(by_gap.sum(axis=-1), model.accident_free, model.size)
        for kind, reported in enumerate(model.reported):
            by_value += add_up(by_gap[..., kind], reported, model.size)
        at_renewal = by_value[..., classes].copy()
        by_value[..., classes] = 0
        at_renewal += forward(self._behaviour, by_value, step)[1]
        return self._solver(self._group.discount)(at_renewal, True)
