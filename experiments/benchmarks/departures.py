"""Ways in which a real portfolio departs from the model of `fit`, and random draws of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bm_env import Scale
from bm_env.arrays import Floats, Ints


class PeriodLosses(NamedTuple):
    """The accidents of one period."""

    loss: Floats
    start: Ints  # the driver's class at the start of the year
    premium: Floats  # their base premium over the mean
    risk: Floats  # their frequency over the mean


Distortion = Callable[[np.random.Generator, PeriodLosses], Floats]  # gives the changed losses


class Glass(NamedTuple):
    """Small claims that leave the bonus alone, and so are always reported."""

    rate: Floats  # by class, over the accident rate
    median: float
    sigma: float


class Deductibles(NamedTuple):
    """Deductibles that differ by policy. The higher ones are commoner in some classes."""

    amounts: Floats
    share_of_higher: Floats  # by class
    stated: bool  # whether `fit` is told


@dataclass(frozen=True)
class Departures:
    lapse: float = 0.0  # the share of drivers who are replaced each year
    premium_spread: float = 0.0  # the standard deviation of the log base premium
    mixture: bool = False  # two lognormal distributions and a point mass
    severity_rise: float = 0.0  # from the lowest premium level to the highest
    interest: float | None = None  # at which drivers really discount
    gamma_shape: float | None = None
    distortions: tuple[Distortion, ...] = ()  # of the losses, applied in turn
    glass: Glass | None = None
    deductibles: Deductibles | None = None
    barrier_noise: float = 0.0  # the standard deviation of a driver's error in the log barrier
    rounding: float = 0.0  # the unit to which half of the amounts are rounded


Family = Callable[[np.random.Generator, Floats, Departures], Departures]


def _pattern(rng: np.random.Generator, scale: Scale) -> Floats:
    """By class, from 0 to 1: a trend, a split or no order at all."""
    ranks = scale.levels.argsort().argsort()
    patterns = [
        np.minimum(ranks / rng.uniform(3, 10), 1),
        1.0 * (ranks >= rng.integers(1, 6)),
        rng.random(len(ranks)),
    ]
    pattern = patterns[rng.integers(3)]
    return pattern if rng.random() < 0.5 else 1 - pattern


def _distorted(so_far: Departures, distortion: Distortion) -> Departures:
    return replace(so_far, distortions=(*so_far.distortions, distortion))


def _mixed_in(share: Floats, median: float, sigma: float) -> Distortion:
    def distortion(rng: np.random.Generator, accidents: PeriodLosses) -> Floats:
        count = len(accidents.loss)
        other = rng.lognormal(np.log(median), sigma, count)
        return np.where(rng.random(count) < share[accidents.start], other, accidents.loss)

    return distortion


def _spread(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    power = 1 + rng.uniform(0.1, 0.35) * (pattern - 0.5)
    return _distorted(so_far, lambda _, x: 1100 * (x.loss / 1100) ** power[x.start])


def _scale(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    factor = rng.uniform(1.1, 1.6) ** (pattern - 0.5)
    return _distorted(so_far, lambda _, x: x.loss * factor[x.start])


def _small_losses(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    share = rng.uniform(0.05, 0.3) * (0.3 + 0.7 * pattern)
    return _distorted(so_far, _mixed_in(share, rng.uniform(120, 500), rng.uniform(0.25, 0.7)))


def _glass(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    rate = rng.uniform(0.1, 0.5) * (0.3 + 0.7 * pattern)
    return replace(so_far, glass=Glass(rate, rng.uniform(120, 500), rng.uniform(0.25, 0.7)))


def _deductibles(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    lowest = rng.choice([0, 100, 150])
    higher = rng.choice([250, 300, 400, 500, 600, 800], rng.integers(1, 4), replace=False)
    share = 0.2 + rng.uniform(0.1, 0.5) * pattern
    stated = bool(rng.random() < 0.6)
    return replace(so_far, deductibles=Deductibles(np.append(lowest, higher), share, stated))


def _large_losses(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    share = rng.uniform(0.03, 0.15) * pattern
    return _distorted(so_far, _mixed_in(share, rng.uniform(4e3, 3e4), rng.uniform(0.3, 1)))


def _other_family(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    """Some losses take the same quantile of a Weibull distribution with the same median."""
    shape = rng.uniform(0.8, 1.4)
    share = rng.uniform(0.3, 1) * pattern

    def distortion(rng: np.random.Generator, accidents: PeriodLosses) -> Floats:
        quantile = special.ndtr(np.clip(np.log(accidents.loss / 1100) / 1.2, -6, 6))
        other = stats.weibull_min.ppf(quantile, shape) * 1100 / np.log(2) ** (1 / shape)
        return np.where(rng.random(len(other)) < share[accidents.start], other, accidents.loss)

    return _distorted(so_far, distortion)


def _write_offs(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    """A loss is capped at the car's value."""
    value = rng.uniform(3e3, 8e3) * rng.uniform(1.3, 3) ** pattern
    return _distorted(
        so_far,
        lambda rng, x: np.minimum(x.loss, value[x.start] * rng.lognormal(0, 0.4, len(x.loss))),
    )


def _flat_rates(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    """Some losses near a flat rate are settled at that rate, which leaves a dip around it."""
    rate = round(rng.uniform(400, 2000))
    share = rng.uniform(0.1, 0.5) * (0.3 + 0.7 * pattern)

    def distortion(rng: np.random.Generator, accidents: PeriodLosses) -> Floats:
        near = np.abs(np.log(accidents.loss / rate)) < 0.7
        settled = near & (rng.random(len(near)) < share[accidents.start])
        return np.where(settled, rate, accidents.loss)

    return _distorted(so_far, distortion)


def _by_driver(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    """Losses depend on the premium and on the driver's frequency."""
    of_premium = rng.uniform(0.3, 1)
    of_risk = rng.uniform(-0.3, 0.3)
    varied = replace(
        so_far, premium_spread=so_far.premium_spread or 0.2, gamma_shape=so_far.gamma_shape or 1.5
    )
    return _distorted(varied, lambda _, x: x.loss * x.premium**of_premium * x.risk**of_risk)


def _fees(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    """A handling fee is booked with each loss."""
    fee = rng.uniform(20, 150) * (0.3 + 0.7 * pattern)
    return _distorted(so_far, lambda _, x: x.loss + fee[x.start])


def _shared_fault(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    """Where both parties are at fault, half of the loss is the driver's."""
    share = rng.uniform(0.1, 0.5) * (0.2 + 0.8 * pattern)
    return _distorted(
        so_far, lambda rng, x: x.loss / (1 + (rng.random(len(x.loss)) < share[x.start]))
    )


def _reserves(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    """Some losses are only rough estimates."""
    share = rng.uniform(0.1, 0.5) * pattern
    error = rng.uniform(0.3, 0.9)

    def distortion(rng: np.random.Generator, accidents: PeriodLosses) -> Floats:
        count = len(accidents.loss)
        is_open = rng.random(count) < share[accidents.start]
        return accidents.loss * rng.lognormal(0, error, count) ** is_open

    return _distorted(so_far, distortion)


def _skewness(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    """Only the losses below the median are spread out more, or less."""
    power = 1 + rng.uniform(0.15, 0.5) * (pattern - 0.5)
    return _distorted(
        so_far, lambda _, x: x.loss * np.minimum(x.loss / 1100, 1) ** (power[x.start] - 1)
    )


def _damped_tail(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    """Above a limit, only part of a loss counts."""
    limit = rng.uniform(2e3, 6e3)
    part = 1 - rng.uniform(0.2, 0.7) * pattern
    return _distorted(
        so_far, lambda _, x: x.loss - (1 - part[x.start]) * np.maximum(x.loss - limit, 0)
    )


def _inflation(rng: np.random.Generator, pattern: Floats, so_far: Departures) -> Departures:
    """The data span two price levels, and some classes have more of the later one."""
    share = 0.2 + 0.6 * pattern
    rise = rng.uniform(1.2, 1.8)
    return _distorted(
        so_far, lambda rng, x: x.loss * rise ** (rng.random(len(x.loss)) < share[x.start])
    )


# The method of `fit` was tuned on the first group of families, and never on the second.
TUNED_ON: dict[str, Family] = {
    "lapses": lambda rng, _, x: replace(x, lapse=rng.uniform(0.05, 0.2)),
    "premiums": lambda rng, _, x: replace(x, premium_spread=rng.uniform(0.1, 0.35)),
    "a mixture": lambda rng, _, x: replace(x, mixture=True),
    "impatience": lambda rng, _, x: replace(x, interest=rng.uniform(0.08, 0.25)),
    "a gamma": lambda rng, _, x: replace(x, gamma_shape=rng.uniform(1, 3)),
    "scale by class": _scale,
    "spread by class": _spread,
    "small losses by class": _small_losses,
    "glass": _glass,
    "deductibles": _deductibles,
    "large losses by class": _large_losses,
    "another family by class": _other_family,
    "write-offs": _write_offs,
    "flat rates by class": _flat_rates,
    "losses by driver": _by_driver,
    "errors in barriers": lambda rng, _, x: replace(x, barrier_noise=rng.uniform(0.1, 0.4)),
    "rounded amounts": lambda rng, _, x: replace(x, rounding=float(rng.choice([10, 50, 100]))),
}
HELD_OUT: dict[str, Family] = {
    "handling fees by class": _fees,
    "shared fault by class": _shared_fault,
    "reserves by class": _reserves,
    "skewness by class": _skewness,
    "a thinner tail by class": _damped_tail,
    "inflation by class": _inflation,
}


def drawn(
    rng: np.random.Generator, scale: Scale, names: list[str], departures: Departures
) -> Departures:
    """Add a departure from each named family, with its own random strength and pattern by class."""
    for name in names:
        departures = (TUNED_ON | HELD_OUT)[name](rng, _pattern(rng, scale), departures)
    return departures
