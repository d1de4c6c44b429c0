"""Accident arrivals, for one environment or several parallel ones."""

import math

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.env.dynamics import Dynamics

_STEPS_AHEAD = 16


class Arrivals:
    """Accidents do not depend on what the driver does, so they are drawn ahead.

    The steps of all parallel environments are interleaved in one sequence, in which the gaps
    between accidents are geometric. That takes one draw per accident instead of one per step. An
    unknown risk or a context's frequency differs by episode, so those accidents are drawn step by
    step. Accidents drawn ahead are discarded when the generator is replaced, so that a clone made
    for planning does not know the future.
    """

    def __init__(self, dynamics: Dynamics, copies: int) -> None:
        self._dynamics = dynamics
        self._copies = copies
        scenario = dynamics.scenario
        self._by_copy = scenario.driver.prior_strength is not None or scenario.context is not None
        self._rate = (
            math.inf
            if dynamics.accident_probability == 1
            else -math.log1p(-dynamics.accident_probability)
        )
        self._batch = 16 + min(int(_STEPS_AHEAD * copies * dynamics.accident_probability), 1 << 20)
        self._start_from(None)

    def _start_from(self, rng: np.random.Generator | None) -> None:
        self._rng = rng
        self._times = self._kinds = np.zeros(0, dtype=np.int64)
        self._losses = np.zeros(0)
        self._clock = 0
        self._used = 0
        self._drawn_to = -1
        self._quiet_to = 0

    def step(self, rng: np.random.Generator, chance: Floats | float) -> tuple[Ints, Ints, Floats]:
        """The environments that have an accident in the next step, with its kind and loss."""
        if self._by_copy:
            hit = (rng.random(self._copies) < chance).nonzero()[0]
            return hit, *self._dynamics.draw(rng, len(hit))
        if rng is not self._rng:
            self._start_from(rng)
        start = self._clock
        self._clock = self._clock + self._copies
        while self._drawn_to < self._clock:
            self._draw_ahead(rng)
        due = slice(self._used, int(self._times.searchsorted(self._clock)))
        self._used, self._quiet_to = due.stop, self._times.item(due.stop)
        return self._times[due] - start, self._kinds[due], self._losses[due]

    def step_one(self, rng: np.random.Generator, chance: float) -> tuple[int, float]:
        """`step` for a single environment: the kind (-1 for no accident) and loss."""
        if self._clock < self._quiet_to and rng is self._rng:
            self._clock += 1
            return -1, 0.0
        hit, kind, loss = self.step(rng, chance)
        return (kind.item(), loss.item()) if len(hit) else (-1, 0.0)

    def _draw_ahead(self, rng: np.random.Generator) -> None:
        gaps = rng.standard_exponential(self._batch)
        gaps /= max(self._rate, 1e-300)
        times = np.minimum(gaps, 1e15, out=gaps).astype(np.int64)
        times += 1
        times[0] += self._drawn_to
        times.cumsum(out=times)
        kinds, losses = self._dynamics.draw(rng, self._batch)
        self._times = np.concatenate([self._times[self._used :], times])
        self._kinds = np.concatenate([self._kinds[self._used :], kinds])
        self._losses = np.concatenate([self._losses[self._used :], losses])
        self._used = 0
        self._drawn_to = times.item(-1)
