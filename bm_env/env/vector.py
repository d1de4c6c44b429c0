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
from bm_env.env.journey import Journey
from bm_env.env.render import RENDER_MODES, render
from bm_env.env.rewards import reward_of
from bm_env.env.single import EPISODE_STEPS, BonusMalusEnv, as_actions, warn_of_cut
from bm_env.env.step import loops
from bm_env.errors import InputError, choice, shown, whole
from bm_env.files.loading import ScenarioLike
from bm_env.policy.observation import Layout, Observer
from bm_env.policy.training_record import TrainedOn

Decisions = tuple[Ints, Ints, Floats, Flags]  # environments hit; their kinds, losses, reports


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
        render_mode: str | None = None,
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
        self.stakes = self._dynamics.stakes
        self._model = model = self._dynamics.model
        self.discount = model.discount
        self._neutral = self.scenario.driver.neutral
        if max_episode_steps is None:  # as in gymnasium.make: the registered limit
            max_episode_steps = EPISODE_STEPS
        endless = max_episode_steps == -1  # Gymnasium's value for no limit
        self._limit = 2**62 if endless else whole("max_episode_steps", max_episode_steps)
        self._finite = self.scenario.driver.horizon is not None
        if self._finite and self._limit == EPISODE_STEPS < len(model.layers):
            warn_of_cut(len(model.layers))
        self._same_step = mode is AutoresetMode.SAME_STEP
        self._everyone = np.ones(self.num_envs, dtype=bool)
        self._clock = -1
        self._waiting: Flags | None = None  # the environments whose episodes have ended
        self._journeys: dict[int, Journey] = {}  # by environment, if pictures are wanted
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
        chosen = self._chosen(options.pop("reset_mask", self._everyone))
        fixed = self._drivers.chosen(options) if self._drivers else {}
        classes = self._dynamics.start_class(options, count)
        super().reset(seed=None if seed is None else int(seed))
        if seed is not None or self._clock < 0:
            self._arrivals = Arrivals(self._dynamics, count)
        if chosen.all():
            self._clear()
        elif self._waiting is not None:
            still = self._waiting & ~chosen
            self._waiting = still if still.any() else None
        if classes is not None:
            classes = np.broadcast_to(classes, count)[chosen]
        self._restart(chosen, classes, fixed)
        return self._observe(), self._info(chosen)

    def _chosen(self, mask: object) -> Flags:
        chosen = np.asarray(mask)
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool or not chosen.any():
            raise InputError(
                f'options["reset_mask"] is {shown(mask)}. Give an array of {self.num_envs} '
                "booleans, with True for each environment to reset."
            )
        if self._clock < 0 and not chosen.all():
            raise gymnasium.error.ResetNeeded(
                "Reset all parallel environments once before you reset only some of them."
            )
        return chosen

    def _clear(self) -> None:
        count = self.num_envs
        self._clock = 0
        self._state, self._class = np.zeros((2, count), dtype=np.intp)
        self._deadline = np.zeros(count, dtype=np.int64)
        self._chance: Any = np.zeros(count)
        # Accidents are rare, so only the environments hit are listed, with kinds and losses.
        self._hit: Ints = np.zeros(0, dtype=np.intp)
        self._kind: Ints = np.zeros(0, dtype=np.intp)
        self._loss: Floats = np.zeros(0)
        self._waiting = None

    def step(self, actions: Any) -> tuple[Observations, Floats, Flags, Flags, dict[str, Any]]:
        if self._clock < 0:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        actions = as_actions(actions, (self.num_envs,))
        if self._waiting is not None and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gymnasium.error.ResetNeeded(
                'Some episodes have ended. Call reset(options={"reset_mask": ended}) first.'
            )
        self._clock += 1
        self.steps_taken += 1
        waiting = self._waiting
        self._waiting = None
        before = self._state
        reported = actions.take(self._hit).astype(bool)
        decided = self._hit, self._kind, self._loss, reported
        if waiting is not None and waiting.all():
            rewards = np.zeros(self.num_envs)
        else:
            rewards = self._advance(decided)
        self._move = waiting, before, self._state, decided
        self._moved_by = self._drivers.traits if self._drivers else {}
        if self._journeys:
            move = self.last_move
            for copy in np.flatnonzero(move.stepped).tolist():
                own: list[Any] = [None if part is None else part[copy] for part in move]
                self._journeys[copy].add(Move(*own))
        if waiting is not None:
            rewards[waiting] = 0
            self._restart(waiting)

        terminated = np.zeros(self.num_envs, bool)
        truncated = np.zeros(self.num_envs, bool)
        final: dict[str, Any] = {}
        if self._finite or self._clock >= self._first_deadline:
            terminated = self._state >= self._model.size
            truncated = self._deadline <= self._clock
            done = terminated | truncated
            if done.any() and self._same_step:
                final = {"final_obs": self._observe(), "_final_obs": done}
                final |= {"final_info": self._info(), "_final_info": done.copy()}
                self._restart(done)
            elif done.any():
                self._waiting = done
        return self._observe(), rewards, terminated, truncated, self._info() | final

    def _settled(self, before: Ints, decided: Decisions) -> tuple[Ints, Floats]:
        """The next states and the rewards."""
        state = np.empty(self.num_envs, np.intp)
        rewards = np.empty(self.num_envs)
        loops().advance(*self._dynamics.tables, before, *decided, state, rewards)
        if not self._neutral:
            rewards[decided[0]] = reward_of(self._model, -rewards[decided[0]])
        return state, rewards

    def _advance(self, decided: Decisions) -> Floats:
        model = self._model
        (state, rewards) = self._settled(self._state, decided)
        self._state = state
        if model.within.merged:  # the state forgets a class that no longer matters
            self._class = np.where(model.period[state], self._class, model.class_index[state])
        accidents = self._arrivals.step(self.np_random, self._chance)
        self._hit, self._kind, self._loss = accidents
        if self._finite:
            going_on = state[self._hit] < model.size
            self._hit, self._kind, self._loss = (each[going_on] for each in accidents)
        if self._drivers:
            self._loss = self._loss * self._drivers.traits["loss_factor"][self._hit]
        return rewards

    def _restart(
        self, chosen: Flags, classes: Ints | None = None, fixed: dict[str, Floats] | None = None
    ) -> None:
        copies = chosen.nonzero()[0]
        drivers = self._drivers
        if drivers is None:
            start = self._dynamics.start(self.np_random, len(copies), classes)
        else:
            drivers.draw(self.np_random, copies, fixed or {})
            own = drivers.accident_probability[copies], drivers.traits["loss_factor"][copies]
            start = self._dynamics.start(self.np_random, len(copies), classes, *own)
        state, kind, loss, chance = start
        self._state = self._state.copy()  # `last_move` still refers to the old array
        self._state[copies] = state
        self._class[copies] = self._model.class_index[state]
        if self.render_mode == "rgb_array":
            self._journeys |= {
                x: Journey(self._model, int(self._class[x])) for x in copies.tolist()
            }
        if np.ndim(chance):
            self._chance[copies] = chance
        else:
            self._chance = chance
        kept = ~chosen[self._hit]
        struck = kind >= 0
        self._hit = np.concatenate([self._hit[kept], copies[struck]])
        self._kind = np.concatenate([self._kind[kept], kind[struck]])
        self._loss = np.concatenate([self._loss[kept], loss[struck]])
        self._deadline[copies] = self._clock + self._limit
        self._first_deadline = int(self._deadline.min())

    @property
    def last_move(self) -> VectorMove:
        """The latest step of every environment, for wrappers. A reset does not change it."""
        if not self.steps_taken:
            raise gymnasium.error.ResetNeeded("No step has been taken yet. Call step() first.")
        waiting, before, after, decided = self._move
        count = self.num_envs
        (hit, kinds, losses, reports) = decided
        kind = np.full(count, -1)
        loss = np.zeros(count)
        reported = np.zeros(count, dtype=bool)
        reward = self._settled(before, decided)[
            1
        ]  # afresh, as the caller may have edited its array
        kind[hit] = kinds
        loss[hit] = losses
        reported[hit] = reports
        stepped = self._everyone.copy() if waiting is None else ~waiting
        reward[~stepped] = 0
        traits = {name: values.copy() for name, values in self._moved_by.items()}
        return Move(stepped, before.copy(), after.copy(), kind, loss, reported, reward, **traits)

    def _observe(self) -> Observations:
        rows = np.zeros((self.num_envs, self.observer.size), dtype=np.float32)
        logged = self.observer.logged(self._loss)
        loops().observe(*self.observer.sparse, self._state, self._hit, self._kind, logged, rows)
        if self._drivers:
            self.observer.show_drivers(rows, self._drivers.entries)
        return rows

    def _info(self, valid: Flags | None = None) -> dict[str, Any]:
        model = self._model
        valid = self._everyone if valid is None else valid
        if len(model.position) == len(self.scenario.scale):
            classes = self._state.copy()
        else:
            classes = self._class.copy() if model.within.merged else model.class_index[self._state]
        loss = np.zeros(self.num_envs)
        loss[self._hit] = self._loss
        info = {"class": classes, "_class": valid.copy(), "loss": loss, "_loss": valid.copy()}
        if len(model.kinds) > 1:
            info |= {"kind": np.full(self.num_envs, -1), "_kind": valid.copy()}
            info["kind"][self._hit] = self._kind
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
        kinds[self._hit] = self._kind
        situations = zip(self._state, info["class"], kinds, info["loss"], strict=True)
        return tuple(
            render(self._model, *each, self._journeys.get(copy))
            for copy, each in enumerate(situations)
        )
