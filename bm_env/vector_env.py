"""The native vector environment: all copies step together, as arrays."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from bm_env import limits
from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.arrivals import Arrivals
from bm_env.dynamics import Dynamics
from bm_env.env import EPISODE_STEPS, BonusMalusEnv, as_actions, warn_of_cut
from bm_env.errors import InputError, choice, whole
from bm_env.loading import ScenarioLike, load_scenario
from bm_env.observation import Observer
from bm_env.render import RENDER_MODES, render


class BonusMalusVectorEnv(VectorEnv[Observations, Any, Any]):
    """Copies of `BonusMalusEnv` that share one random generator.

    It takes that class's arguments, and truncates by itself after `max_episode_steps`. With
    `autoreset_mode=AutoresetMode.SAME_STEP`, `info["final_obs"]` is an array with a row for every
    copy, valid where `info["_final_obs"]` is set. The "class" option may give one for each copy.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "spain",
        *,
        observation: str = "one-hot",
        exploring_starts: bool = False,
        hide_history: bool = False,
        max_episode_steps: int = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        self.scenario = load_scenario(scenario)
        self.observer = Observer(self.scenario, observation, hide_history)
        self.num_envs = whole("num_envs", num_envs, 1, limits.OBSERVED // self.observer.size)
        modes = [AutoresetMode.NEXT_STEP.value, AutoresetMode.SAME_STEP.value]
        name = getattr(autoreset_mode, "value", autoreset_mode)
        mode = AutoresetMode(choice("autoreset_mode", name, modes))
        self.metadata = {**BonusMalusEnv.metadata, "autoreset_mode": mode}
        self.render_mode = render_mode and choice("render_mode", render_mode, RENDER_MODES)
        self.single_observation_space = self.observer.space
        self.single_action_space = spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._dynamics = Dynamics(self.scenario, exploring_starts)
        self._model = model = self._dynamics.model
        self.discount = model.discount
        endless = max_episode_steps == -1  # Gymnasium's word for no limit
        self._limit = 2**62 if endless else whole("max_episode_steps", max_episode_steps)
        self._finite = self.scenario.driver.horizon is not None
        if self._finite and self._limit == EPISODE_STEPS < len(model.layers):
            warn_of_cut(len(model.layers))
        self._same_step = mode is AutoresetMode.SAME_STEP
        self._everyone = np.ones(self.num_envs, dtype=bool)
        self._clock = -1

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        if not (seed is None or isinstance(seed, int | np.integer)):
            raise InputError("The copies share one generator. Give one whole number as the seed.")
        super().reset(seed=None if seed is None else int(seed))
        count = self.num_envs
        classes = self._dynamics.start_class(options, count)
        if seed is not None or self._clock < 0:
            self._arrivals = Arrivals(self._dynamics, count)
        self._clock = 0
        self._state, self._class = np.zeros((2, count), dtype=np.intp)
        self._deadline = np.zeros(count, dtype=np.int64)
        self._chance: Any = np.zeros(count)
        # Accidents are rare, so they are kept as a list: the copies hit, the kinds, the losses.
        self._hit: Ints = np.zeros(0, dtype=np.intp)
        self._kind: Ints = np.zeros(0, dtype=np.intp)
        self._loss: Floats = np.zeros(0)
        self._waiting: Flags | None = None
        self._restart(self._everyone, classes)
        return self._observe(), self._info()

    def step(self, actions: Any) -> tuple[Observations, Floats, Flags, Flags, dict[str, Any]]:
        if self._clock < 0:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        actions = as_actions(actions, (self.num_envs,))
        self._clock += 1
        waiting, self._waiting = self._waiting, None
        before = self._state
        if waiting is not None and waiting.all():
            rewards = np.zeros(self.num_envs)
        else:
            rewards = self._advance(actions)
        self._move = before, self._state, waiting
        if waiting is not None:
            rewards[waiting] = 0
            self._restart(waiting)

        terminated, truncated = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        final: dict[str, Any] = {}
        if self._finite or self._clock >= self._first_deadline:
            terminated, truncated = self._state >= self._model.size, self._deadline <= self._clock
            done = terminated | truncated
            if done.any() and self._same_step:
                final = {"final_obs": self._observe(), "_final_obs": done}
                final |= {"final_info": self._info(), "_final_info": done.copy()}
                self._restart(done)
            elif done.any():
                self._waiting = done
        return self._observe(), rewards, terminated, truncated, self._info() | final

    def _advance(self, actions: Ints) -> Floats:
        model, dynamics, hit = self._model, self._dynamics, self._hit
        state = model.quiet.take(self._state, mode="clip")  # "clip" skips the bounds checks
        rewards = dynamics.quiet_reward.take(self._state, mode="clip")
        state[hit], rewards[hit] = dynamics.settle(
            self._state[hit], self._kind, self._loss, actions[hit] == 1
        )
        self._state = state
        if model.within.merged:  # the state forgets a class that no longer matters
            self._class = np.where(model.period[state], self._class, model.class_index[state])
        accidents = self._arrivals.step(self.np_random, self._chance)
        self._hit, self._kind, self._loss = accidents
        if self._finite:
            going_on = state[self._hit] < model.size
            self._hit, self._kind, self._loss = (each[going_on] for each in accidents)
        return rewards

    def _restart(self, chosen: Flags, classes: Ints | None = None) -> None:
        copies = chosen.nonzero()[0]
        state, kind, loss, chance = self._dynamics.start(self.np_random, len(copies), classes)
        self._state = self._state.copy()  # the last move still refers to the old array
        self._state[copies], self._class[copies] = state, self._model.class_index[state]
        if np.ndim(chance):
            self._chance[copies] = chance
        else:
            self._chance = chance
        kept, struck = ~chosen[self._hit], kind >= 0
        self._hit = np.concatenate([self._hit[kept], copies[struck]])
        self._kind = np.concatenate([self._kind[kept], kind[struck]])
        self._loss = np.concatenate([self._loss[kept], loss[struck]])
        self._deadline[copies] = self._clock + self._limit
        self._first_deadline = int(self._deadline.min())

    def _last_move(self) -> tuple[Any, Any, Any]:
        before, after, waiting = self._move
        return before, after, True if waiting is None else ~waiting

    def _observe(self) -> Observations:
        return self.observer.of_states(self._state, self._hit, self._kind, self._loss)

    def _info(self) -> dict[str, Any]:
        model, everyone = self._model, self._everyone
        if len(model.position) == len(self.scenario.scale):
            classes = self._state.copy()
        else:
            classes = self._class.copy() if model.within.merged else model.class_index[self._state]
        loss = np.zeros(self.num_envs)
        loss[self._hit] = self._loss
        info = {"class": classes, "_class": everyone.copy(), "loss": loss, "_loss": everyone.copy()}
        if len(model.kinds) > 1:
            info |= {"kind": np.full(self.num_envs, -1), "_kind": everyone.copy()}
            info["kind"][self._hit] = self._kind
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
        return tuple(render(self.render_mode, self._model, *each) for each in situations)
