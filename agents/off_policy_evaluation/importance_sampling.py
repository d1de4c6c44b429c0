"""Estimators that weight the logged rewards by the ratio of the two policies' probabilities."""

from collections.abc import Callable

import numpy as np

from bm_env import Log
from bm_env.arrays import Floats, Observations
from bm_env.logs.log import in_chunks

TargetPolicy = Callable[[Observations], Floats]


def pdis(log: Log, policy: TargetPolicy, seed: int = 0) -> float:
    """Per-decision importance sampling (Precup, Sutton and Singh, 2000). It is unbiased."""
    weights = importance_weights(log, report_probabilities(log, policy))
    return discounted_sum(log, means_by_step(log, weights * log.rewards))


def wis(log: Log, policy: TargetPolicy, seed: int = 0) -> float:
    """Weighted per-decision importance sampling: the weights of each time step sum to 1.

    Where no episode has any weight left, the logging policy's mean reward is used.
    """
    weights = importance_weights(log, report_probabilities(log, policy))
    total = means_by_step(log, weights)
    rewards = means_by_step(log, log.rewards)
    np.divide(means_by_step(log, weights * log.rewards), total, out=rewards, where=total > 0)
    return discounted_sum(log, rewards)


def report_probabilities(log: Log, policy: TargetPolicy) -> Floats:
    """The target's probability of reporting in each step."""
    probabilities = np.zeros(len(log))
    accident_steps = np.flatnonzero(log.accidents)
    for rows in in_chunks(len(accident_steps), log.size):
        probabilities[accident_steps[rows]] = policy(log.unpack(log.packed[accident_steps[rows]]))
    return probabilities


def importance_weights(log: Log, report_probability: Floats) -> Floats:
    """The product of the importance ratios of an episode's steps so far."""
    ratios = np.where(log.actions, report_probability, 1 - report_probability) / log.probabilities
    episodes = np.split(np.where(log.accidents, ratios, 1), log.starts[1:])
    return np.concatenate([each.cumprod() for each in episodes])


def means_by_step(log: Log, values: Floats) -> Floats:
    """By time step, the mean over the episodes that reach that step."""
    time = np.arange(len(log)) - np.repeat(log.starts, np.diff(log.starts, append=len(log)))
    return np.bincount(time, values) / np.bincount(time)


def discounted_sum(log: Log, rewards: Floats) -> float:
    return float(rewards @ log.discount ** np.arange(len(rewards)))
