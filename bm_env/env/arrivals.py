"""Accident arrivals, for one environment or several parallel ones."""

import math

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.env.dynamics import Dynamics

_STEPS_AHEAD = 16


class Arrivals:
    """Draws accidents ahead of time, since they do not depend on what the driver does.

    The steps of all parallel environments are interleaved in one sequence, in which the gaps
    between accidents are geometric. That takes one draw per accident instead of one per step. An
    unknown risk or a context's frequency differs by episode, so those accidents are drawn step by
    step. Accidents drawn ahead are discarded when the generator is replaced, so that a clone made
    for planning does not know the future.
    """

    def __init__(self, dynamics: Dynamics, num_envs: int) -> None:
        self._dynamics = dynamics
        self._num_envs = num_envs
        scenario = dynamics.scenario
        self._probability_varies = (
            scenario.driver.prior_strength is not None or scenario.context is not None
        )
        self._rate = (
            math.inf
            if dynamics.accident_probability == 1
            else -math.log1p(-dynamics.accident_probability)
        )
        self._batch_size = 16 + min(
            int(_STEPS_AHEAD * num_envs * dynamics.accident_probability), 1 << 20
        )
        self._restart(None)

    def _restart(self, rng: np.random.Generator | None) -> None:
        self._rng = rng
        self._times = self._kinds = np.zeros(0, dtype=np.int64)
        self._losses = np.zeros(0)
        self._clock = 0
        self._used = 0
        self._drawn_to = -1
        self._next_accident_time = 0

    def step(
        self, rng: np.random.Generator, accident_probability: Floats | float
    ) -> tuple[Ints, Ints, Floats]:
        """The environments that have an accident in the next step, with its kind and loss."""
        if self._probability_varies:
            accident_envs = (rng.random(self._num_envs) < accident_probability).nonzero()[0]
            return accident_envs, *self._dynamics.draw(rng, len(accident_envs))
        if rng is not self._rng:
            self._restart(rng)
        start = self._clock
        self._clock = self._clock + self._num_envs
        while self._drawn_to < self._clock:
            self._draw_ahead(rng)
        due = slice(self._used, int(self._times.searchsorted(self._clock)))
        self._used = due.stop
        self._next_accident_time = self._times.item(due.stop)
        return self._times[due] - start, self._kinds[due], self._losses[due]

    def step_one(self, rng: np.random.Generator, accident_probability: float) -> tuple[int, float]:
        """`step` for a single environment: the kind (-1 for no accident) and loss."""
        if self._clock < self._next_accident_time and rng is self._rng:
            self._clock += 1
            return -1, 0.0
        accident_envs, kind, loss = self.step(rng, accident_probability)
        return (kind.item(), loss.item()) if len(accident_envs) else (-1, 0.0)

    def _draw_ahead(self, rng: np.random.Generator) -> None:
        gaps = rng.standard_exponential(self._batch_size)
        gaps /= max(self._rate, 1e-300)
        times = np.minimum(gaps, 1e15, out=gaps).astype(np.int64)
        times += 1
        times[0] += self._drawn_to
        times.cumsum(out=times)
        kinds, losses = self._dynamics.draw(rng, self._batch_size)
        self._times = np.concatenate([self._times[self._used :], times])
        self._kinds = np.concatenate([self._kinds[self._used :], kinds])
        self._losses = np.concatenate([self._losses[self._used :], losses])
        self._used = 0
        self._drawn_to = times.item(-1)
