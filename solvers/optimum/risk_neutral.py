"""The Bellman step of a risk-neutral driver in whole periods. It needs no grid:

    barrier = deductible + discount / weight * (V[after a claim] - V[after holding])

where `weight` discounts a payment to its step's start. With q = P(accident), a state's value is

    V = premium + discount * V[after no claim] + q * weight * E[min(L, barrier)]

If a claim leads to a better state, or reporting is compulsory, the barrier is 0. The expectation is
then E[min(L, deductible)] + P(L > 0) * gap, where the gap is the barrier's second term above.

So the step is exact up to rounding. See Charpentier, David and Elie (2017), Proposition 1.
"""

import numpy as np

from bm_env.arrays import Floats
from bm_env.losses.distribution import LossLaw
from bm_env.model.states import Model
from bm_env.terms.kinds import ResolvedKind
from bm_env.terms.parts import TIMINGS
from solvers.core.yearly import transition_probabilities
from solvers.optimum.bellman import Backup, Bellman

_ZERO = np.zeros(1)


def best_response(
    severity: LossLaw, compulsory: bool, deductible: Floats, gap: Floats, values: Floats
) -> tuple[Floats, Floats, Floats]:
    """The barrier, P(report) and expected cost of an accident, if a claim costs `gap` later."""
    # for speed: argmin beats min on a short scale
    is_interior = not compulsory and gap.item(gap.argmin()) >= 0
    if is_interior:
        limit = deductible + gap
    elif compulsory:
        limit = np.broadcast_to(deductible, gap.shape)
    else:
        limit = deductible + np.maximum(gap, 0)
    report, mean_held = severity.split(limit)
    cost = mean_held + limit * report
    if is_interior:
        return limit, report, cost
    # A gap within rounding error is a tie, and a tie keeps the barrier at the deductible.
    always_report = compulsory | (gap < -1e-14 * values)
    positive = severity.survival(_ZERO)
    cost += np.where(always_report, positive * gap, 0)
    return np.where(always_report, 0.0, limit), np.where(always_report, positive, report), cost


class RiskNeutralBellman(Bellman):
    """The Bellman operator of a risk-neutral driver in whole periods.

    If `accident_probability` and `discount` are columns, it solves one driver for each row at once.
    A column of `loss_factor` multiplies each driver's losses.
    """

    def __init__(
        self,
        model: Model,
        accident_probability: Floats | None = None,
        discount: Floats | None = None,
        loss_factor: Floats | None = None,
    ) -> None:
        super().__init__(model)
        self.accident_probability = model.accident_probability
        self._loss_factor = loss_factor
        if accident_probability is not None and discount is not None:
            self.accident_probability = np.broadcast_to(
                accident_probability, (len(accident_probability), len(model.position))
            )
            self.discount = discount
        timing = TIMINGS[model.scenario.driver.loss_timing]
        self._step_discount = self.discount ** (1 / model.periods)
        # The discount cancels before dividing, since it may be 0.
        weight = self._step_discount**timing
        self._gap_discount = self._step_discount ** (1 - timing) if timing < 1 else None
        self._loss_weights = [
            kind.share * weight * self.accident_probability for kind in model.kinds
        ]

    def start(self) -> Floats:
        scenario = self.model.scenario
        if scenario.driver.horizon:
            return np.zeros((*self.accident_probability.shape[:-1], len(scenario.scale)))
        return scenario.scale.premiums / (1 - self.discount)  # as if no driver ever changed class

    def backup(self, values: Floats) -> Backup:
        model = self.model
        drivers = values.shape[:-1]
        classes = values.shape[-1]
        by_state = np.zeros((*drivers, len(model.position)))
        by_state[..., :classes] = values
        shape = *drivers, model.size, len(model.kinds)
        barriers = np.empty(shape)
        reports = np.empty(shape)
        for layer in reversed(model.layers):
            deductible = model.deductible[layer]
            value_without_claim = value_if_held = by_state.take(model.held[layer], axis=-1)
            if model.accident_free is not model.held:
                accident = self.accident_probability[layer]
                value_if_accident_free = by_state.take(model.accident_free[layer], axis=-1)
                value_without_claim = (
                    accident * value_if_held + (1 - accident) * value_if_accident_free
                )
            result = model.premium[layer] + self._step_discount * value_without_claim
            for index, kind in enumerate(model.kinds):
                gap = by_state.take(model.reported[index, layer], axis=-1) - value_if_held
                if self._gap_discount is not None:
                    gap *= self._gap_discount
                barriers[..., layer, index], reports[..., layer, index], cost = self._respond(
                    kind, deductible, gap, value_if_held
                )
                result += self._loss_weights[index][..., layer] * cost
            by_state[..., layer] = result
        return Backup(by_state[..., :classes], barriers, by_state, reports)

    def _respond(
        self, kind: ResolvedKind, deductible: Floats, gap: Floats, values: Floats
    ) -> tuple[Floats, Floats, Floats]:
        if (unit := self._loss_factor) is None:
            return best_response(kind.severity, kind.compulsory, deductible, gap, values)
        # In units of their factor, all drivers have the same losses.
        amounts = deductible / unit, gap / unit, values / unit
        barrier, report, cost = best_response(kind.severity, kind.compulsory, *amounts)
        return barrier * unit, report, cost * unit

    def evaluate(self, values: Floats, backup: Backup) -> Floats:
        probabilities = transition_probabilities(
            self.model, self.accident_probability, backup.transitions
        )
        # The cost is c = T v - discount * P v. Solving for the change in v keeps more digits.
        return values + self.linear.solve(probabilities, backup.values - values, self.discount)
