"""Estimators that fit the target policy's Q-function to the log."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from agents.benchmark_tracks.log_states import states_in
from agents.off_policy_evaluation.importance_sampling import (
    TargetPolicy,
    discounted_sum,
    importance_weights,
    means_by_step,
    report_probabilities,
)
from bm_env import Log
from bm_env.arrays import Floats, line_through


def fqe(log: Log, policy: TargetPolicy, seed: int = 0) -> float:
    """Fitted Q evaluation (Le, Voloshin and Yue, 2019), with a table over the states."""
    values = _fitted(log, report_probabilities(log, policy))[0]
    return float(values[log.starts].mean())


def dr(log: Log, policy: TargetPolicy, seed: int = 0) -> float:
    """The doubly robust estimator (Jiang and Li, 2016), with the Q-function of `fqe`."""
    chance = report_probabilities(log, policy)
    weights = importance_weights(log, chance)
    (hold, report) = _fitted(log, chance)[1]
    earlier = np.roll(weights, 1)
    earlier[log.starts] = 1
    taken = np.where(log.actions, report, hold)
    expected = hold + chance * (report - hold)
    return discounted_sum(
        log, means_by_step(log, weights * (log.rewards - taken) + earlier * expected)
    )


def _fitted(log: Log, chance: Floats) -> tuple[Floats, list[Floats]]:
    """For each step: its state's value, and the Q-values of holding and of reporting.

    Q is the state's reward without an accident, less a cost of the loss that all states share, plus
    the discounted value of the state that the action was seen to lead to. An action that was never
    seen in a state is taken to lead where no accident does. The fixed point is solved for directly.
    """
    states = states_in(log)
    hit = log.accidents
    count = len(states.packed)
    state = states.before
    after = np.where(log.terminated, count, states.after)  # one more state, worth 0, is the end
    calm = ~hit if not hit.all() else hit
    premium = np.full(count, log.rewards[calm].mean())
    quiet = np.arange(count)
    premium[state[calm]] = log.rewards[calm]
    quiet[state[calm]] = after[calm]

    rewards = []
    successors = []
    for action in (0, 1):
        taken = hit & (log.actions == action)
        leads_to = np.tile(quiet, (states.kind.max() + 2, 1))  # the last row is for no accident
        leads_to[states.kind[taken], state[taken]] = after[taken]
        successors.append(leads_to[states.kind, state])
        costs = np.append(0, premium[state[taken]] - log.rewards[taken])
        losses, first = np.unique(np.append(0, log.losses[taken]), return_index=True)
        rewards.append(premium[state])
        if len(losses) > 1:
            rewards[-1][hit] -= line_through(losses, costs[first], log.losses[hit])

    visits = np.bincount(state, minlength=count + 1)
    shares = [(1 - chance) / visits[state], chance / visits[state]]
    moves = sum(
        sparse.csc_array((share, (state, successor)), (count + 1, count + 1))
        for share, successor in zip(shares, successors, strict=True)
    )
    paid = np.bincount(state, shares[0] * rewards[0] + shares[1] * rewards[1], count + 1)
    if not log.terminated.any():  # a state that was seen only as an episode was cut off
        paid[:count][visits[:count] == 0] = log.rewards.mean() / max(1 - log.discount, 1e-9)
    values = spsolve(sparse.csc_matrix(sparse.identity(count + 1) - log.discount * moves), paid)
    q = [r + log.discount * values[later] for r, later in zip(rewards, successors, strict=True)]
    return values[state], q
