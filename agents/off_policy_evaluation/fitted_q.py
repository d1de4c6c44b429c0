"""Estimators that fit the target policy's Q-function to the log."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from agents.benchmark_tracks.log_slips import warn_of_slips
from agents.benchmark_tracks.log_states import states_in
from agents.off_policy_evaluation.importance_sampling import (
    TargetPolicy,
    discounted_sum,
    importance_weights,
    is_cut_short,
    means_by_step,
    report_probabilities,
)
from agents.step_costs import StepCosts, Steps, steps_in, steps_of
from bm_env import Log
from bm_env.arrays import Flags, Floats
from bm_env.errors import warn
from bm_env.logs.packing import packed_columns

_MAX_GUESSED = 0.001


@dataclass(frozen=True)
class _QFunction:
    """A fitted Q-function at each step of a log."""

    value: Floats  # of the step's state, before its accident is drawn
    next_value: Floats  # of the state that the step led to
    hold: Floats
    report: Floats
    guessed: float  # the share of the target's discounted steps that the log does not show


def fqe(log: Log, policy: TargetPolicy, seed: int = 0) -> float:
    """Fitted Q evaluation (Le, Voloshin and Yue, 2019), with a table over the states."""
    report_probability = report_probabilities(log, policy)
    warn_of_slips(log)
    fitted = _fit(log, report_probability, np.ones(len(log), dtype=bool))
    _warn_if_guessed(fitted)
    return float(fitted.value[log.starts].mean())


def dr(log: Log, policy: TargetPolicy, seed: int = 0) -> float:
    """The doubly robust estimator (Jiang and Li, 2016), with the Q-function of `fqe`.

    Even and odd episodes each correct a model that was fitted to the others. On its own episodes a
    model would depend on the actions that it is corrected by, which biases the estimate.
    """
    report_probability = report_probabilities(log, policy)
    weights = importance_weights(log, report_probability)
    warn_of_slips(log)
    is_even = log.starts.searchsorted(np.arange(len(log)), "right") % 2 == 0
    folds = [(is_even, ~is_even), (~is_even, is_even)]
    if len(log.starts) == 1:
        warn(
            "This log has one episode, so dr corrects its model by the steps that it was fitted "
            "to, and is not doubly robust. Record a longer log."
        )
        folds = [(~is_even, ~is_even)]

    expected = np.zeros(len(log))
    corrections = np.zeros(len(log))
    for fitted_to, corrected in folds:
        q = _fit(log, report_probability, fitted_to)
        if is_cut_short(log) and corrected[0]:  # otherwise the steps correct every guess
            _warn_if_guessed(q)
        own = q.hold + report_probability * (q.report - q.hold)
        # After an episode's last step comes the model's value, which is 0 only at the horizon.
        later = np.where(log.terminated | log.truncated, q.next_value, np.roll(own, -1))
        taken = np.where(log.accidents & (log.actions == 1), q.report, q.hold)
        errors = log.rewards + log.discount * later - taken
        expected[corrected] = own[corrected]
        corrections[corrected] = (weights * errors)[corrected]
    return float(expected[log.starts].mean()) + discounted_sum(log, means_by_step(log, corrections))


def _warn_if_guessed(fitted: _QFunction) -> None:
    if fitted.guessed > _MAX_GUESSED:
        warn(
            "The log does not show some states, actions or costs that the target meets, so the "
            "estimate rests partly on guesses. Record more or longer episodes, with a policy that "
            "explores."
        )


def _fit(log: Log, report_probability: Floats, used: Flags) -> _QFunction:
    """Fit Q to the `used` steps, by solving for the fixed point directly.

    Q is the step's reward, plus the discounted value of the state that the action was seen to lead
    to. An action that was never seen in a state is taken to lead to the accident-free successor.
    """
    states = states_in(log)
    count = len(states.packed)
    state = states.before
    after = np.where(log.terminated, count, states.after)  # one more state, worth 0, is the end
    accident_free_state = np.arange(count)
    for rows in used & ~log.actions.astype(bool), used & ~log.accidents:
        accident_free_state[state[rows]] = after[rows]
    kind = np.where(log.losses > 0, states.kind, -1)  # a loss of 0 makes no claim
    successors = []
    was_seen = np.zeros((kind.max() + 2, count), dtype=bool)  # a report, by kind and state
    was_seen[-1] = True
    for action in (0, 1):
        taken = used & (kind >= 0) & (log.actions == action)
        # The last row is for no accident.
        leads_to = np.tile(accident_free_state, (kind.max() + 2, 1))
        leads_to[kind[taken], state[taken]] = after[taken]
        successors.append(leads_to[kind, state])
    reports = used & (log.actions == 1)
    was_seen[kind[reports], state[reports]] = True
    *rewards, is_cost_known = _rewards(log, used)

    visits = np.bincount(state[used], minlength=count + 1)
    transitions = sparse.csc_array((count + 1, count + 1))
    mean_rewards = np.zeros(count + 1)
    probabilities = 1 - report_probability, report_probability
    for probability, reward, successor in zip(probabilities, rewards, successors, strict=True):
        share = probability[used] / visits[state[used]]
        transitions += sparse.csc_array((share, (state[used], successor[used])), transitions.shape)
        mean_rewards += np.bincount(state[used], share * reward[used], count + 1)
    # A state without a step of its own is taken to earn the mean reward from then on.
    unseen = np.flatnonzero(visits[:count] == 0)
    annuities = _annuities(log)
    mean_rewards[unseen] = log.rewards[used].mean() * annuities[unseen]
    system = sparse.csc_matrix(sparse.identity(count + 1) - log.discount * transitions)
    guesses = np.where(is_cost_known, 0, 1 - report_probability)
    guesses += report_probability * ~was_seen[kind, state]
    guessed = np.bincount(state[used], guesses[used], count + 1) / np.maximum(visits, 1)
    steps = np.minimum(visits, 1).astype(float)
    guessed[unseen] = steps[unseen] = annuities[unseen]
    values, guessed, steps = spsolve(system, np.column_stack([mean_rewards, guessed, steps])).T
    hold, report = (r + log.discount * values[s] for r, s in zip(rewards, successors, strict=True))
    return _QFunction(
        values[state], values[after], hold, report, guessed[state[0]] / steps[state[0]]
    )


def _rewards(log: Log, used: Flags) -> tuple[Floats, Floats, Flags]:
    """Each step's reward for holding and for reporting, and whether the `used` steps show it."""
    steps = steps_of(log.columns, log.packed, log.actions, log.rewards)
    kinds = max(steps.kind.max() + 1, 1)
    costs = StepCosts(Steps(*(each[used] for each in steps)), log.columns["class"].stop, kinds)
    class_index = steps.class_index
    base = np.where(steps.is_first_period, costs.premium_reward[class_index], costs.later_reward)
    holding = steps.loss * np.exp(costs.log_unit_costs(class_index, steps.loss))
    reporting = np.minimum(holding, costs.of_reporting[class_index])
    is_compulsory = costs.is_compulsory[steps.kind]
    is_known = is_compulsory | (steps.loss <= costs.largest[class_index])
    return base - np.where(is_compulsory, reporting, holding), base - reporting, is_known


def _annuities(log: Log) -> Floats:
    """By state, the discounted number of steps that the contract has left."""
    packed = states_in(log).packed
    if "years_left" not in log.columns:
        return np.full(len(packed), 1 / (1 - log.discount))
    parts = packed_columns(log.columns)
    years_left = packed[:, parts["years_left"].start]
    period = packed[:, parts.get("period", slice(0))].sum(axis=1)
    periods = steps_in(period)
    steps = periods * (np.rint(years_left * steps_in(1 - years_left)) - period)
    return steps if log.discount == 1 else (1 - log.discount**steps) / (1 - log.discount)
