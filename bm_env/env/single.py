"""The single environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from bm_env.arrays import Ints, Observations
from bm_env.env.arguments import FixedScenario, SerialisableSpec, observer_of, scenario_with
from bm_env.env.arrivals import Arrivals
from bm_env.env.context_drivers import ContextDrivers
from bm_env.env.dynamics import Dynamics, Move, SingleMove
from bm_env.env.journey import EpisodeHistory
from bm_env.env.render import RENDER_MODES, RenderMode, render
from bm_env.env.rewards import reward_of
from bm_env.env.step import settle
from bm_env.errors import InputError, choice, shown, warn
from bm_env.files.loading import ScenarioLike
from bm_env.native import native
from bm_env.policy.observation import Layout
from bm_env.policy.training_record import TrainedOn

EPISODE_STEPS = 1000
_INTEGERS = (int, np.int64)


class BonusMalusEnv(FixedScenario, SerialisableSpec, gymnasium.Env[Observations, Any]):
    """Report a loss to the insurer, or hold it and keep the bonus.

    ## Description
    Each step is a period of a motor insurance contract, by default a year. A reported claim
    raises later premiums, so small losses are cheaper to pay out of pocket.

    ## Action Space
    `Discrete(2)`: 0 holds the loss, 1 reports it. Without a loss, the action has no effect.

    ## Observation Space
    A flat float32 `Box` with the class and the loss; see `Observer`.

    ## Rewards
    Minus the step's cost (premium, and what the driver pays of the loss), or its utility, which
    saturates at -1e30. Discount them with `env.unwrapped.discount`.

    ## Starting State
    The entry class, or the class index `reset(options={"class": i})`. Under a context each
    episode draws its driver, unless the options give a "frequency" or a "loss_factor".

    ## Episode End
    A contract with a horizon terminates. An infinite-horizon one is only truncated, after
    `max_episode_steps` (1,000 by default).

    ## Arguments
    - `scenario`: a preset's name, a path or a `Scenario`.
    - `observation`: "one-hot" or "compact".
    - `exploring_starts`: start in any state, mostly with a loss of the order of the premium
      differences. Later losses follow the true severity distribution, so the optimal policy is
      the same. With "weighted", half of the starts are where accident-free drivers spend
      their time.
    - `hide_history`: with a `prior_strength`, hide the years and accidents so far.
    - `trained_on`: a scenario with a context. The observation encodes the driver relative to that
      context's ranges, as a model that was trained there expects.
    - Any key of `Scenario.replace`, such as `frequency=0.2`.

    ## Information
    `class` (index from 0), `loss` (money) and, with several kinds, `kind` (-1 for no accident)
    describe the observation just returned. A context adds `frequency` and `loss_factor`.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = "spain",
        *,
        observation: Layout = "one-hot",
        exploring_starts: bool | str = False,
        hide_history: bool = False,
        render_mode: RenderMode | None = None,
        trained_on: ScenarioLike | None = None,
        **changes: Any,
    ) -> None:
        scenario = scenario_with(scenario, changes)
        self.observer = observer_of(scenario, observation, hide_history, trained_on)
        self.observation_space: spaces.Space[Any] = self.observer.space
        TrainedOn.of(self.observer).attach_to(self.observation_space)
        self.action_space = spaces.Discrete(2)
        self.render_mode = render_mode and choice("render_mode", render_mode, RENDER_MODES)
        self._dynamics = Dynamics(self.scenario, exploring_starts)
        self.has_exploring_starts = bool(exploring_starts)
        self.stakes = self._dynamics.stakes
        self._model = self._dynamics.model
        self.discount = self._model.discount
        self._first_end_state = self._model.size
        self._states_are_classes = len(self._model.position) == len(self.scenario.scale)
        self._state = -1
        self._class = 0
        self._kind = -1
        self._loss = 0.0
        self._accident_probability = 0.0
        self._drivers = ContextDrivers(self.observer, 1) if self.scenario.context else None
        self._traits: dict[str, float] = {}  # of this episode's driver, under a context
        self.steps_taken = 0  # over all episodes
        self._last_step: tuple[Any, ...] = (False, 0, 0, -1, 0.0, False, 0.0)
        self.last_arrival = -1, 0.0  # the kind and loss that the latest step led to, for wrappers
        self._history: EpisodeHistory | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        super().reset(seed=native(seed))
        model = self._model
        dynamics = self._dynamics
        if seed is not None or self._state < 0:
            self._arrivals = Arrivals(dynamics, 1)
        if len(model.layers) > EPISODE_STEPS and self.scenario.driver.horizon:
            cut = model.layers[EPISODE_STEPS]
            if cut.start <= self._state < cut.stop and not dynamics.exploring_starts:
                warn_of_truncation(len(model.layers))
        options = dict(options or {})
        drivers = self._drivers
        fixed = drivers.pop_fixed_traits(options) if drivers else {}
        classes = dynamics.start_class(options, 1)
        if drivers is None:
            start = dynamics.start(self.np_random, 1, classes)
        else:
            drivers.draw(self.np_random, np.arange(1), fixed)
            self._traits = {name: values.item() for name, values in drivers.traits.items()}
            factor = self._traits["loss_factor"]
            start = dynamics.start(self.np_random, 1, classes, drivers.accident_probability, factor)
        self._state, self._kind, self._loss, self._accident_probability = (
            np.ravel(x).item() for x in start
        )
        self._class = model.class_index.item(self._state)
        if self.render_mode == "rgb_array":
            self._history = EpisodeHistory(model, self._class)
        return self._observe(), self._info()

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        if type(action) not in _INTEGERS or not 0 <= action <= 1:
            action = as_actions(action, ())
        model = self._model
        dynamics = self._dynamics
        state = self._state
        if not 0 <= state < self._first_end_state:
            raise gymnasium.error.ResetNeeded("Call reset() before step(), and after the end.")
        reported = self._kind >= 0 and bool(action)
        if self._kind < 0:
            reward = dynamics.accident_free_reward.item(state)
            state = model.accident_free.item(state)
        else:
            after, cost = settle(*dynamics.tables, state, self._kind, self._loss, reported)
            state = int(after)
            reward = float(reward_of(model, cost))
        self._last_step = True, self._state, state, self._kind, self._loss, reported, reward
        self._state = state
        self.steps_taken += 1
        if self._history is not None:
            self._history.add(self.last_move)
        if self._states_are_classes:
            self._class = state
        elif not model.period.item(state):
            self._class = model.class_index.item(state)
        ended = state >= self._first_end_state
        assert self._np_random is not None  # quicker than the property, and set by reset
        accident = self._arrivals.step_one(self._np_random, self._accident_probability)
        self._kind, self._loss = (-1, 0.0) if ended else accident
        if self._traits:
            self._last_step += tuple(self._traits.values())
            self._loss *= self._traits["loss_factor"]
        self.last_arrival = self._kind, self._loss
        return self._observe(), reward, ended, False, self._info()

    def _observe(self) -> Observations:
        observation = self.observer.of_state(self._state, self._kind, self._loss)
        if self._drivers:
            self.observer.show_drivers(observation, self._drivers.entries[0])
        return observation

    @property
    def last_move(self) -> SingleMove:
        """The latest step, for wrappers. A reset does not change it."""
        return Move(*self._last_step)

    def _info(self) -> dict[str, Any]:
        if len(self._model.kinds) > 1:
            return {"class": self._class, "loss": self._loss, "kind": self._kind, **self._traits}
        return {"class": self._class, "loss": self._loss, **self._traits}

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._state < 0:
            raise gymnasium.error.ResetNeeded("Call reset() before render().")
        situation = self._state, self._class, self._kind, self._loss
        return render(self._model, *situation, self._history)


def as_actions(actions: ArrayLike, shape: tuple[int, ...]) -> Ints:
    """Actions as an array of this shape, each 0 or 1."""
    array = np.asarray(actions)
    if array.shape == shape:
        if array.dtype.kind == "b":
            return array
        # Any bit but the lowest, the sign included, shows a wrong action.
        if array.dtype.kind in "iu" and 0 <= np.bitwise_or.reduce(array, axis=None) <= 1:
            return array
        if array.dtype.kind == "f" and np.all((array == 0) | (array == 1)):
            return array
    wanted = f"an array of {shape[0]} integers, each" if shape else "the integer"
    raise InputError(f"The action is {shown(actions)}. Give {wanted} 0 (hold) or 1 (report).")


def warn_of_truncation(steps: int) -> None:
    warn(
        f"This contract lasts {steps} steps, but episodes are truncated after {EPISODE_STEPS}. "
        f"Pass max_episode_steps={steps}."
    )
