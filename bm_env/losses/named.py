"""Severity distributions in closed form. A scenario file can use any that is listed in `NAMED`.

Each gives P(L > x) in logs, and the parts of its mean below and above x, without cancellation in
the far tail. The formulas are those of Klugman, Panjer and Willmot, Loss Models, appendix A.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.errors import InputError, number
from bm_env.losses.distribution import LossLaw


@dataclass(frozen=True)
class _Named(LossLaw):
    # The range (low, high] of each parameter.
    _RANGES: ClassVar[dict[str, tuple[float, float]]] = {}

    def __post_init__(self) -> None:
        for name, value in self.parameters.items():
            object.__setattr__(self, name, number(name, value, *self.range_of(name), above=True))

    @property
    def parameters(self) -> dict[str, float]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def range_of(cls, parameter: str) -> tuple[float, float]:
        return cls._RANGES.get(parameter, (0, limits.MONEY))

    @classmethod
    def example(cls) -> Self:
        """An arbitrary member of this family, for uses where the parameters do not matter."""
        ranges = (cls.range_of(field.name) for field in fields(cls))
        return cls(
            *(2.0 if low < 2 < high else low + min((high - low) / 2, 2) for low, high in ranges)
        )

    @classmethod
    def near(cls, mean: float, cv: float) -> LossLaw:
        """A starting point for a fit to amounts with this mean and coefficient of variation."""
        if hasattr(cls, "from_mean"):
            return cls.from_mean(mean, cv)
        example = cls.example()
        size = example.expectation()
        return example.scaled(
            mean / (size if size < math.inf else example.exceeded(np.array([0.5]))[0])
        )

    def to_dict(self) -> dict[str, Any]:
        return {"distribution": type(self).__name__.lower(), **self.parameters}


@dataclass(frozen=True)
class _ShapeAndScale(_Named):
    shape: float
    scale: float

    def scaled(self, factor: float) -> Self:
        return replace(self, scale=self.scale * factor)


def _moments(mean: float, cv: float) -> tuple[float, float]:
    return number("mean", mean, 0, limits.MONEY, above=True), number("cv", cv, 1e-4, 1e4)


@dataclass(frozen=True)
class Exponential(_Named):
    """Exponential losses with this `mean`."""

    mean: float

    def log_survival(self, amount: Floats) -> Floats:
        return amount / -self.mean

    def partial_mean(self, amount: Floats) -> Floats:
        ratio = np.minimum(amount / self.mean, 1000)
        return -self.mean * (np.expm1(-ratio) + ratio * np.exp(-ratio))

    def tail_mean(self, amount: Floats) -> Floats:
        return (amount + self.mean) * self.survival(amount)

    def exceeded(self, chance: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.mean * np.abs(np.log(chance))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.exponential(self.mean, count)

    def scaled(self, factor: float) -> "Exponential":
        return Exponential(self.mean * factor)


@dataclass(frozen=True)
class Gamma(_ShapeAndScale):
    """Gamma losses with mean `shape` * `scale`."""

    @classmethod
    def from_mean(cls, mean: float, cv: float) -> Self:
        """The distribution with this `mean` and coefficient of variation, `cv`."""
        mean, cv = _moments(mean, cv)
        return cls(cv**-2, mean * cv**2)

    def survival(self, amount: Floats) -> Floats:
        ratio = np.asarray(amount / self.scale)
        if self.shape >= 2:
            return special.gammaincc(self.shape, ratio)
        tail = np.zeros(ratio.shape)
        low = ratio <= 5
        tail[low] = 1 - _gamma_cdf(self.shape, ratio[low])
        far = ~(tail > 1e-3)  # there the difference has lost digits
        tail[far] = special.gammaincc(self.shape, ratio[far])
        return tail

    def log_survival(self, amount: Floats) -> Floats:
        ratio = np.asarray(amount / self.scale)
        tail = self.survival(amount)
        with np.errstate(divide="ignore"):
            result = np.log(tail)
        near = tail > 0.9
        result[near] = np.log1p(-special.gammainc(self.shape, ratio[near]))
        # High risk aversion needs tails that underflow, so use Legendre's continued fraction.
        far = (tail < 1e-290) & np.isfinite(ratio)
        if far.any():
            x = ratio[far]
            fraction = np.zeros_like(x)
            for k in range(40, 0, -1):
                fraction = k * (self.shape - k) / (x + 2 * k + 1 - self.shape + fraction)
            result[far] = self.shape * np.log(x) - x - special.gammaln(self.shape)
            result[far] -= np.log(x + 1 - self.shape + fraction)
        return result

    def partial_mean(self, amount: Floats) -> Floats:
        return self.shape * self.scale * special.gammainc(self.shape + 1, amount / self.scale)

    def tail_mean(self, amount: Floats) -> Floats:
        return self.shape * self.scale * special.gammaincc(self.shape + 1, amount / self.scale)

    def exceeded(self, chance: Floats) -> Floats:
        return self.scale * special.gammainccinv(self.shape, chance)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.gamma(self.shape, self.scale, count)


def _gamma_cdf(shape: float, x: Floats) -> Floats:
    """P(X <= x) for a gamma variable of scale 1 and a small x.

    It is computed as the probability for a larger shape, plus a few terms.

    For a small shape, SciPy's own tail takes up to 40 times as long.
    """
    terms = np.ones_like(x)
    for step in (4, 3, 2, 1):
        terms = 1 + terms * x / (shape + step)
    return special.gammainc(shape + 5, x) + terms * x**shape * np.exp(-x - math.lgamma(shape + 1))


@dataclass(frozen=True)
class Lognormal(_Named):
    """Losses whose logarithm is normal with mean `mu` and standard deviation `sigma`."""

    mu: float
    sigma: float
    _RANGES: ClassVar = {"mu": (-200, 200), "sigma": (0, 30)}

    @classmethod
    def from_mean(cls, mean: float, cv: float) -> Self:
        """The distribution with this `mean` and coefficient of variation, `cv`."""
        mean, cv = _moments(mean, cv)
        variance = math.log1p(cv**2)
        return cls(math.log(mean) - variance / 2, math.sqrt(variance))

    def _z_score(self, amount: Floats) -> Floats:
        return (self.mu - special.xlogy(1.0, amount)) / self.sigma  # xlogy does not warn at 0

    def survival(self, amount: Floats) -> Floats:
        return special.ndtr(self._z_score(amount))

    def log_survival(self, amount: Floats) -> Floats:
        return special.log_ndtr(self._z_score(amount))

    def partial_mean(self, amount: Floats) -> Floats:
        return self.split(amount)[1]

    def split(self, amount: Floats) -> tuple[Floats, Floats]:
        mean = math.exp(self.mu + self.sigma**2 / 2)
        score = self._z_score(amount)
        return special.ndtr(score), mean * special.ndtr(-self.sigma - score)

    def tail_mean(self, amount: Floats) -> Floats:
        mean = math.exp(self.mu + self.sigma**2 / 2)
        return mean * special.ndtr(self.sigma + self._z_score(amount))

    def exceeded(self, chance: Floats) -> Floats:
        return np.exp(self.mu - self.sigma * special.ndtri(chance))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.lognormal(self.mu, self.sigma, count)

    def scaled(self, factor: float) -> "Lognormal":
        return Lognormal(self.mu + math.log(factor), self.sigma)


@dataclass(frozen=True)
class Lomax(_ShapeAndScale):
    """Lomax (Pareto type II) losses: P(L > x) = (1 + x / scale) ** -shape.

    The mean is infinite if `shape` is at most 1.
    """

    @classmethod
    def from_mean(cls, mean: float, cv: float) -> Self:
        """The distribution with this `mean` and coefficient of variation, `cv`."""
        mean, cv = _moments(mean, cv)
        if cv <= 1:
            raise InputError(f"cv is {cv:g}, which no Lomax distribution has. Give a cv above 1.")
        shape = 2 * cv**2 / (cv**2 - 1)
        return cls(shape, mean * (shape - 1))

    @classmethod
    def near(cls, mean: float, cv: float) -> Self:
        return cls.from_mean(mean, max(cv, 1.2))

    def log_survival(self, amount: Floats) -> Floats:
        return -self.shape * np.log1p(amount / self.scale)

    def partial_mean(self, amount: Floats) -> Floats:
        mean = self.scale / (self.shape - 1) if self.shape > 1 else np.inf
        finite = np.where(np.isinf(amount), 0, amount)
        logs = np.log1p(finite / self.scale)
        limited = self.scale * logs * special.exprel((1 - self.shape) * logs)
        partial = np.maximum(limited - finite * np.exp(-self.shape * logs), 0)
        return np.where(np.isinf(amount), mean, partial)

    def tail_mean(self, amount: Floats) -> Floats:
        return (amount + (amount + self.scale) / (self.shape - 1)) * self.survival(amount)

    def exceeded(self, chance: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return self.scale * np.expm1(np.abs(np.log(chance)) / self.shape)


@dataclass(frozen=True)
class Weibull(_ShapeAndScale):
    """Weibull losses: P(L > x) = exp(-(x / scale) ** shape)."""

    _RANGES: ClassVar = {"shape": (math.nextafter(0.01, 0), limits.MONEY)}

    @classmethod
    def from_mean(cls, mean: float, cv: float) -> Self:
        """The distribution with this `mean` and coefficient of variation, `cv`."""
        from scipy.optimize import brentq

        mean, cv = _moments(mean, cv)

        def excess(power: float) -> float:
            return math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) - math.log1p(cv**2)

        power = brentq(excess, 1e-5, 100, xtol=1e-18)
        return cls(1 / power, mean / math.gamma(1 + power))

    def log_survival(self, amount: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return -((amount / self.scale) ** self.shape)

    def partial_mean(self, amount: Floats) -> Floats:
        order = 1 + 1 / self.shape
        return self.scale * math.gamma(order) * special.gammainc(order, -self.log_survival(amount))

    def tail_mean(self, amount: Floats) -> Floats:
        order = 1 + 1 / self.shape
        return self.scale * math.gamma(order) * special.gammaincc(order, -self.log_survival(amount))

    def exceeded(self, chance: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.scale * np.abs(np.log(chance)) ** (1 / self.shape)


NAMED: dict[str, type[_Named]] = {
    family.__name__.lower(): family for family in (Exponential, Gamma, Lognormal, Lomax, Weibull)
}
