"""Off-policy estimators of a target policy's expected discounted reward from the entry class.

Each is `estimate(log, policy, seed=)`, where `policy` maps one-hot observations to probabilities of
reporting. They assume that the action has no effect in a step without an accident.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from agents.experience import line_through
from agents.log_states import states_in
from bm_env import Log
from bm_env.arrays import Floats, Observations
from bm_env.logs.log import in_chunks

Target = Callable[[Observations], Floats]


def pdis(log: Log, policy: Target, seed: int = 0) -> float:
    """Per-decision importance sampling (Precup, Sutton and Singh, 2000). It is unbiased."""
    weights = _weights(log, _reporting(log, policy))
    return _discounted(log, _means(log, weights * log.rewards))


def wis(log: Log, policy: Target, seed: int = 0) -> float:
    """Weighted per-decision importance sampling: the weights of each time step sum to 1.

    Where no episode has any weight left, the logging policy's mean reward is used.
    """
    weights = _weights(log, _reporting(log, policy))
    total, rewards = _means(log, weights), _means(log, log.rewards)
    np.divide(_means(log, weights * log.rewards), total, out=rewards, where=total > 0)
    return _discounted(log, rewards)


def fqe(log: Log, policy: Target, seed: int = 0) -> float:
    """Fitted Q evaluation (Le, Voloshin and Yue, 2019), with a table over the states."""
    values = _fitted(log, _reporting(log, policy))[0]
    return float(values[log.starts].mean())


def dr(log: Log, policy: Target, seed: int = 0) -> float:
    """The doubly robust estimator (Jiang and Li, 2016), with the Q-function of `fqe`."""
    chance = _reporting(log, policy)
    weights, (hold, report) = _weights(log, chance), _fitted(log, chance)[1]
    earlier = np.roll(weights, 1)
    earlier[log.starts] = 1
    taken, expected = np.where(log.actions, report, hold), hold + chance * (report - hold)
    return _discounted(log, _means(log, weights * (log.rewards - taken) + earlier * expected))


ESTIMATORS = {"pdis": pdis, "wis": wis, "fqe": fqe, "dr": dr}


def _reporting(log: Log, policy: Target) -> Floats:
    """The target's probability of reporting in each step."""
    chance, hit = np.zeros(len(log)), np.flatnonzero(log.accidents)
    for rows in in_chunks(len(hit), log.size):
        chance[hit[rows]] = policy(log.unpack(log.packed[hit[rows]]))
    return chance


def _weights(log: Log, chance: Floats) -> Floats:
    """The product of the importance ratios of an episode's steps so far."""
    ratios = np.where(log.actions, chance, 1 - chance) / log.probabilities
    episodes = np.split(np.where(log.accidents, ratios, 1), log.starts[1:])
    return np.concatenate([each.cumprod() for each in episodes])


def _means(log: Log, values: Floats) -> Floats:
    """By time step, the mean over the episodes that were logged so far."""
    time = np.arange(len(log)) - np.repeat(log.starts, np.diff(log.starts, append=len(log)))
    return np.bincount(time, values) / np.bincount(time)


def _discounted(log: Log, rewards: Floats) -> float:
    return float(rewards @ log.discount ** np.arange(len(rewards)))


def _fitted(log: Log, chance: Floats) -> tuple[Floats, list[Floats]]:
    """For each step: its state's value, and the Q-values of holding and of reporting.

    Q is the state's reward without an accident, less a cost of the loss that all states share, plus
    the discounted value of the state that the action was seen to lead to. An action that was never
    seen in a state is taken to lead where no accident does. The fixed point is solved for directly.
    """
    states, hit = states_in(log), log.accidents
    count, state = len(states.packed), states.before
    after = np.where(log.terminated, count, states.after)  # one more state, worth 0, is the end
    calm = ~hit if not hit.all() else hit
    premium, quiet = np.full(count, log.rewards[calm].mean()), np.arange(count)
    premium[state[calm]], quiet[state[calm]] = log.rewards[calm], after[calm]

    rewards, successors = [], []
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
