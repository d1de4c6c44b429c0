"""The driver of each episode, in a scenario with a context."""

from collections.abc import Mapping

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.errors import InputError, shown
from bm_env.policy.observation import Observer


class ContextDrivers:
    """The driver of each parallel environment.

    It holds their `traits`, their accident probabilities and their `entries` in the observation.
    """

    def __init__(self, observer: Observer, num_envs: int) -> None:
        scenario = observer.scenario
        assert scenario.context is not None
        self._observer = observer
        self._ranges = scenario.context.ranges
        self._periods = scenario.model.periods
        self.traits = {name: np.full(num_envs, value) for name, value in scenario.traits.items()}
        self.accident_probability = np.zeros(num_envs)
        self.entries = np.zeros((num_envs, len(observer.ranges)), dtype=np.float32)

    def pop_fixed_traits(self, options: dict[str, object]) -> dict[str, Floats]:
        """Remove the traits that `reset`'s options fix, and return them by environment."""
        fixed = {}
        for name, span in self._ranges.items():
            if name not in options:
                continue
            given = options.pop(name)
            values = np.asarray(given)
            fits = values.dtype.kind in "iuf" and values.shape in (
                (),
                self.accident_probability.shape,
            )
            if not (fits and np.all((values >= span.low) & (values <= span.high))):
                raise InputError(
                    f'options["{name}"] is {shown(given)}. Give a number from {span.low:g} to '
                    f"{span.high:g}, or one for each parallel environment. To test a policy beyond "
                    "that range, grade it on another scenario."
                )
            fixed[name] = np.broadcast_to(values.astype(float), self.accident_probability.shape)
        return fixed

    def draw(
        self, rng: np.random.Generator, env_indices: Ints, fixed: Mapping[str, Floats]
    ) -> None:
        # Copy the arrays, since `last_move` still refers to the old ones.
        self.traits = {name: values.copy() for name, values in self.traits.items()}
        for name, span in self._ranges.items():
            drawn = span.at(rng.random(len(env_indices)))
            self.traits[name][env_indices] = fixed[name][env_indices] if name in fixed else drawn
        new_traits = {name: values[env_indices] for name, values in self.traits.items()}
        self.accident_probability[env_indices] = -np.expm1(-new_traits["frequency"] / self._periods)
        self.entries[env_indices] = self._observer.driver_entries(new_traits)
