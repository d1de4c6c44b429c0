"""What the numbers of claims show by themselves."""

import math

import numpy as np
from scipy import optimize, special

from bm_env.arrays import Floats

_CHI_SQUARE_95 = 3.841459  # the rise of a deviance at the ends of a 95% interval
_LOG_SHAPES = math.log(0.05), math.log(1000)


def frequency_for(accidents: float, periods: int | str, shape: float | None) -> float:
    """The scenario's `frequency` that gives `accidents` a year, with at most one in a period."""
    if isinstance(periods, str):
        return accidents
    if accidents >= periods:
        return math.inf
    each = -math.log1p(-accidents / periods)
    return periods * (each if shape is None else shape * math.expm1(each / shape))


def rate_interval(claims: float, exposure: float, dispersion: float) -> tuple[float, float]:
    """Garwood's 95% interval, for counts whose variance is `dispersion` times their mean."""
    low, high = special.gammaincinv(claims / dispersion + np.array([0, 1]), [0.025, 0.975])
    return float(low * dispersion / exposure), float(high * dispersion / exposure)


def negative_binomial(exposure: Floats, counts: Floats) -> tuple[float, tuple[float, float]] | None:
    """The gamma shape of single policies' counts, with its interval. None if they look Poisson."""
    years, index = np.unique(exposure.round(4), return_inverse=True)
    policies = np.bincount(index)
    claims = np.bincount(index, counts)
    numbers, times = np.unique(counts, return_counts=True)
    years = np.maximum(years, 1e-9)
    crude = counts.sum() / exposure.sum()

    def deviance(log_shape: float) -> float:
        shape = math.exp(log_shape)

        def score(rate: float) -> float:
            return float(((claims - policies * rate * years) / (shape + rate * years)).sum())

        means = years * optimize.brentq(score, crude / 1e4, crude * 1e4)
        likelihood = times @ (special.gammaln(numbers + shape) - special.gammaln(shape))
        likelihood += claims @ np.log(means / (shape + means))
        return -2 * float(likelihood - shape * policies @ np.log1p(means / shape))

    best = optimize.minimize_scalar(deviance, bounds=_LOG_SHAPES, method="bounded")
    if deviance(_LOG_SHAPES[1]) < best.fun + _CHI_SQUARE_95:
        return None

    def end(outer: float) -> float:
        if deviance(outer) < best.fun + _CHI_SQUARE_95:
            return 0.0
        return math.exp(
            optimize.brentq(lambda x: deviance(x) - best.fun - _CHI_SQUARE_95, best.x, outer)
        )

    return math.exp(best.x), (end(_LOG_SHAPES[0]), end(_LOG_SHAPES[1]))
