"""Policy evaluation for one driver, state by state: values, visits, variance and regret.

With g the discount of a step and P the policy's transition matrix between states,

    values   = cost + g P values                        visits = start + g visits P
    variance = Var(cost + g values[next]) + g^2 P variance          (Sobel, 1982)

Here values are costs, so they are minus the returns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bm_env.arrays import Floats, Ints, weighted
from bm_env.env.rewards import reward_of
from bm_env.model.states import Model
from bm_env.policy.situations import Situations
from solvers.core.behaviour import Behaviour, Cells, cells_of, for_every_state
from solvers.core.linear import linear_for
from solvers.core.passes import forward, sum_by_state
from solvers.core.yearly import transition_probabilities_of
from solvers.grader.action_values import ActionValues
from solvers.optimum.operators import bellman_operator
from solvers.optimum.utilities import LinearUtility, log_payments, utility_of


def successors(model: Model) -> Ints:
    """`Model.successors` of the states in which the driver decides, with a row for each branch."""
    return model.successors()[:, : model.size]


def payments(model: Model, kind: int, cells: Cells, power: int) -> tuple[Floats, Floats]:
    """E[(reward given up by paying for the loss)^power; cell], if it is held and if reported."""
    is_neutral = model.scenario.driver.neutral
    utility = LinearUtility(model) if is_neutral else utility_of(model, model.weight)
    logs = log_payments(utility, model.kinds[kind].severity, model, cells, power)
    with np.errstate(over="ignore"):
        return np.exp(logs[0]), np.exp(logs[1])


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What follows from one driver's behaviour. Each figure is computed when it is first used."""

    behaviour: Behaviour  # with a row for every state
    action_values: ActionValues

    @classmethod
    def of(cls, behaviour: Behaviour) -> "Evaluation":
        bellman = bellman_operator(behaviour.model)
        by_state = bellman.value_by_state(behaviour)
        return cls(for_every_state(behaviour), ActionValues(bellman, by_state[None]))

    @property
    def model(self) -> Model:
        return self.behaviour.model

    @cached_property
    def values(self) -> Floats:
        """By state: the expected discounted cost, before the loss is seen."""
        return self.action_values.bellman.money_by_state(self.action_values.by_state[0])

    def report_probabilities(self, at: Situations) -> Floats:
        """The probability of reporting each of these losses, which must be above 0."""
        probabilities = np.zeros(len(at.state))
        for kind, cells in enumerate(cells_of(self.behaviour)):
            chosen = np.flatnonzero(at.kind == kind)
            # Complex numbers sort by their real part first, and so by state and then by amount.
            starts = cells.state + 1j * np.minimum(cells.low, np.finfo(float).max)
            cell = starts.searchsorted(at.state[chosen] + 1j * at.loss[chosen]) - 1
            probabilities[chosen] = cells.probability[cell]
        return probabilities

    @cached_property
    def visits(self) -> Floats:
        """By state: the expected discounted number of steps there, from the entry class."""
        model = self.model
        scenario = model.scenario
        classes = len(scenario.scale)
        sources = np.zeros(model.size)
        sources[scenario.scale.entry] = 1
        if not scenario.driver.horizon:
            weights = scenario.driver.yearly_discount * transition_probabilities_of(self.behaviour)
            solve = linear_for(model.within).factorised(weights[None])
            sources[:classes] = solve(sources[None, :classes], True)[0].clip(0)
        return forward(self.behaviour, sources, model.discount)[0]

    def _moments(self, power: int) -> Floats:
        """(branches, states): E[(reward given up for the loss)^power; branch] of one step."""
        model = self.model
        moments = np.zeros((2 + len(model.kinds), model.size))
        for kind, cells in enumerate(cells_of(self.behaviour)):
            if_held, if_reported = payments(model, kind, cells, power)
            share = model.shares[kind] * model.accident_probability[: model.size]
            held = np.bincount(cells.state, weighted(1 - cells.probability, if_held), model.size)
            reported = np.bincount(cells.state, cells.probability * if_reported, model.size)
            moments[1] += weighted(share, held)
            moments[2 + kind] = share * reported
        return moments

    @cached_property
    def _first_moments(self) -> Floats:
        return self._moments(1)

    @cached_property
    def branch_probabilities(self) -> Floats:
        """(branches, states), in the order of `successors`."""
        behaviour = self.behaviour
        shares = self.model.shares
        after_accident = np.vstack([behaviour.hold @ shares, (behaviour.report * shares).T])
        return np.vstack(
            [behaviour.no_accident_probability, behaviour.accident_probability * after_accident]
        )

    @cached_property
    def variance(self) -> Floats:
        """By state: the variance of the return. It is inf wherever the mean is."""
        model = self.model
        probabilities = self.branch_probabilities
        first, second = self._first_moments, self._moments(2)
        counts = model.discount * probabilities > 0
        later = model.discount * np.where(counts, self.values[successors(model)], 0)
        with np.errstate(all="ignore"):
            mean = (first + probabilities * later).sum(axis=0)
            offset = later - mean
            in_step = (second + 2 * offset * first + probabilities * offset**2).sum(axis=0)
        in_step = np.where(np.isfinite(in_step), in_step.clip(0), np.inf)
        return sum_by_state(self.behaviour, in_step, model.discount**2).clip(0)

    def regret_by_state(self, optimal_values: Floats) -> Floats:
        """The regret from the entry class, split by the state in which it is incurred.

        It is the visits times a step's mean regret: the performance difference lemma.
        """
        model = self.model
        with np.errstate(invalid="ignore"):
            later = weighted(self.branch_probabilities, optimal_values[successors(model)])
            now = self._first_moments.sum(axis=0) - reward_of(model, model.premium[: model.size])
            in_step = now + model.discount * later.sum(axis=0) - optimal_values[: model.size]
        rounding = 1e-12 * np.abs(optimal_values[: model.size])
        return weighted(self.visits, np.where(in_step <= rounding, 0, in_step))
