"""The driver of each episode, in a scenario with a context."""

from collections.abc import Mapping

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.errors import InputError, shown
from bm_env.policy.observation import Observer


class ContextDrivers:
    """Each parallel environment's driver: `traits`, accident probability, observation `entries`."""

    def __init__(self, observer: Observer, count: int) -> None:
        scenario = observer.scenario
        assert scenario.context is not None
        self._observer = observer
        self._ranges = scenario.context.ranges
        self._periods = scenario.model.periods
        self.traits = {name: np.full(count, value) for name, value in scenario.traits.items()}
        self.accident_probability = np.zeros(count)
        self.entries = np.zeros((count, len(observer.ranges)), dtype=np.float32)

    def chosen(self, options: dict[str, object]) -> dict[str, Floats]:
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

    def draw(self, rng: np.random.Generator, copies: Ints, fixed: Mapping[str, Floats]) -> None:
        # New arrays, since `last_move` still refers to the old ones.
        self.traits = {name: values.copy() for name, values in self.traits.items()}
        for name, span in self._ranges.items():
            drawn = span.at(rng.random(len(copies)))
            self.traits[name][copies] = fixed[name][copies] if name in fixed else drawn
        own = {name: values[copies] for name, values in self.traits.items()}
        self.accident_probability[copies] = -np.expm1(-own["frequency"] / self._periods)
        self.entries[copies] = self._observer.driver_entries(own)
