"""A policy's action values, from its values by state.

Once the loss is seen, an action's reward and next state are certain. With U the expected return of
a state before its loss is seen, and g the discount of a step,

    Q(state, loss, action) = reward(state, loss, action) + g * U[next state]
"""

from dataclasses import dataclass

import numpy as np

from bm_env.arrays import Flags, Floats, Ints
from bm_env.env.rewards import reward_of
from bm_env.model.states import Model
from bm_env.policy.situations import Situations
from solvers.optimum.bellman import Bellman


def is_decision(model: Model, at: Situations) -> Flags:
    """Whether the action matters: there is a loss, and the driver is free to hold it."""
    return (at.loss > 0) & ~model.compulsory[at.kind] & (at.state < model.size)


@dataclass(frozen=True)
class ActionValues:
    """The action values of one or more drivers under one contract.

    The methods' `driver` gives the row of `by_state` for each situation.
    """

    bellman: Bellman
    by_state: Floats  # (drivers, states): expected costs, in the operator's own form

    def q_values(self, at: Situations, driver: Ints | int = 0) -> Floats:
        """(situations, 2): Q of holding and of reporting, in the environment's rewards."""
        model = self.bellman.model
        returns = -self.bellman.money_by_state(self.by_state)
        later = model.discount * returns if model.discount else np.zeros_like(returns)

        def q_value(paid: Floats, next_state: Ints) -> Floats:
            cost = model.premium[at.state] + model.weight * paid
            return reward_of(model, cost) + later[driver, next_state]

        unreported = np.where(at.kind < 0, model.accident_free[at.state], model.held[at.state])
        hold = q_value(at.loss, unreported)
        retained = np.minimum(at.loss, model.deductible[at.state])
        report = q_value(retained, model.reported[at.kind, at.state])
        report = np.where(at.loss > 0, report, hold)
        q_values = np.column_stack([np.where(is_decision(model, at), hold, report), report])
        q_values[at.state >= model.size] = 0  # the contract has ended
        return q_values

    def gaps(self, at: Situations, driver: Ints | int = 0) -> Floats:
        """Q(report) - Q(hold) of decisions. It keeps its digits where the two nearly cancel."""
        model = self.bellman.model
        held = self.by_state[driver, model.held[at.state]]
        reported = self.by_state[driver, model.reported[at.kind, at.state]]
        return self.bellman.report_saving(at.state, at.loss, held, reported)
