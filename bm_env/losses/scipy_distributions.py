"""Severity distributions from `scipy.stats`: frozen ones, and its newer distribution objects.

Far in the tail SciPy's survival function can be noise, for example where it is computed as 1 - cdf.
So it is checked once against the integral of the density, and that integral is used from the point
where the two disagree.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.errors import InputError
from bm_env.losses import quadrature
from bm_env.losses.distribution import LossLaw
from bm_env.losses.empirical import Empirical


def is_scipy(losses: object) -> bool:
    return hasattr(losses, "isf") or hasattr(losses, "iccdf")


@dataclass(frozen=True)
class _FrozenAdapter:
    """One of SciPy's newer objects, with the method names of a frozen distribution."""

    frozen: Any

    def support(self) -> tuple[float, float]:
        return self.frozen.support()

    def mean(self) -> float:
        return self.frozen.mean()

    def cdf(self, amount: Floats | float) -> Floats:
        return self.frozen.cdf(amount)

    def sf(self, amount: Floats | float) -> Floats:
        return self.frozen.ccdf(amount)

    def logsf(self, amount: Floats) -> Floats:
        return self.frozen.logccdf(amount)

    def logpdf(self, amount: Floats) -> Floats:
        return self.frozen.logpdf(amount)

    def isf(self, probability: Floats) -> Floats:
        return self.frozen.iccdf(probability)

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        return self.frozen.sample(size, rng=random_state)


@dataclass(frozen=True)
class ScipyDistribution(LossLaw):
    """A continuous `scipy.stats` distribution, scaled by `factor`."""

    frozen: Any
    factor: float = 1.0

    def log_survival(self, amount: Floats) -> Floats:
        unscaled = np.asarray(amount / self.factor, dtype=float)
        logs = np.full(unscaled.shape, -np.inf)
        trusted = unscaled <= self._trusted_to
        logs[trusted] = self._scipy_log_survival(unscaled[trusted])
        integrated = ~trusted & np.isfinite(unscaled)
        if integrated.any():
            logs[integrated] = quadrature.log_tail_integral(
                self.frozen.logpdf, unscaled[integrated]
            )
        unknown = np.isnan(logs)
        if unknown.any() and unscaled[unknown].min() < self.frozen.isf(1e-9):
            raise InputError(
                f"losses: SciPy gives no probability for a loss above {unscaled[unknown].min():g}. "
                "Give another distribution, or other parameters."
            )
        return np.where(unknown, -np.inf, logs)  # what is left is too far out for SciPy

    def _scipy_log_survival(self, amount: Floats) -> Floats:
        """log P(L > amount), from whichever of SciPy's functions is most precise there."""
        with np.errstate(all="ignore"):
            logs = np.log(np.maximum(self.frozen.sf(amount), 0))
            near = logs > -1e-3
            far = ~(logs > -600)
            if near.any():
                finer = np.log1p(-self.frozen.cdf(amount[near]))
                logs[near] = np.where(np.isnan(finer), logs[near], finer)
            if far.any():
                logs[far] = self.frozen.logsf(amount[far])
        # A truncated distribution can return NaN where its mass begins.
        logs[np.isnan(logs) & (amount <= self.frozen.support()[0] * (1 + 1e-9))] = 0
        return np.minimum(logs, 0)

    def _disagreement(self, amounts: Floats) -> Floats:
        """The gap between survival function and integrated density, in tolerances, or NaN.

        It is NaN if the distribution has no usable density.
        """
        by_density = quadrature.log_tail_integral(self.frozen.logpdf, amounts)
        by_scipy = self._scipy_log_survival(amounts)
        with np.errstate(invalid="ignore", over="ignore"):
            apart = np.abs(np.where(np.isnan(by_scipy), -np.inf, by_scipy) - by_density)
            return apart / (1e-11 + 1e-13 * np.abs(by_density))

    @cached_property
    def _has_density(self) -> bool:
        """Whether the support is unbounded, and density and survival agree at the 1% tail."""
        unbounded = not np.isfinite(self.frozen.support()[1])
        return unbounded and bool(self._disagreement(self.frozen.isf(np.array([0.01])))[0] <= 1)

    @cached_property
    def _trusted_to(self) -> float:
        """The amount up to which SciPy's survival function agrees with its density."""
        if not self._has_density:
            return math.inf
        points = quadrature.doublings(float(self.frozen.isf(0.01)))
        # Work in batches, because some distributions are slow at amounts beyond their accuracy.
        for first in range(1, len(points), 32):
            disagreeing = np.flatnonzero(self._disagreement(points[first : first + 32]) > 1)
            if len(disagreeing):
                return float(points[first + disagreeing[0] - 1])
        return math.inf

    @cached_property
    def _tables(self) -> dict[int, tuple[Floats, Floats]]:
        return {}

    def _table(self, top: float) -> tuple[Floats, Floats]:
        """Edges from 0 to `top` or further, and the log of the partial mean at each."""
        landmarks = self._landmarks[np.isfinite(self._landmarks) & (self._landmarks > 0)]
        middle = float(np.median(landmarks))
        reach = 4 * math.ceil(math.log2(max(top / middle, 2)) / 4)
        if reach not in self._tables:
            edges = middle * 2.0 ** np.arange(reach + 1)
            edges = np.union1d(edges, landmarks[landmarks < edges[-1]])
            self._tables[reach] = quadrature.cumulate(self.log_survival, np.log, edges, landmarks)
        return self._tables[reach]

    def partial_mean(self, amount: Floats) -> Floats:
        is_infinite = np.isinf(amount)
        flat, index = np.unique(np.where(is_infinite, 0, amount).ravel(), return_inverse=True)
        edges, total = self._table(float(flat.max(initial=0)))
        before = edges.searchsorted(flat, "right") - 1
        rest = quadrature.panels(self.log_survival, np.log, edges[before], flat)[0]
        partial = (np.exp(total[before]) + np.exp(rest))[index].reshape(amount.shape)
        return np.where(is_infinite, self._mean, partial) if is_infinite.any() else partial

    def tail_mean(self, amount: Floats) -> Floats:
        if not self._has_density:
            return super().tail_mean(amount)
        logs = quadrature.log_tail_integral(
            lambda unscaled: np.log(unscaled) + self.frozen.logpdf(unscaled), amount / self.factor
        )
        result = self.factor * np.exp(logs)
        failed = np.isnan(logs)
        # These amounts are so far out that the integral is beyond the range of floats.
        result[failed] = amount[failed] * self.survival(amount[failed])
        return result

    @cached_property
    def _mean(self) -> float:
        """The mean. The tail is checked first: SciPy can give any number for an infinite mean."""
        end = self._landmarks[-1]
        if end == np.inf:
            end = quadrature.tail_end(self.log_survival, np.log, self._landmarks[-2])
        if end == np.inf:
            return math.inf
        by_scipy = self.factor * float(self.frozen.mean())
        return by_scipy if by_scipy > 0 else float(self.partial_mean(np.array([end]))[0])

    def exceeded(self, chance: Floats) -> Floats:
        return self.factor * np.maximum(self.frozen.isf(chance), 0)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.factor * self.frozen.rvs(size=count, random_state=rng)

    def scaled(self, factor: float) -> "ScipyDistribution":
        return ScipyDistribution(self.frozen, self.factor * factor)

    def to_dict(self) -> dict[str, Any]:
        if isinstance(self.frozen, _FrozenAdapter):
            return {"python": f"{self.factor} * {' '.join(str(self.frozen.frozen).split())}"}
        name = getattr(self.frozen, "dist", self.frozen).name
        arguments = getattr(self.frozen, "args", ()), getattr(self.frozen, "kwds", {})
        return {"python": f"{self.factor} * scipy.stats.{name}{arguments}"}


def from_scipy(given: Any) -> LossLaw:
    distribution = given if hasattr(given, "isf") else _FrozenAdapter(given)
    try:
        lowest = (
            float(distribution.support()[0])
            if np.ndim(distribution.support()[0]) == 0
            else math.nan
        )
    except TypeError:
        lowest = math.nan
    if math.isnan(lowest):
        raise InputError(
            "losses needs one scipy.stats distribution frozen with valid parameters, such as "
            "scipy.stats.gamma(2, scale=500)."
        )
    if lowest < 0 and distribution.cdf(-1e-9) > 1e-12:
        raise InputError(
            f"losses is negative with probability {distribution.cdf(-1e-9):.3g}. "
            "Give a distribution on positive amounts, such as a truncated one."
        )
    if isinstance(distribution, _FrozenAdapter):
        bases = [base.__name__ for base in type(given).__mro__]
        return (
            _on_integers(distribution, given.pmf, 0)
            if "DiscreteDistribution" in bases
            else ScipyDistribution(distribution)
        )
    if not hasattr(distribution, "pmf"):
        return ScipyDistribution(distribution)
    family = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):
        return Empirical(family.xk + (lowest - family.xk[0]), family.pk)
    # SciPy subtracts the shift in floats, and gives no mass where the result is not an integer.
    shapes = getattr(distribution, "args", ())
    keywords = dict(getattr(distribution, "kwds", {}))
    shift = shapes[family.numargs] if len(shapes) > family.numargs else keywords.pop("loc", 0)
    unshifted = family(*shapes[: family.numargs], **keywords)
    return _on_integers(unshifted, unshifted.pmf, shift)


def _on_integers(distribution: Any, pmf: quadrature.Curve, shift: float) -> Empirical:
    lowest, highest = map(float, distribution.support())
    lowest = max(lowest, math.ceil(-shift))
    for length in (10**3, 10**5, limits.ROWS):
        if distribution.sf(lowest + length - 1) < 1e-15:
            counts = lowest + np.arange(min(length, highest - lowest + 1))
            return Empirical(counts + shift, pmf(counts))
    raise InputError(
        f"losses is a discrete distribution on over {limits.ROWS:,} amounts. Give a continuous one."
    )
