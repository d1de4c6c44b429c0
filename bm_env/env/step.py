"""The logic of one step, and the loops that apply it to all parallel environments.

The single environment calls `settle` uncompiled. The vector environment has Numba compile the
loops on first use. Each array that is handed to compiled code costs time, so the tables are packed.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.env.rewards import reward_of
from bm_env.model.states import Model

# The rows of `Tables.transitions` and `Tables.amounts`. There is one _REPORTED row for each kind.
_ACCIDENT_FREE, _HELD, _REPORTED = range(3)
_ACCIDENT_FREE_REWARD, _PREMIUM, _DEDUCTIBLE = range(3)


class Tables(NamedTuple):
    """Transitions and amounts, with a column for each state."""

    transitions: Ints
    amounts: Floats
    compulsory: int  # a bit for each kind
    weight: float

    @property
    def accident_free_reward(self) -> Floats:
        return self.amounts[_ACCIDENT_FREE_REWARD]

    @classmethod
    def of(cls, model: Model) -> "Tables":
        transitions = model.successors().astype(np.uint32)
        amounts = np.array([reward_of(model, model.premium), model.premium, model.deductible])
        compulsory = sum(kind.compulsory << index for index, kind in enumerate(model.kinds))
        return cls(transitions, amounts, compulsory, model.weight)


def settle(
    transitions: Ints,
    amounts: Floats,
    compulsory: int,
    weight: float,
    state: int,
    kind: int,
    loss: float,
    report: bool,
) -> tuple[int, float]:
    """The next state and the step's cost after an accident."""
    if loss > 0 and (report or compulsory >> kind & 1):
        paid = min(loss, amounts[_DEDUCTIBLE, state])
        return transitions[_REPORTED + kind, state], amounts[_PREMIUM, state] + weight * paid
    return transitions[_HELD, state], amounts[_PREMIUM, state] + weight * loss


def _advance(
    transitions: Ints,
    amounts: Floats,
    compulsory: int,
    weight: float,
    states: Ints,
    accident_envs: Ints,
    kinds: Ints,
    losses: Floats,
    reports: Flags,
    next_states: Ints,
    rewards: Floats,
) -> None:
    """Fill `next_states` and `rewards`. In `accident_envs`, the reward is minus the cost."""
    accident_free = transitions[_ACCIDENT_FREE]
    accident_free_reward = amounts[_ACCIDENT_FREE_REWARD]
    for env_index in range(len(states)):
        state = np.uintp(states[env_index])  # unsigned, which skips the check for a negative index
        next_states[env_index] = accident_free[state]
        rewards[env_index] = accident_free_reward[state]
    for at, env_index in enumerate(accident_envs):
        next_states[env_index], cost = settle(
            transitions,
            amounts,
            compulsory,
            weight,
            states[env_index],
            kinds[at],
            losses[at],
            reports[at],
        )
        rewards[env_index] = -cost


def _observe(
    columns: Ints,
    entries: Observations,
    accident_column: int,
    first_kind_column: int,
    states: Ints,
    accident_envs: Ints,
    kinds: Ints,
    encoded_losses: Floats,
    rows: Observations,
) -> None:
    """Fill the zeroed `rows` from `Observer.sparse`, and from losses that are already encoded."""
    for part in range(len(columns)):
        part_columns = columns[part]
        part_entries = entries[part]
        for env_index in range(len(states)):
            state = np.uintp(states[env_index])
            rows[env_index, part_columns[state]] = part_entries[state]
    for at, env_index in enumerate(accident_envs):
        rows[env_index, accident_column] = 1
        rows[env_index, accident_column + 1] = encoded_losses[at]
        if first_kind_column:
            rows[env_index, first_kind_column + kinds[at]] = 1


class Loops(NamedTuple):
    advance: Callable[..., None]
    observe: Callable[..., None]


@cache
def loops() -> Loops:
    from bm_env.compiling import compiled

    return Loops(compiled(_advance, settle), compiled(_observe))
