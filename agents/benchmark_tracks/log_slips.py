"""Warns of slips in a log that break what our learners and estimators assume.

A `Log` accepts them, since they may be meant: a study may add noise to the rewards, for example.
"""

import numpy as np

from agents.benchmark_tracks.log_states import states_in
from bm_env import Log
from bm_env.arrays import Flags, Floats, Ints
from bm_env.errors import warn


def warn_of_slips(log: Log) -> None:
    for fault in (_fault_of_rewards(log), _fault_of_actions(log), _fault_of_starts(log)):
        if fault:
            warn(fault)


def _by_key(keys: Ints, values: Floats, rows: Flags) -> Floats:
    """For every step, the value of one of these `rows` that has its key, or NaN."""
    table = np.full(keys.max() + 1, np.nan)
    table[keys[rows]] = values[rows]
    return table[keys]


def _fault_of_rewards(log: Log) -> str | None:
    usual = _by_key(states_in(log).before, log.rewards, ~log.accidents)
    excess = log.rewards - usual
    differs = np.abs(excess) > 1e-5 * np.abs(usual)
    if (differs & ~log.accidents).any():
        return (
            "The log's rewards differ between steps without an accident in the same state, and are "
            "taken to be equal there. They may be one step off, or normalised."
        )
    if (differs & (excess > 0)).any():
        return "In the log's rewards, an accident is a gain. Give rewards, which are minus costs."
    return None


def _fault_of_actions(log: Log) -> str | None:
    states = states_in(log)
    has_loss = log.losses > 0
    decisions = 2 * (states.before * (states.kind.max() + 2) + states.kind + 1) + log.actions
    if (has_loss & (_by_key(decisions, states.after, has_loss) != states.after)).any():
        return (
            "In the log, the same decision leads to different states, and it is taken to lead to "
            "one. The actions may be one step off."
        )
    next_class = log.next_packed[:, 0]
    moved = has_loss & (np.abs(_by_key(states.before, next_class, ~log.accidents) - next_class) > 0)
    reported = log.actions == 1
    if moved.sum() >= 10 and (has_loss & reported).sum() >= 10 and not (moved & reported).any():
        return "In the log's actions, only 0 changes the class. Give 0 to hold and 1 to report."
    return None


def _fault_of_starts(log: Log) -> str | None:
    for part, at_start in (("period", 0), ("years_left", 1)):
        if part in log.columns and (log.entries(part)[log.starts] != at_start).any():
            return (
                "Some of the log's episodes do not begin at the start of the contract, and are "
                "taken to. Keep or drop whole episodes."
            )
    return None
