"""A weighted sum over drivers of rising frequency, from the figures of a few of them."""

from collections.abc import Callable

import numpy as np

from bm_env.arrays import Floats, Ints
from solvers.core.drivers import Drivers

# The quantiles of the drivers who are solved first.
_FIRST_QUANTILES = (0.001, 0.2, 0.6, 0.95, 1 - 1e-5)
# a factor on the error: at a jump, the two curves are closer to each other than to the truth
_SAFETY = 2


def integrate(drivers: Drivers, figures_of: Callable[[Ints], Floats], nodes: int) -> Floats:
    """The weighted sums and estimates of their errors, as (2, figures).

    Gaps between solved drivers are halved where the figures are least certain, until `nodes`
    drivers have figures other than 0. The other drivers' figures are interpolated.
    """
    weights = drivers.weight
    if len(weights) == 1:
        figures = weights[0] * figures_of(np.arange(1))[0]
        return np.array([figures, np.zeros_like(figures)])
    below = np.cumsum(weights)
    # Figures are smoothest in the frequency. The second term separates equal frequencies.
    coordinates = drivers.frequency / (weights @ drivers.frequency or 1) + 1e-6 * np.arange(
        len(weights)
    )
    first = _FIRST_QUANTILES if nodes < 40 else (1e-7, *_FIRST_QUANTILES, 1 - 1e-9)
    solved = np.unique(below.searchsorted(np.multiply(first, below[-1])))
    figures = figures_of(solved)
    while True:
        finite = np.nan_to_num(figures, posinf=0, neginf=0)
        sums, errors = _interpolated(weights, coordinates, solved, finite)
        relative_errors = (errors / (np.abs(finite).mean(axis=0) + 1e-300)).sum(axis=1)
        gaps = np.flatnonzero((np.diff(solved) > 1) & (relative_errors > 1e-9))
        remaining = min(nodes - figures.any(axis=1).sum(), 2 * nodes - len(solved))
        if remaining <= 0 or not len(gaps):
            # An infinite mean loss leaves the margin undefined.
            is_defined = np.isfinite(figures).all(axis=0)
            return np.array([np.where(is_defined, sums, figures.sum(axis=0)), errors.sum(axis=0)])
        gaps = gaps[np.argsort(-relative_errors[gaps])[: min(remaining, len(solved) // 3)]]
        middles = (solved[gaps] + solved[gaps + 1]) // 2
        order = np.argsort(np.append(solved, middles))
        solved = np.append(solved, middles)[order]
        figures = np.concatenate([figures, figures_of(middles)])[order]


def _interpolated(
    weights: Floats, coordinates: Floats, solved: Ints, figures: Floats
) -> tuple[Floats, Floats]:
    """The sums by monotone cubic interpolation, and an error estimate for each gap.

    The estimate is the cubic's distance from a straight line.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import

    rows = np.arange(len(weights)).clip(solved[0], solved[-1])
    cubic = PchipInterpolator(coordinates[solved], figures)(coordinates[rows])
    straight = np.column_stack([np.interp(coordinates, coordinates[solved], x) for x in figures.T])
    gap = solved.searchsorted(rows, "right").clip(max=len(solved) - 1) - 1
    errors = np.zeros((len(solved) - 1, figures.shape[1]))
    np.add.at(errors, gap, weights[:, None] * np.abs(cubic - straight))
    return weights @ cubic, _SAFETY * errors
