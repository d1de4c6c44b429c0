"""The severity distribution of all accidents: a named family, or a free distribution."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bm_env.arrays import Floats
from bm_env.errors import InputError
from bm_env.losses.distribution import LossLaw
from bm_env.losses.empirical import Empirical
from solvers.insurer.fit.sizes import repeated_amounts


class FamilyFit(NamedTuple):
    severity: LossLaw
    deviance: float
    expected: Floats  # claims by bin


def fit_family(start: LossLaw, edges: Floats, counts: Floats, reported: Floats) -> FamilyFit:
    """The family's likeliest member. `reported` is each bin's reporting probability."""
    names = list(start.parameters)
    positive = np.array([start.range_of(name)[0] >= 0 for name in names])  # type: ignore[attr-defined]

    def severity_at(values: Floats) -> LossLaw:
        values = np.where(positive, np.exp(np.clip(values, -200, 200)), values)
        return replace(start, **dict(zip(names, values.tolist(), strict=True)))  # type: ignore[type-var]

    def expected(values: Floats) -> Floats:
        shares = np.maximum(-np.diff(severity_at(values).survival(edges)), 1e-30) * reported
        return shares * (counts.sum() / shares.sum()) + 1e-9

    def residuals(values: Floats) -> Floats:
        try:
            expected_counts = expected(values)
        except InputError:  # the search has left the family's range
            return np.full(len(counts), 1e6)
        return np.sign(counts - expected_counts) * np.sqrt(
            2 * np.abs(special.kl_div(counts, expected_counts))
        )

    values = np.array(list(start.parameters.values()))
    values[positive] = np.log(values[positive])
    with np.errstate(all="ignore"):
        values = optimize.leastsq(residuals, values, ftol=1e-6, maxfev=100, full_output=True)[0]
        return FamilyFit(
            severity_at(values), float((residuals(values) ** 2).sum()), expected(values)
        )


def misfit(counts: Floats, fitted: FamilyFit) -> tuple[float, int]:
    """Pearson's statistic and its degrees of freedom. Bins are joined to expect ten claims."""
    cell = np.zeros(len(counts), dtype=int)
    filled = 0.0
    for index, expected_counts in enumerate(fitted.expected[:-1]):
        filled += expected_counts
        full = filled >= 10 and fitted.expected[index + 1 :].sum() >= 10
        cell[index + 1] = cell[index] + full
        filled = 0.0 if full else filled
    observed = np.bincount(cell, counts)
    expected_counts = np.bincount(cell, fitted.expected)
    return float(((observed - expected_counts) ** 2 / expected_counts).sum()), len(
        expected_counts
    ) - 1 - len(fitted.severity.parameters)


def free_distribution(amounts: Floats, weights: Floats) -> Empirical:
    """Weighted amounts. Those within 2% of each other are merged, unless they are repeated ones."""
    keys = np.where(repeated_amounts(amounts), -amounts, np.round(np.log(amounts) / 0.02) + 1e6)
    index = np.unique(keys, return_inverse=True)[1]
    mass = np.bincount(index, weights)
    means = np.bincount(index, weights * amounts) / mass
    return Empirical([float(f"{x:.8g}") for x in means], [float(f"{x:.6g}") for x in mass])
