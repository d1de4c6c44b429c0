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

# The rows of `Tables.moves` and `Tables.amounts`. There is one _REPORTED row for each kind.
_QUIET, _HELD, _REPORTED = range(3)
_QUIET_REWARD, _PREMIUM, _DEDUCTIBLE = range(3)


class Tables(NamedTuple):
    """Transitions and amounts, with a column for each state."""

    moves: Ints
    amounts: Floats
    compulsory: int  # a bit for each kind
    weight: float

    @property
    def accident_free_reward(self) -> Floats:
        return self.amounts[_QUIET_REWARD]

    @classmethod
    def of(cls, model: Model) -> "Tables":
        moves = np.vstack([model.accident_free, model.held, model.reported]).astype(np.uint32)
        amounts = np.array([reward_of(model, model.premium), model.premium, model.deductible])
        compulsory = sum(kind.compulsory << index for index, kind in enumerate(model.kinds))
        return cls(moves, amounts, compulsory, model.weight)


def settle(
    moves: Ints,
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
        return moves[_REPORTED + kind, state], amounts[_PREMIUM, state] + weight * paid
    return moves[_HELD, state], amounts[_PREMIUM, state] + weight * loss


def _advance(
    moves: Ints,
    amounts: Floats,
    compulsory: int,
    weight: float,
    states: Ints,
    hit: Ints,
    kinds: Ints,
    losses: Floats,
    reports: Flags,
    after: Ints,
    rewards: Floats,
) -> None:
    """Fills `after` and `rewards`. Environments that are `hit` get minus the cost as reward."""
    quiet = moves[_QUIET]
    accident_free_reward = amounts[_QUIET_REWARD]
    for copy in range(len(states)):
        state = np.uintp(states[copy])  # unsigned, which skips the check for a negative index
        after[copy] = quiet[state]
        rewards[copy] = accident_free_reward[state]
    for at, copy in enumerate(hit):
        after[copy], cost = settle(
            moves, amounts, compulsory, weight, states[copy], kinds[at], losses[at], reports[at]
        )
        rewards[copy] = -cost


def _observe(
    columns: Ints,
    entries: Observations,
    flag: int,
    first_kind: int,
    states: Ints,
    hit: Ints,
    kinds: Ints,
    logged: Floats,
    rows: Observations,
) -> None:
    """Fills `rows` of zeros, from `Observer.sparse` and `Observer.logged` losses."""
    for part in range(len(columns)):
        where = columns[part]
        what = entries[part]
        for copy in range(len(states)):
            state = np.uintp(states[copy])
            rows[copy, where[state]] = what[state]
    for at, copy in enumerate(hit):
        rows[copy, flag] = 1
        rows[copy, flag + 1] = logged[at]
        if first_kind:
            rows[copy, first_kind + kinds[at]] = 1


class Loops(NamedTuple):
    advance: Callable[..., None]
    observe: Callable[..., None]


@cache
def loops() -> Loops:
    from bm_env.compiling import compiled

    return Loops(compiled(_advance, settle), compiled(_observe))
