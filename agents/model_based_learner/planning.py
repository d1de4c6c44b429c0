"""Policy iteration on the problem as estimated from an `EmpiricalModel`.

With d the discount and q a state's accident probability, the values satisfy

    V = accident-free reward + d (1 - q) V[no accident] + q * mean over losses of (d V[next] - cost)

where the next state and the cost are those of holding below the barrier, and of reporting above it.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from agents.model_based_learner.empirical_model import EmpiricalModel
from agents.model_based_learner.transition_rules import TransitionRules
from agents.step_costs import StepCosts, severity_bins
from bm_env.arrays import Floats, Ints


def plan(
    empirical_model: EmpiricalModel,
    discount: float,
    bins: int,
    iterations: int,
    coordinates: Floats,
) -> Floats:
    """The barriers at `coordinates`, as (points, kinds).

    Until the data show what a claim costs later, they are the deductibles.
    """
    steps = empirical_model.steps()
    costs = StepCosts(steps, empirical_model.classes, empirical_model.kinds)
    choices = [
        _HoldOrReport(costs, kind, steps.loss[steps.kind == kind], bins)
        for kind in range(empirical_model.kinds)
    ]
    rules = TransitionRules(empirical_model, costs)
    claim_costs = np.zeros((len(choices), len(coordinates)))
    if rules.is_known.any():
        problem = _EstimatedProblem(rules, costs, choices, empirical_model.shares(), discount)
        by_state = _policy_iteration(problem, iterations)
        claim_costs = np.array([rules.at(coordinates, each) for each in by_state])
    class_index = coordinates[:, 0].astype(int)
    return np.column_stack(
        [each.barriers(class_index, cost) for each, cost in zip(choices, claim_costs, strict=True)]
    )


def _policy_iteration(problem: "_EstimatedProblem", iterations: int) -> Floats:
    """(kinds, states): what a claim costs later, under the best policy."""
    claim_costs = problem.claim_costs(np.zeros(problem.size))
    for _ in range(iterations):
        values = problem.evaluate(claim_costs)  # policy evaluation
        previous = claim_costs
        claim_costs = problem.claim_costs(values)  # policy improvement
        if np.abs(claim_costs - previous).max() <= 1e-7 * np.abs(claim_costs).max():
            break
    return claim_costs


class _EstimatedProblem:
    """The MDP as estimated. A policy is given by what it takes each claim to cost later."""

    def __init__(
        self,
        rules: TransitionRules,
        costs: StepCosts,
        choices: list["_HoldOrReport"],
        shares: Floats,
        discount: float,
    ) -> None:
        self._rules = rules
        self._choices = choices
        self._shares = shares
        self._discount = discount
        self.size = len(rules.class_index)
        self._accident_free_reward = np.where(
            rules.period == 0, costs.premium_reward[rules.class_index], costs.later_reward
        )

    def claim_costs(self, values: Floats) -> Floats:
        """(kinds, states): the value that a report loses from the next step on."""
        after_holding = self._rules.held @ values
        found = np.array([after_holding - each @ values for each in self._rules.reported])
        rounding = 1e-10 * np.abs(after_holding)
        return self._discount * np.where(np.abs(found) > rounding, found, 0)

    def evaluate(self, claim_costs: Floats) -> Floats:
        """The values of the policy that is best at these costs: the V with V = rewards + d P V."""
        rules = self._rules
        transitions = rules.accident_free.multiply((1 - rules.accident_probability)[:, None])
        rewards = self._accident_free_reward
        for kind, choice in enumerate(self._choices):
            barriers = choice.barriers(rules.class_index, claim_costs[kind])
            held, cost = choice.outcome(rules.class_index, barriers)
            weight = rules.accident_probability * self._shares[kind]
            transitions = transitions + rules.held.multiply((weight * held)[:, None])
            transitions = transitions + rules.reported[kind].multiply(
                (weight * (1 - held))[:, None]
            )
            rewards = rewards - weight * cost
        system = sparse.identity(self.size) - self._discount * transitions
        return spsolve(sparse.csc_matrix(system), rewards)


class _HoldOrReport:
    """Holding or reporting a loss of one kind. Distribution and cost are linear within a bin."""

    def __init__(self, costs: StepCosts, kind: int, losses: Floats, bins: int) -> None:
        self._costs = costs
        self._may_hold = bool(costs.may_hold[kind])
        self._edges, self._cdf = severity_bins(losses, bins)
        self._holding = costs.of_holding(self._edges)  # (classes, edges)
        by_bin = np.diff(self._cdf) * (self._holding[:, 1:] + self._holding[:, :-1]) / 2
        self._partial_means = np.pad(by_bin.cumsum(axis=1), ((0, 0), (1, 0)))
        classes = np.arange(len(costs.largest))
        self._deductibles = costs.loss_that_costs(classes, costs.of_reporting)

    def barriers(self, class_index: Ints, claim_costs: Floats) -> Floats:
        """The loss at which a report saves as much now as it costs later."""
        if not self._may_hold:
            return self._deductibles[class_index]
        total = self._costs.of_reporting[class_index] + claim_costs
        return np.where(claim_costs < 0, 0, self._costs.loss_that_costs(class_index, total))

    def outcome(self, class_index: Ints, barriers: Floats) -> tuple[Floats, Floats]:
        """By state: the share of losses that make no claim, and the mean cost of all losses."""
        held = np.interp(barriers, self._edges, self._cdf) * self._may_hold
        paid_up_to = np.maximum(barriers, self._deductibles[class_index])
        paid = np.interp(paid_up_to, self._edges, self._cdf)
        edge = np.minimum(self._cdf.searchsorted(paid, "right") - 1, len(self._cdf) - 2)
        inside = paid - self._cdf[edge]
        low = self._holding[class_index, edge]
        rise = (self._holding[class_index, edge + 1] - low) * inside / np.diff(self._cdf)[edge]
        holding = self._partial_means[class_index, edge] + inside * (low + rise / 2)
        return held, holding + (1 - paid) * self._costs.of_reporting[class_index]
