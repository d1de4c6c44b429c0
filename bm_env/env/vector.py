"""The native vector environment: all parallel environments step together, as arrays."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from bm_env import limits
from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.env.arguments import FixedScenario, SerialisableSpec, observer_of, scenario_with
from bm_env.env.arrivals import Arrivals
from bm_env.env.context_drivers import ContextDrivers
from bm_env.env.dynamics import Dynamics, Move, VectorMove
from bm_env.env.journey import EpisodeHistory
from bm_env.env.render import RENDER_MODES, RenderMode, render
from bm_env.env.rewards import reward_of
from bm_env.env.single import EPISODE_STEPS, BonusMalusEnv, as_actions, warn_of_truncation
from bm_env.env.step import loops
from bm_env.errors import InputError, choice, shown, whole
from bm_env.files.loading import ScenarioLike
from bm_env.policy.observation import Layout, Observer
from bm_env.policy.training_record import TrainedOn

# The environments that have an accident, with its kind, its loss and whether it is reported.
Decisions = tuple[Ints, Ints, Floats, Flags]


class BonusMalusVectorEnv(FixedScenario, SerialisableSpec, VectorEnv[Observations, Any, Any]):
    """Parallel `BonusMalusEnv` environments that share one random generator.

    It takes that class's arguments, and truncates by itself after `max_episode_steps`. With
    `autoreset_mode=AutoresetMode.SAME_STEP`, `info["final_obs"]` is an array with a row for every
    environment, valid where `info["_final_obs"]` is set. An option of `reset` may give a value for
    each environment, and "reset_mask" resets only some of them.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "spain",
        *,
        observation: Layout = "one-hot",
        exploring_starts: bool | str = False,
        hide_history: bool = False,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: RenderMode | None = None,
        trained_on: ScenarioLike | None = None,
        **changes: Any,
    ) -> None:
        scenario = scenario_with(scenario, changes)
        self.observer = observer_of(scenario, observation, hide_history, trained_on)
        self.num_envs = whole("num_envs", num_envs, 1, limits.OBSERVED // self.observer.size)
        modes = [mode.value for mode in AutoresetMode]
        name = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = mode = AutoresetMode(choice("autoreset_mode", name, modes))
        self.metadata = {**BonusMalusEnv.metadata, "autoreset_mode": mode}
        self.render_mode = render_mode and choice("render_mode", render_mode, RENDER_MODES)
        self.show_through(self.observer)
        self.single_action_space = spaces.Discrete(2)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._dynamics = Dynamics(self.scenario, exploring_starts)
        self.has_exploring_starts = bool(exploring_starts)
        self.stakes = self._dynamics.stakes
        self._model = model = self._dynamics.model
        self.discount = model.discount
        self._risk_neutral = self.scenario.driver.neutral
        if max_episode_steps is None:  # as in gymnasium.make: the registered limit
            max_episode_steps = EPISODE_STEPS
        unlimited = max_episode_steps == -1  # Gymnasium's value for no limit
        self._max_episode_steps = (
            2**62 if unlimited else whole("max_episode_steps", max_episode_steps)
        )
        self._finite_horizon = self.scenario.driver.horizon is not None
        if self._finite_horizon and self._max_episode_steps == EPISODE_STEPS < len(model.layers):
            warn_of_truncation(len(model.layers))
        self._same_step = mode is AutoresetMode.SAME_STEP
        self._all_envs = np.ones(self.num_envs, dtype=bool)
        self._clock = -1
        self._needs_reset: Flags | None = None  # the environments whose episodes have ended
        self._histories: dict[int, EpisodeHistory] = {}  # by environment, if pictures are wanted
        self.steps_taken = 0  # over all episodes

    def show_through(self, observer: Observer) -> None:
        """Use another observer of this scenario. Call this before the first reset."""
        self.observer = observer
        self.single_observation_space = observer.space
        TrainedOn.of(observer).attach_to(self.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._drivers = ContextDrivers(observer, self.num_envs) if self.scenario.context else None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        if not (seed is None or isinstance(seed, int | np.integer)):
            raise InputError(
                "The parallel environments share one generator. Give one whole number as the seed."
            )
        count = self.num_envs
        options = dict(options or {})
        reset_mask = self._checked_reset_mask(options.pop("reset_mask", self._all_envs))
        fixed = self._drivers.pop_fixed_traits(options) if self._drivers else {}
        classes = self._dynamics.start_class(options, count)
        super().reset(seed=None if seed is None else int(seed))
        if seed is not None or self._clock < 0:
            self._arrivals = Arrivals(self._dynamics, count)
        if reset_mask.all():
            self._clear()
        elif self._needs_reset is not None:
            remaining = self._needs_reset & ~reset_mask
            self._needs_reset = remaining if remaining.any() else None
        if classes is not None:
            classes = np.broadcast_to(classes, count)[reset_mask]
        self._restart(reset_mask, classes, fixed)
        return self._observe(), self._info(reset_mask)

    def _checked_reset_mask(self, mask: object) -> Flags:
        reset_mask = np.asarray(mask)
        if reset_mask.shape != (self.num_envs,) or reset_mask.dtype != bool or not reset_mask.any():
            raise InputError(
                f'options["reset_mask"] is {shown(mask)}. Give an array of {self.num_envs} '
                "booleans, with True for each environment to reset."
            )
        if self._clock < 0 and not reset_mask.all():
            raise gymnasium.error.ResetNeeded(
                "Reset all parallel environments once before you reset only some of them."
            )
        return reset_mask

    def _clear(self) -> None:
        count = self.num_envs
        self._clock = 0
        self._state, self._class = np.zeros((2, count), dtype=np.intp)
        self._deadline = np.zeros(count, dtype=np.int64)
        self._accident_probability: Any = np.zeros(count)
        # Accidents are rare, so only the environments that have one are listed.
        self._accident_envs: Ints = np.zeros(0, dtype=np.intp)
        self._kind: Ints = np.zeros(0, dtype=np.intp)
        self._loss: Floats = np.zeros(0)
        self._needs_reset = None

    def step(self, actions: Any) -> tuple[Observations, Floats, Flags, Flags, dict[str, Any]]:
        if self._clock < 0:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        actions = as_actions(actions, (self.num_envs,))
        if self._needs_reset is not None and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gymnasium.error.ResetNeeded(
                'Some episodes have ended. Call reset(options={"reset_mask": ended}) first.'
            )
        self._clock += 1
        self.steps_taken += 1
        needs_reset = self._needs_reset
        self._needs_reset = None
        before = self._state
        reported = actions.take(self._accident_envs).astype(bool)
        decisions = self._accident_envs, self._kind, self._loss, reported
        if needs_reset is not None and needs_reset.all():
            rewards = np.zeros(self.num_envs)
        else:
            rewards = self._advance(decisions)
        self._last_step = needs_reset, before, self._state, decisions
        self._last_arrivals = self._accident_envs, self._kind, self._loss
        self._last_traits = self._drivers.traits if self._drivers else {}
        if self._histories:
            move = self.last_move
            for env_index in np.flatnonzero(move.stepped).tolist():
                own: list[Any] = [None if part is None else part[env_index] for part in move]
                self._histories[env_index].add(Move(*own))
        if needs_reset is not None:
            rewards[needs_reset] = 0
            self._restart(needs_reset)

        terminated = np.zeros(self.num_envs, bool)
        truncated = np.zeros(self.num_envs, bool)
        final: dict[str, Any] = {}
        if self._finite_horizon or self._clock >= self._first_deadline:
            terminated = self._state >= self._model.size
            truncated = self._deadline <= self._clock
            done = terminated | truncated
            if done.any() and self._same_step:
                final = {"final_obs": self._observe(), "_final_obs": done}
                final |= {"final_info": self._info(), "_final_info": done.copy()}
                self._restart(done)
            elif done.any():
                self._needs_reset = done
        return self._observe(), rewards, terminated, truncated, self._info() | final

    def _settle(self, before: Ints, decisions: Decisions) -> tuple[Ints, Floats]:
        """The next states and the rewards."""
        state = np.empty(self.num_envs, np.intp)
        rewards = np.empty(self.num_envs)
        loops().advance(*self._dynamics.tables, before, *decisions, state, rewards)
        if not self._risk_neutral:
            rewards[decisions[0]] = reward_of(self._model, -rewards[decisions[0]])
        return state, rewards

    def _advance(self, decisions: Decisions) -> Floats:
        model = self._model
        state, rewards = self._settle(self._state, decisions)
        self._state = state
        if model.within.merged:  # the state forgets a class that no longer matters
            self._class = np.where(model.period[state], self._class, model.class_index[state])
        accidents = self._arrivals.step(self.np_random, self._accident_probability)
        self._accident_envs, self._kind, self._loss = accidents
        if self._finite_horizon:
            continuing = state[self._accident_envs] < model.size
            self._accident_envs, self._kind, self._loss = (each[continuing] for each in accidents)
        if self._drivers:
            self._loss = self._loss * self._drivers.traits["loss_factor"][self._accident_envs]
        return rewards

    def _restart(
        self, reset_mask: Flags, classes: Ints | None = None, fixed: dict[str, Floats] | None = None
    ) -> None:
        env_indices = reset_mask.nonzero()[0]
        drivers = self._drivers
        if drivers is None:
            start = self._dynamics.start(self.np_random, len(env_indices), classes)
        else:
            drivers.draw(self.np_random, env_indices, fixed or {})
            own = (
                drivers.accident_probability[env_indices],
                drivers.traits["loss_factor"][env_indices],
            )
            start = self._dynamics.start(self.np_random, len(env_indices), classes, *own)
        state, kind, loss, accident_probability = start
        self._state = self._state.copy()  # `last_move` still refers to the old array
        self._state[env_indices] = state
        self._class[env_indices] = self._model.class_index[state]
        if self.render_mode == "rgb_array":
            self._histories |= {
                x: EpisodeHistory(self._model, int(self._class[x])) for x in env_indices.tolist()
            }
        if np.ndim(accident_probability):
            self._accident_probability[env_indices] = accident_probability
        else:
            self._accident_probability = accident_probability
        kept = ~reset_mask[self._accident_envs]
        has_accident = kind >= 0
        self._accident_envs = np.concatenate([self._accident_envs[kept], env_indices[has_accident]])
        self._kind = np.concatenate([self._kind[kept], kind[has_accident]])
        self._loss = np.concatenate([self._loss[kept], loss[has_accident]])
        self._deadline[env_indices] = self._clock + self._max_episode_steps
        self._first_deadline = int(self._deadline.min())

    @property
    def last_move(self) -> VectorMove:
        """The latest step of every environment, for wrappers. A reset does not change it."""
        if not self.steps_taken:
            raise gymnasium.error.ResetNeeded("No step has been taken yet. Call step() first.")
        needs_reset, before, after, decisions = self._last_step
        count = self.num_envs
        accident_envs, kinds, losses, reports = decisions
        kind = np.full(count, -1)
        loss = np.zeros(count)
        reported = np.zeros(count, dtype=bool)
        # Compute the rewards again, since the caller may have edited the array that `step` gave.
        reward = self._settle(before, decisions)[1]
        kind[accident_envs] = kinds
        loss[accident_envs] = losses
        reported[accident_envs] = reports
        stepped = self._all_envs.copy() if needs_reset is None else ~needs_reset
        reward[~stepped] = 0
        traits = {name: values.copy() for name, values in self._last_traits.items()}
        return Move(stepped, before.copy(), after.copy(), kind, loss, reported, reward, **traits)

    @property
    def last_arrival(self) -> tuple[Ints, Floats]:
        """The kind and loss that the latest step led to in every environment, before any reset."""
        accident_envs, kinds, losses = self._last_arrivals
        kind = np.full(self.num_envs, -1)
        loss = np.zeros(self.num_envs)
        kind[accident_envs] = kinds
        loss[accident_envs] = losses
        return kind, loss

    def _observe(self) -> Observations:
        rows = np.zeros((self.num_envs, self.observer.size), dtype=np.float32)
        logged = self.observer.logged(self._loss)
        loops().observe(
            *self.observer.sparse, self._state, self._accident_envs, self._kind, logged, rows
        )
        if self._drivers:
            self.observer.show_drivers(rows, self._drivers.entries)
        return rows

    def _info(self, valid: Flags | None = None) -> dict[str, Any]:
        model = self._model
        valid = self._all_envs if valid is None else valid
        if len(model.position) == len(self.scenario.scale):
            classes = self._state.copy()
        else:
            classes = self._class.copy() if model.within.merged else model.class_index[self._state]
        loss = np.zeros(self.num_envs)
        loss[self._accident_envs] = self._loss
        info = {"class": classes, "_class": valid.copy(), "loss": loss, "_loss": valid.copy()}
        if len(model.kinds) > 1:
            info |= {"kind": np.full(self.num_envs, -1), "_kind": valid.copy()}
            info["kind"][self._accident_envs] = self._kind
        for name, values in self._drivers.traits.items() if self._drivers else ():
            info |= {name: values.copy(), f"_{name}": valid.copy()}
        return info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._clock < 0:
            raise gymnasium.error.ResetNeeded("Call reset() before render().")
        info = self._info()
        kinds = np.full(self.num_envs, -1)
        kinds[self._accident_envs] = self._kind
        situations = zip(self._state, info["class"], kinds, info["loss"], strict=True)
        return tuple(
            render(self._model, *each, self._histories.get(env_index))
            for env_index, each in enumerate(situations)
        )
