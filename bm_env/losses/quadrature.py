"""E[g(L); L <= x] for a continuous severity distribution and an increasing g >= 0, in logs.

On a panel (a, b] the expectation is g(a) P(a < L <= b) plus the integral of g'(x) P(x < L <= b).
That needs no density, and g(b) P(a < L <= b) bounds it, so no peak can hide between the nodes.
Panels are split until 9- and 17-point Chebyshev rules agree, to a relative 1e-11 of the
expectation that they are part of (Clenshaw and Curtis, 1960).
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from bm_env.arrays import Flags, Floats
from bm_env.errors import InputError

Curve = Callable[[Floats], Floats]

TOLERANCE = 1e-11  # on the 9-point rule; the 17-point result is far closer on smooth integrands
_MAX_PANELS = 400_000


class IntegrationError(InputError, RuntimeError):
    """A distribution or a utility is too rough to integrate."""


def _chebyshev_rule(size: int) -> tuple[Floats, Floats]:
    """Nodes on [0, 1], and the matrix from function values to weighted derivatives at them."""
    nodes = chebyshev.chebpts2(size)
    series = np.linalg.inv(chebyshev.chebvander(nodes, size - 1))
    derivatives = chebyshev.chebval(nodes, chebyshev.chebder(series))
    weights = chebyshev.chebval(1.0, chebyshev.chebint(series, lbnd=-1))
    return (nodes + 1) / 2, derivatives * weights


_NODES, _FINE = _chebyshev_rule(17)
_COARSE = _chebyshev_rule(9)[1]


def panels(log_survival: Curve, log_g: Curve, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Logs of E[g(L); low < L <= high] and of its error, for flat arrays of ends."""
    points = low[:, None] + (high - low)[:, None] * _NODES  # (panels, 17)
    points[:, -1] = high
    with np.errstate(all="ignore"):
        log_tail = log_survival(points)
        log_height = log_g(points)
        # Probabilities are relative to the panel's total, and g to its value at the panel's end.
        mass_below = -np.expm1(log_tail - log_tail[:, :1])
        share_above = 1 - mass_below / mass_below[:, -1:]
        height = np.exp(log_height - log_height[:, -1:])
        rise = height - height[:, :1]
        fine = ((rise @ _FINE) * share_above).sum(axis=1)
        coarse = ((rise[:, ::2] @ _COARSE) * share_above[:, ::2]).sum(axis=1)
        bound = log_tail[:, 0] + np.log(mass_below[:, -1]) + log_height[:, -1]
        bound[np.isnan(bound)] = -np.inf  # the panel has no mass
        value = bound + np.log(np.clip(height[:, 0] + fine, height[:, 0], 1))
        too_steep = height[:, 0] < 1e-3  # for the two rules' agreement to mean anything
        error = bound + np.log(np.where(too_steep, 1, np.abs(fine - coarse)))
    is_finite = np.isfinite(bound)
    return np.where(is_finite, value, bound), np.where(is_finite, error, -np.inf)


def cumulate(
    log_survival: Curve, log_g: Curve, wanted: Floats, landmarks: Floats
) -> tuple[Floats, Floats]:
    """Edges from 0 that include the sorted, finite `wanted`, and the log expectation up to each."""
    inside = landmarks[landmarks < wanted[-1]]
    edges = np.unique(np.concatenate([[0.0], wanted, inside, wanted[-1] / 2.0 ** np.arange(1, 22)]))
    low, high = edges[:-1], edges[1:]
    value, error = panels(log_survival, log_g, low, high)
    while True:
        total = np.logaddexp.accumulate(value)
        rough = _too_rough(low, high, error, total, wanted)
        if not rough.any():
            return np.append(0.0, high), np.append(-np.inf, total)
        if len(low) > _MAX_PANELS + 4 * len(wanted):
            raise IntegrationError(
                f"The expected cost of losses up to {wanted[-1]:.3g} cannot be integrated "
                "accurately. Check that the severity distribution and any utility are smooth up to "
                "that amount, or lower the risk aversion."
            )
        new_low, new_high = _quartered(low[rough], high[rough])
        new_value, new_error = panels(log_survival, log_g, new_low, new_high)
        low, high = np.append(low[~rough], new_low), np.append(high[~rough], new_high)
        value = np.append(value[~rough], new_value)
        error = np.append(error[~rough], new_error)
        order = np.lexsort((high, low))
        low = low[order]
        high = high[order]
        value = value[order]
        error = error[order]


def _too_rough(low: Floats, high: Floats, error: Floats, total: Floats, wanted: Floats) -> Flags:
    """Flag panels whose error is too large for the first wanted expectation that includes them."""
    whole = total[np.searchsorted(high, wanted[np.searchsorted(wanted, high)])]
    with np.errstate(invalid="ignore"):
        allowed = whole + np.log(TOLERANCE + 1e-14 * np.minimum(np.abs(whole), 1e13))
        can_split = (high - low > 1e-13 * high) & (high > 1e-290)
        return (error > allowed) & can_split


def _quartered(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Split each panel into four. A panel that starts at 0 is cut geometrically towards 0."""
    start, end = low[:, None], high[:, None]
    cuts = start + (end - start) * np.linspace(0, 1, 5)
    cuts[:, 1:4] = np.where(start > 0, cuts[:, 1:4], end / [4096, 256, 16])
    cuts[:, 4:] = end
    return cuts[:, :-1].ravel(), cuts[:, 1:].ravel()


def doublings(start: float) -> Floats:
    """Doublings of `start` that reach far into the tail, but leave room to integrate beyond."""
    with np.errstate(over="ignore"):
        points = start * 2.0 ** np.arange(500)
    return points[points < 1e290]


# The exp-sinh rule (Takahasi and Mori, 1974) on (0, inf). It suits light and heavy tails alike.
_STEPS = np.arange(-96, 150) / 24
_OFFSETS = np.exp(np.pi / 2 * np.sinh(_STEPS))
_LOG_WEIGHTS = np.log(np.pi / 2 * np.cosh(_STEPS) / 24) + np.pi / 2 * np.sinh(_STEPS)


def log_tail_integral(log_f: Curve, starts: Floats) -> Floats:
    """log of the integral of a smooth, falling f from each start on.

    It is NaN where `log_f` stops being finite before the rest of the integral is negligible.
    """
    starts, index = np.unique(starts, return_inverse=True)
    result = np.empty(len(starts))
    for first in range(0, len(starts), 4096):
        rows = slice(first, first + 4096)
        with np.errstate(all="ignore"):
            start = starts[rows, None]
            fall = (log_f(start) - log_f(start * 1.001)) / 0.001
            width = start / np.fmax(fall, 1)  # over which f falls by about e
            terms = log_f(start + width * _OFFSETS) + np.log(width) + _LOG_WEIGHTS
            known = np.logical_and.accumulate(np.isfinite(terms), axis=1)
            total = special.logsumexp(np.where(known, terms, -np.inf), axis=1)
            last = terms[np.arange(len(terms)), known.sum(axis=1) - 1]
            result[rows] = np.where(known[:, 0] & (last < total - 25), total, np.nan)
    return result[index]


def tail_end(log_survival: Curve, log_g: Curve, start: float) -> float:
    """An amount past which the tail adds nothing to the expectation, or inf if that diverges."""
    with np.errstate(all="ignore"):
        points = doublings(start)
        log_tail = log_survival(points)
        log_height = log_g(points)
        terms = log_tail + log_height
    known = np.flatnonzero(np.isfinite(terms))
    if len(known) < 2:
        return np.inf
    last = known[-1]
    # Far out the sum is a difference of huge numbers: it must fall by more than their rounding.
    noise = 1e-12 * abs(log_tail[last]) + 1e-9
    if terms[last] >= terms[last - 1] - noise:
        return np.inf
    return float(2 * points[known[terms[known] > terms[known].max() - 45][-1]])
