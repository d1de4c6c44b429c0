"""The interface of a severity distribution, and its restriction to a band of amounts.

For a loss L, a barrier b needs two numbers: P(L > b), and the partial mean E[L; L <= b]. A driver
with a utility also needs E[g(L); L <= b], which `quadrature` computes from the survival function.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from bm_env.arrays import Floats, log_difference
from bm_env.losses import quadrature
from bm_env.losses.quadrature import Curve

_FAR_TAIL_SHARE = 1 - 1e-4  # the share of the mean that lies below the start of the far tail
_TAILS = np.array([1e-15, 1e-12, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.35])
_LANDMARKS = np.concatenate([[0.0, 0.5, 1.0], _TAILS, 1 - _TAILS])


class LossLaw(ABC):
    """A severity distribution: the distribution of an accident's loss L.

    Methods take arrays of any shape, which may contain 0 and inf.
    """

    discrete = False  # whether it consists only of point masses

    @property
    def point_masses(self) -> Floats:
        """The amounts that have a probability of their own, in increasing order."""
        return np.zeros(0)

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters, by name, that a study may vary and `fit` estimates."""
        return {}

    @abstractmethod
    def log_survival(self, amount: Floats) -> Floats:
        """log P(L > amount)."""

    @abstractmethod
    def partial_mean(self, amount: Floats) -> Floats:
        """E[L; L <= amount]."""

    @abstractmethod
    def exceeded(self, chance: Floats) -> Floats:
        """The smallest amount that is exceeded with probability at most `chance`."""

    @abstractmethod
    def scaled(self, factor: float) -> "LossLaw":
        """The distribution of factor * L."""

    def survival(self, amount: Floats) -> Floats:
        """P(L > amount)."""
        return np.exp(self.log_survival(amount))

    def split(self, amount: Floats) -> tuple[Floats, Floats]:
        """`survival` and `partial_mean`, which some distributions compute faster together."""
        return self.survival(amount), self.partial_mean(amount)

    def tail_mean(self, amount: Floats) -> Floats:
        """E[L; L > amount], for a flat array of amounts in the far tail. The mean must be finite.

        In the far tail, the mean minus `partial_mean` loses precision. So this computes amount *
        P(L > amount) plus the integral of the survival function above the amount.
        """
        end = self._landmarks[-1]
        if end < np.inf:
            nodes, weights = legendre.leggauss(48)
            half = np.maximum(end - amount, 0)[:, None] / 2
            beyond = (half * self.survival(amount[:, None] + half * (nodes + 1))) @ weights
        else:
            beyond = np.exp(quadrature.log_tail_integral(self.log_survival, amount))
        result = amount * self.survival(amount) + beyond
        failed = np.isnan(result)  # the tail integral failed, so fall back on the difference
        lower_bound = amount[failed] * self.survival(amount[failed])
        rest = self.expectation() - self.partial_mean(np.where(lower_bound > 0, amount[failed], 0))
        result[failed] = np.where(lower_bound > 0, np.maximum(rest, lower_bound), 0)
        return result

    def mean_between(self, low: Floats, high: Floats) -> Floats:
        """E[L; low < L <= high], computed from whichever tail gives more precision."""
        low, high = np.broadcast_arrays(low, high)
        result = np.zeros(low.shape)
        near = (high > low) & (low < self._far_tail_start)
        result[near] = self.partial_mean(high[near]) - self.partial_mean(low[near])
        far = (high > low) & ~near
        if far.any():
            result[far] = self.tail_mean(low[far])
            inside = far & np.isfinite(high)
            result[inside] -= self.tail_mean(high[inside])
        return np.maximum(result, 0)  # a narrow cell can round below 0

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` losses, drawn with the generator `rng`."""
        return self.exceeded(1 - rng.random(count))

    def expectation(self) -> float:
        """E[L], which may be inf."""
        return float(self.partial_mean(np.array([np.inf]))[0])

    def band(self, above: float, up_to: float) -> "LossLaw":
        """The distribution conditional on above < L <= up_to."""
        return Band(self, above, up_to)

    def to_dict(self) -> dict[str, Any]:
        """The `severity` table of a scenario file. A Python-only distribution gives its name."""
        return {"python": type(self).__name__}

    def log_partial(self, log_g: Curve, amount: Floats) -> Floats:
        """log E[g(L); L <= amount] for an increasing g >= 0."""
        end = self._landmarks[-1]
        if end == np.inf and np.isinf(amount).any():
            end = quadrature.tail_end(self.log_survival, log_g, self._landmarks[-2])
        amount = np.minimum(amount, end)
        result = np.where(amount > 0, np.inf, -np.inf)
        asked = (amount > 0) & np.isfinite(amount)
        if asked.any():
            wanted = np.unique(amount[asked])
            edges, total = quadrature.cumulate(self.log_survival, log_g, wanted, self._landmarks)
            result[asked] = total[np.searchsorted(edges, amount[asked])]
        return result

    @cached_property
    def _far_tail_start(self) -> float:
        """The amount at which the far tail starts, or inf. Nearly all of the mean lies below it."""
        mean = self.expectation()
        landmarks = self._landmarks[np.isfinite(self._landmarks) & (mean < np.inf)]
        with np.errstate(all="ignore"):
            upper = landmarks[self.survival(landmarks) < 0.5]
            beyond = (
                landmark
                for landmark in upper
                if self.partial_mean(np.array([landmark]))[0] > _FAR_TAIL_SHARE * mean
            )
            return float(next(beyond, np.inf))

    @cached_property
    def _landmarks(self) -> Floats:
        with np.errstate(all="ignore"):
            landmarks = self.exceeded(_LANDMARKS)
        # Landmarks only guide the quadrature, so any that are NaN can be dropped.
        return np.unique(np.maximum(landmarks[~np.isnan(landmarks)], 0))


@dataclass(frozen=True)
class Band(LossLaw):
    """A continuous distribution, conditional on above < L <= up_to."""

    severity: LossLaw
    above: float
    up_to: float

    @property
    def point_masses(self) -> Floats:
        masses = self.severity.point_masses
        return masses[(masses > self.above) & (masses <= self.up_to)]

    @cached_property
    def _log_probabilities(self) -> tuple[float, float]:
        """Logs of the probabilities that a loss is above the band, and inside it."""
        low, high = self.severity.log_survival(np.array([self.above, self.up_to]))
        return high, float(log_difference(low, high))

    @cached_property
    def _partial_mean_below(self) -> float:
        return float(self.severity.partial_mean(np.array([self.above]))[0])

    def log_survival(self, amount: Floats) -> Floats:
        over, inside = self._log_probabilities
        tail = self.severity.log_survival(np.clip(amount, self.above, self.up_to))
        return log_difference(tail, over) - inside

    def partial_mean(self, amount: Floats) -> Floats:
        inside = np.clip(amount, self.above, self.up_to)
        if self.above >= self.severity._far_tail_start:
            total = self.severity.mean_between(np.array([self.above]), inside)
        else:  # the same, and quicker
            total = self.severity.partial_mean(inside) - self._partial_mean_below
        return total / np.exp(self._log_probabilities[1])

    def split(self, amount: Floats) -> tuple[Floats, Floats]:
        over, inside = np.exp(self._log_probabilities)
        if inside < 1e-3:  # the difference below would lose precision
            return super().split(amount)
        tail, total = self.severity.split(np.minimum(np.maximum(amount, self.above), self.up_to))
        report = np.where(amount < self.up_to, np.clip((tail - over) / inside, 0, 1), 0.0)
        return np.where(amount > self.above, report, 1.0), (
            total - self._partial_mean_below
        ) / inside

    def tail_mean(self, amount: Floats) -> Floats:
        inside = np.clip(amount, self.above, self.up_to)
        return self.severity.mean_between(inside, np.array([self.up_to])) / np.exp(
            self._log_probabilities[1]
        )

    def exceeded(self, chance: Floats) -> Floats:
        over, inside = np.exp(self._log_probabilities)
        amount = self.severity.exceeded(np.minimum(over + chance * inside, 1))
        return np.clip(amount, self.above, self.up_to)

    def scaled(self, factor: float) -> "Band":
        return Band(self.severity.scaled(factor), self.above * factor, self.up_to * factor)
