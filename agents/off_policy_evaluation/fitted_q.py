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
    values = _fit_q_values(log, report_probabilities(log, policy))[0]
    return float(values[log.starts].mean())


def dr(log: Log, policy: TargetPolicy, seed: int = 0) -> float:
    """The doubly robust estimator (Jiang and Li, 2016), with the Q-function of `fqe`."""
    report_probability = report_probabilities(log, policy)
    weights = importance_weights(log, report_probability)
    hold, report = _fit_q_values(log, report_probability)[1]
    previous_weights = np.roll(weights, 1)
    previous_weights[log.starts] = 1
    taken = np.where(log.actions, report, hold)
    expected = hold + report_probability * (report - hold)
    return discounted_sum(
        log, means_by_step(log, weights * (log.rewards - taken) + previous_weights * expected)
    )


def _fit_q_values(log: Log, report_probability: Floats) -> tuple[Floats, list[Floats]]:
    """For each step: its state's value, and the Q-values of holding and of reporting.

    Q is the state's reward without an accident, less a cost of the loss that all states share, plus
    the discounted value of the state that the action was seen to lead to. An action that was never
    seen in a state is assumed to lead to the accident-free successor. The fixed point is solved for
    directly.
    """
    states = states_in(log)
    has_accident = log.accidents
    count = len(states.packed)
    state = states.before
    after = np.where(log.terminated, count, states.after)  # one more state, worth 0, is the end
    accident_free = ~has_accident if not has_accident.all() else has_accident
    accident_free_reward = np.full(count, log.rewards[accident_free].mean())
    accident_free_state = np.arange(count)
    accident_free_reward[state[accident_free]] = log.rewards[accident_free]
    accident_free_state[state[accident_free]] = after[accident_free]

    rewards = []
    successors = []
    for action in (0, 1):
        taken = has_accident & (log.actions == action)
        # The last row is for no accident.
        leads_to = np.tile(accident_free_state, (states.kind.max() + 2, 1))
        leads_to[states.kind[taken], state[taken]] = after[taken]
        successors.append(leads_to[states.kind, state])
        costs = np.append(0, accident_free_reward[state[taken]] - log.rewards[taken])
        losses, first = np.unique(np.append(0, log.losses[taken]), return_index=True)
        rewards.append(accident_free_reward[state])
        if len(losses) > 1:
            rewards[-1][has_accident] -= line_through(
                losses, costs[first], log.losses[has_accident]
            )

    visits = np.bincount(state, minlength=count + 1)
    shares = [(1 - report_probability) / visits[state], report_probability / visits[state]]
    transition_matrix = sum(
        sparse.csc_array((share, (state, successor)), (count + 1, count + 1))
        for share, successor in zip(shares, successors, strict=True)
    )
    mean_rewards = np.bincount(state, shares[0] * rewards[0] + shares[1] * rewards[1], count + 1)
    if not log.terminated.any():  # a state that was seen only as an episode was cut off
        mean_rewards[:count][visits[:count] == 0] = log.rewards.mean() / max(1 - log.discount, 1e-9)
    values = spsolve(
        sparse.csc_matrix(sparse.identity(count + 1) - log.discount * transition_matrix),
        mean_rewards,
    )
    q = [r + log.discount * values[later] for r, later in zip(rewards, successors, strict=True)]
    return values[state], q
