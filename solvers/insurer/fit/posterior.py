"""A weighted sample of a few parameters that have a standard normal prior and a costly deviance.

It is adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012). Each round
draws from a Student distribution that is fitted to the points so far. Early rounds temper the
likelihood, so that the search does not settle on the first good point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bm_env.arrays import Floats

_FIRST_ROUND_POINTS = 256  # points in the first round
_ROUND_POINTS = 128  # points in each later round
_DEGREES_OF_FREEDOM = 6
_ELITE = 25  # the effective number of points to which the next distribution is fitted


class PosteriorSample(NamedTuple):
    points: Floats
    deviance: Floats
    weights: Floats

    @property
    def best(self) -> Floats:
        return self.points[self.deviance.argmin()]

    @property
    def centre(self) -> Floats:
        """The posterior mean. If that lies between two modes, the best point."""
        mean = self.weights @ self.points
        spread = self.weights @ (self.points - mean) ** 2 + 1e-12
        likely = self.points[self.weights > self.weights.max() / 1000]
        return mean if (((likely - mean) ** 2 / spread).sum(axis=1) < 1).any() else self.best

    def draw(self, count: int) -> Floats:
        """Equally weighted points, by systematic resampling in the order of the first parameter."""
        order = self.points[:, 0].argsort()
        chosen = np.cumsum(self.weights[order]).searchsorted((np.arange(count) + 0.5) / count)
        return self.points[order[chosen]]


class _Student(NamedTuple):
    centre: Floats
    root: Floats  # the Cholesky factor of its scale matrix

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        spread = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        return self.centre + spread * rng.standard_normal((count, len(self.centre))) @ self.root.T

    def log_density(self, points: Floats) -> Floats:
        """Up to a constant that all such distributions share."""
        squares = (np.linalg.solve(self.root, (points - self.centre).T) ** 2).sum(axis=0)
        power = (_DEGREES_OF_FREEDOM + len(self.centre)) / 2
        return -np.log(np.diag(self.root)).sum() - power * np.log1p(squares / _DEGREES_OF_FREEDOM)


def sample_posterior(
    deviance_of: Callable[[Floats], Floats],
    size: int,
    target_size: float,
    max_rounds: int,
    rng: np.random.Generator,
) -> PosteriorSample:
    """Sample until the effective sample size reaches `target_size`, or for `max_rounds`."""
    proposals = [_Student(np.zeros(size), np.eye(size))]
    counts = [_FIRST_ROUND_POINTS]
    points = np.zeros((0, size))
    deviance = np.zeros(0)
    for _ in range(max_rounds):
        new = proposals[-1].draw(rng, counts[-1])
        points = np.vstack([points, new])
        deviance = np.append(deviance, deviance_of(new))
        densities = [
            each.log_density(points) + np.log(n) for each, n in zip(proposals, counts, strict=True)
        ]
        prior = -(points**2).sum(axis=1) / 2 - special.logsumexp(densities, axis=0)
        weights = tempered = special.softmax(prior - deviance / 2)
        if _effective_sample_size(weights) >= target_size:
            break
        power = 1.0
        while _effective_sample_size(tempered) < _ELITE and power > 1e-9:
            power *= 0.7
            tempered = special.softmax(prior - power * deviance / 2)
        scatter = np.cov(points.T, aweights=tempered) + 1e-10 * np.eye(size)
        proposals.append(_Student(tempered @ points, np.linalg.cholesky(scatter)))
        counts.append(_ROUND_POINTS)
    return PosteriorSample(points, deviance, weights)


def _effective_sample_size(weights: Floats) -> float:
    return float(1 / (weights @ weights))
