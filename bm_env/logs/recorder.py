"""A wrapper that logs the steps of a user's own loop.

It reads each step from the environment itself, so no wrapper can change what it records.
"""

from array import array
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper
from numpy.typing import ArrayLike

from bm_env.arrays import Flags, Floats, Observations
from bm_env.env.dynamics import AnyMove, Move
from bm_env.env.single import BonusMalusEnv, as_actions
from bm_env.env.vector import BonusMalusVectorEnv
from bm_env.errors import InputError, shown
from bm_env.logs.log import Log, in_chunks
from bm_env.logs.origin import joined, origin_of
from bm_env.logs.packing import pack
from bm_env.policy.observation import Observer
from bm_env.scenario.environments import observer_in

_WRONG_ENV_MESSAGE = (
    "LogRecorder needs a BonusMalus environment of Gymnasium, single or vector. For "
    "Stable-Baselines3, wrap first: BonusMalusVecEnv(LogRecorder(gymnasium.make_vec(...)))."
)
# What is kept of each step.
_COLUMNS = (
    *("env", "is_first", "action", "probability", "reward"),
    *("before", "kind", "loss", "after", "next_kind", "next_loss", "frequency", "loss_factor"),
)


class _Recording:
    """The steps of some parallel environments, or of a single one with the `shape` ()."""

    def __init__(self, env: Any, shape: tuple[int, ...]) -> None:
        self._base = env.unwrapped
        self._shape = shape
        self._is_looped = isinstance(self._base, SyncVectorEnv | AsyncVectorEnv)
        if self._is_looped:
            is_ours = all(self._base.call("has_wrapper_attr", "last_arrival"))
        else:
            is_ours = isinstance(self._base, BonusMalusEnv | BonusMalusVectorEnv)
        if not is_ours:
            raise InputError(_WRONG_ENV_MESSAGE)
        if np.any(self._ask("has_exploring_starts")):
            raise InputError(
                "A log's episodes start in the entry class, with true losses. Leave "
                "exploring_starts out."
            )
        if getattr(env, "single_action_space", env.action_space) != spaces.Discrete(2):
            raise _changed_actions()
        self._scenario = observer_in(env).scenario
        self._rows = array("d")
        self._envs = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._is_first = np.ones(shape, dtype=bool)
        self._steps_taken = np.array(self._ask("steps_taken"))

    def _ask(self, name: str) -> Any:
        return self._base.get_attr(name) if self._is_looped else getattr(self._base, name)

    def reset(self, env: Any, seed: Any, options: dict[str, Any] | None) -> Any:
        given = dict(options or {})
        entry = self._scenario.scale.entry
        if np.any(np.asarray(given.get("class", entry)) != entry):
            raise InputError('A log\'s episodes start in the entry class. Leave "class" out.')
        outcome = env.reset(seed=seed, options=options)
        self._is_first = self._is_first | given.get("reset_mask", True)
        self._steps_taken = np.array(self._ask("steps_taken"))
        return outcome

    def step(self, env: Any, action: Any, probability: ArrayLike | None) -> Any:
        actions = as_actions(action, self._shape)
        probabilities = self._checked(probability)
        outcome = env.step(action)
        steps = self._ask("steps_taken") - self._steps_taken
        self._steps_taken = self._steps_taken + steps
        if steps.max() > 1:
            raise InputError(
                "The environment took steps that LogRecorder did not see. Call step on the "
                "recorder, and put it inside any wrapper that takes several steps at once."
            )
        if steps.any():
            self._add(steps > 0, actions, probabilities)
        self._is_first = self._is_first | outcome[2] | outcome[3]
        return outcome

    def _checked(self, probability: ArrayLike | None) -> Floats:
        if probability is None:
            return np.full(self._shape, np.nan)
        try:
            # A tensor that has a gradient gives its values only as a list.
            values = probability.tolist() if hasattr(probability, "tolist") else probability
            given = np.asarray(values, dtype=float)
            given = given.reshape(self._shape) if given.ndim else np.full(self._shape, given)
            if ((given > 0) & (given <= 1)).all():
                return given
        except (TypeError, ValueError, RuntimeError):
            pass
        each = f" for each of the {self._shape[0]} environments" if self._shape else ""
        raise InputError(
            f"probability is {shown(probability)}. Give the probability of the action that is "
            f"taken{each}: a number above 0 and at most 1, and not its logarithm."
        )

    def _add(self, stepped: Flags, actions: Any, probabilities: Floats) -> None:
        move: AnyMove = self._ask("last_move")
        arrival = self._ask("last_arrival")
        if self._is_looped:
            move = Move(*map(np.array, zip(*move, strict=True)))
            arrival = np.transpose(arrival)
        stepped = stepped & move.stepped
        actions_taken = np.where(move.kind >= 0, move.reported, actions)
        traits = (move.frequency, move.loss_factor) if self._scenario.context else (0, 0)
        decision = self._envs, self._is_first, actions_taken, probabilities, move.reward
        situations = move.before, move.kind, move.loss, move.after, *arrival
        rows = np.empty((*self._shape, len(_COLUMNS)))
        for index, column in enumerate((*decision, *situations, *traits)):
            rows[..., index] = column
        self._rows.frombytes(rows[stepped].tobytes())
        self._is_first = self._is_first & ~stepped
        if np.any(stepped & (actions_taken != actions)):
            raise _changed_actions()

    def log(self) -> Log:
        if not self._rows:
            raise InputError("Nothing is recorded yet. Call step on the recorder first.")
        rows = np.array(self._rows).reshape(-1, len(_COLUMNS))
        steps = dict(zip(_COLUMNS, rows[np.argsort(rows[:, 0], kind="stable")].T, strict=True))
        observer = Observer(self._scenario)
        packed = _packed(observer, steps["before"], steps["kind"], steps["loss"], steps)
        after = _packed(observer, steps["after"], steps["next_kind"], steps["next_loss"], steps)
        # An episode goes on if the loop ignores its truncation. A reset that bypassed the recorder
        # shows as a step that does not follow the one before.
        is_first = (steps["is_first"] > 0) & (steps["before"] == self._scenario.scale.entry)
        restarted = is_first[1:] | (after[:-1] != packed[1:]).any(axis=1)
        terminated = steps["after"] >= self._scenario.model.size
        probabilities = steps["probability"].copy()
        if not np.isnan(probabilities).all():  # it has no use in a step without an accident
            probabilities[np.isnan(probabilities) & (steps["kind"] < 0)] = 1
        arrays = {
            "packed": packed,
            "next_packed": after,
            "actions": steps["action"],
            "rewards": steps["reward"],
            "terminated": terminated,
            "truncated": np.append(restarted, True) & ~terminated,
            "probabilities": probabilities,
            "losses": steps["loss"],
        }
        source = f"A loop under LogRecorder, on {self._scenario!r}."
        return joined([arrays], origin_of(self._scenario, source))


def _packed(
    observer: Observer, state: Floats, kind: Floats, loss: Floats, traits: dict[str, Floats]
) -> Observations:
    chunks = []
    for rows in in_chunks(len(state), observer.size):
        accidents = np.flatnonzero(kind[rows] >= 0)
        seen = observer.of_states(
            state[rows].astype(int),
            accidents,
            kind[rows][accidents].astype(int),
            loss[rows][accidents],
        )
        drivers = {name: traits[name][rows] for name in observer.ranges}
        observer.show_drivers(seen, observer.driver_entries(drivers))
        chunks.append(pack(seen, observer.columns["class"].stop))
    return np.concatenate(chunks)


def _changed_actions() -> InputError:
    return InputError(
        "A wrapper inside LogRecorder changes the actions. Put LogRecorder inside it."
    )


class LogRecorder(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Logs the steps of a single or a vector `env`, in any autoreset mode.

    The log has the environment's own rewards and one-hot observations, whatever wrappers or
    options change what the agent sees.
    """

    __module__ = "bm_env"  # stored specs name the wrapper by its module

    def __new__(cls, env: Any = None) -> Any:
        # One name wraps both, and Gymnasium's two kinds of wrapper share no base.
        return _VectorRecorder(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any) -> None:
        if not isinstance(env, gymnasium.Env):
            raise InputError(_WRONG_ENV_MESSAGE)
        self._recording = _Recording(env, ())
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self._recording.reset(self.env, seed, options)

    def step(self, action: Any, probability: ArrayLike | None = None) -> Any:
        """Take the `action`, to which the policy gave this `probability`, if that is known."""
        return self._recording.step(self.env, action, probability)

    def log(self) -> Log:
        """The steps so far. Episodes that are still running are marked as truncated."""
        return self._recording.log()


class _VectorRecorder(VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self._recording = _Recording(env, (env.num_envs,))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        return self._recording.reset(self.env, seed, options)

    def step(self, actions: Any, probability: ArrayLike | None = None) -> Any:
        return self._recording.step(self.env, actions, probability)

    def log(self) -> Log:
        return self._recording.log()
