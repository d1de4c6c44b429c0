"""Estimators that weight the logged rewards by the ratio of the two policies' probabilities."""

from collections.abc import Callable

import numpy as np

from bm_env import InputError, Log
from bm_env.arrays import Floats, Observations
from bm_env.errors import shown, warn
from bm_env.logs.log import check_is_log, in_chunks

TargetPolicy = Callable[[Observations], Floats]

_ROUNDING = 1e-6  # of a probability in float32
# The share of the return that a cut may leave out. The whole gain can be 0.25% of the return.
_NEGLIGIBLE = 1e-4


def pdis(log: Log, policy: TargetPolicy, seed: int = 0) -> float:
    """Per-decision importance sampling (Precup, Sutton and Singh, 2000). It is unbiased."""
    weights = _weights_of_whole_episodes(log, policy)
    return discounted_sum(log, means_by_step(log, weights * log.rewards))


def wis(log: Log, policy: TargetPolicy, seed: int = 0) -> float:
    """Weighted per-decision importance sampling: the weights of each time step sum to 1.

    Where no episode has any weight left, the logging policy's mean reward is used.
    """
    weights = _weights_of_whole_episodes(log, policy)
    total = means_by_step(log, weights)
    rewards = means_by_step(log, log.rewards)
    np.divide(means_by_step(log, weights * log.rewards), total, out=rewards, where=total > 0)
    return discounted_sum(log, rewards)


def _weights_of_whole_episodes(log: Log, policy: TargetPolicy) -> Floats:
    weights = importance_weights(log, report_probabilities(log, policy))
    if is_cut_short(log):
        longest = _longest_episode(log)
        warn(
            f"The log's episodes are cut off after at most {longest:,} steps, where the discount "
            f"is still {log.discount**longest:.2g}. Importance sampling leaves out all later "
            "rewards. Use fqe or dr, which bootstrap there, or record longer episodes."
        )
    return weights


def is_cut_short(log: Log) -> bool:
    """Whether rewards that matter lie beyond the end of every episode."""
    return not log.terminated.any() and log.discount ** _longest_episode(log) > _NEGLIGIBLE


def _longest_episode(log: Log) -> int:
    return int(np.diff(log.starts, append=len(log)).max())


def report_probabilities(log: Log, policy: TargetPolicy) -> Floats:
    """The target's probability of reporting in each step."""
    check_is_log(log)
    if not callable(policy):
        raise InputError(
            f"The target policy is a {type(policy).__name__}. Give a function from one-hot "
            "observations to probabilities of reporting, such as lambda x: policy.predict(x)[0]."
        )
    probabilities = np.zeros(len(log))
    accident_steps = np.flatnonzero(log.accidents)
    for rows in in_chunks(len(accident_steps), log.size):
        steps = accident_steps[rows]
        probabilities[steps] = _checked(policy(log.unpack(log.packed[steps])), len(steps))
    return probabilities


def _checked(answer: object, count: int) -> Floats:
    try:
        found = np.asarray(answer, dtype=float)
    except (TypeError, ValueError, RuntimeError):
        found = np.zeros((0, 0))
    if found.shape not in ((), (count,), (count, 1)):
        raise InputError(
            f"The target policy returned {shown(answer)} for {count:,} observations. Return one "
            "probability of reporting for each."
        )
    impossible = ~((found >= -_ROUNDING) & (found <= 1 + _ROUNDING))
    if impossible.any():
        raise InputError(
            f"The target policy returned {found[impossible].flat[0]:g}, which is no probability. "
            "Return that of reporting, from 0 to 1, and not its logarithm or a logit."
        )
    return found.ravel().clip(0, 1)


def importance_weights(log: Log, report_probability: Floats) -> Floats:
    """The product of the importance ratios of an episode's steps so far."""
    if log.probabilities is None:
        raise InputError(
            "This log has no probabilities, which pdis, wis and dr need. Use fqe, or give "
            "LogRecorder the probability of each action."
        )
    differs = np.abs(report_probability - log.actions) > _ROUNDING
    if unsupported := int(((log.losses > 0) & (log.probabilities == 1) & differs).sum()):
        warn(
            f"In {unsupported:,} steps the target may take an action that the logging policy never "
            "takes, so importance weights are biased. Log a policy that explores."
        )
    # Whatever the logging policy is, it reports as often as its probabilities say.
    stated = np.where(log.actions, log.probabilities, 1 - log.probabilities)[log.accidents]
    surplus = (log.actions[log.accidents] - stated).sum()
    if abs(surplus) > 6 * (1 + np.sqrt(stated @ (1 - stated))):
        warn(
            "The log's actions do not follow its probabilities. Give the probability of the action "
            "that was taken, and not that of reporting."
        )
    ratios = np.where(log.actions, report_probability, 1 - report_probability) / log.probabilities
    episodes = np.split(np.where(log.accidents, ratios, 1), log.starts[1:])
    return np.concatenate([each.cumprod() for each in episodes])


def means_by_step(log: Log, values: Floats) -> Floats:
    """By time step, the mean over the episodes that reach that step."""
    time = np.arange(len(log)) - np.repeat(log.starts, np.diff(log.starts, append=len(log)))
    return np.bincount(time, values) / np.bincount(time)


def discounted_sum(log: Log, rewards: Floats) -> float:
    return float(rewards @ log.discount ** np.arange(len(rewards)))
