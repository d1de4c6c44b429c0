"""The fit of a table of claims by row g and size bin j, for given reporting probabilities R.

    log E[claims(g, j)] = a[g] + p[j] + t[g] * log size(j) + s[g] * shift(j) + log R(g, j)

`a` absorbs any frequency and exposure, and `p` any severity distribution. `t` and `s` absorb a
severity that differs between rows: `t` tilts it, and `s` rescales it, since `shift` is minus the
gradient of the losses' log density. The problem is convex. Each row is normalised, which eliminates
`a`.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bm_env.arrays import Floats

# Prior standard deviations of t and s, so that a row of few claims stays near the others.
_TILT, _SHIFT = 0.5, 0.3
_SMOOTHING = 0.25  # of the density, in logarithms


class Fitted(NamedTuple):
    """The first axis counts alternative tables of R."""

    deviance: Floats
    terms: Floats  # p, and then t and s of each row
    losses: Floats  # (tables, rows, bins): the severity distribution of all accidents
    claims: Floats  # (tables, rows, bins): the expected counts


class LogLinear:
    """All good fits are close to the data, so they share one Hessian, which `settle` computes."""

    def __init__(self, counts: Floats, edges: Floats, losses: Floats, scale: float = 1) -> None:
        """`losses` is a rough count of all accidents by bin. `scale` multiplies the priors' widths."""
        self._counts, middles = counts, np.log(edges[:-1] * edges[1:]) / 2
        effects = scale * np.array([_TILT * middles, _SHIFT * _shift(edges, losses)])
        self._effects = effects - (effects @ losses / losses.sum())[:, None]  # (2, bins)
        self._start = np.append(np.log(counts.sum(axis=0) + 0.01), np.zeros(2 * len(counts)))
        self._inverse = np.zeros((len(self._start), len(self._start)))

    def settle(self, reporting: Floats) -> Fitted:
        """Fit one table of R by Newton's method, and start later fits from it."""
        fitted = self.fit(reporting[None], steps=0)
        for _ in range(30):
            self._inverse, before = (
                np.linalg.inv(self._hessian(fitted.claims[0])),
                fitted.deviance[0],
            )
            fitted = self.fit(reporting[None], steps=4)
            self._start = fitted.terms[0]
            if fitted.deviance[0] > before - 1e-3:
                break
        return fitted

    def better_scale(self) -> float:
        """The factor on the priors' widths that the settled fit suggests, by MacKay's (1992) update."""
        bins = self._counts.shape[1]
        determined = (1 - np.diag(self._inverse)[bins:]).sum()
        return float(np.sqrt((self._start[bins:] ** 2).sum() / max(determined, 1e-9)))

    def fit(self, reporting: Floats, counts: Floats | None = None, steps: int = 3) -> Fitted:
        """`reporting` is (tables, rows, bins), and so are any `counts` other than the data's."""
        counts = self._counts if counts is None else counts
        terms, bins = np.tile(self._start, (len(reporting), 1)), reporting.shape[2]
        best, length = self._at(terms, reporting, counts), np.ones((len(terms), 1))
        for _ in range(steps):
            residuals = counts - best.claims
            own = (residuals @ self._effects.T).reshape(len(terms), -1) - best.terms[:, bins:]
            step = np.hstack([residuals.sum(axis=1), own]) @ self._inverse
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / 8, 1)
            tried = self._at(best.terms + length * step, reporting, counts)
            better = tried.deviance < best.deviance
            for kept, new in zip(best, tried, strict=True):
                kept[better] = new[better]
            length[~better] /= 4
        constant = 2 * special.xlogy(counts, counts).sum(axis=(-2, -1))
        return best._replace(deviance=best.deviance + constant)

    def _at(self, terms: Floats, reporting: Floats, counts: Floats) -> Fitted:
        """With p improved by a proportional step, which is safe even far from the optimum."""
        shared, own = np.split(terms, [reporting.shape[2]], axis=1)
        logs = own.reshape(len(terms), -1, 2) @ self._effects + shared[:, None]
        losses = np.exp(np.clip(logs, -200, 200))
        claims = _scaled_to(losses * reporting, counts)
        ratio = np.clip((counts.sum(axis=-2) + 1e-9) / (claims.sum(axis=1) + 1e-9), 1e-3, 1e3)
        losses, claims = losses * ratio[:, None], _scaled_to(claims * ratio[:, None], counts)
        deviance = (own**2).sum(axis=1) - 2 * (counts * np.log(claims + 1e-9)).sum(axis=(1, 2))
        terms = np.hstack([shared + np.log(ratio), own])
        return Fitted(deviance, terms, losses / losses.sum(axis=2, keepdims=True), claims)

    def _hessian(self, claims: Floats) -> Floats:
        shares = claims / np.maximum(claims.sum(axis=1, keepdims=True), 1e-300)
        centred = self._effects - (shares @ self._effects.T)[..., None]  # (rows, 2, bins)
        shared = np.diag(claims.sum(axis=0) + 0.1) - shares.T @ claims
        weighted = claims[:, None] * centred
        own = linalg.block_diag(*(weighted @ centred.transpose(0, 2, 1) + np.eye(2)))
        mixed = weighted.reshape(len(own), -1)
        return np.block([[shared, mixed.T], [mixed, own]])


def _shift(edges: Floats, losses: Floats) -> Floats:
    """By a local linear fit to the log density. The outer bins are open, so they are left out."""
    logs, inner = np.log(edges), losses[1:-1] + 0.5
    middles, density = (logs[:-1] + logs[1:]) / 2, np.log(inner / np.diff(logs)[1:-1])
    weights = np.exp(-(((middles[:, None] - middles[1:-1]) / _SMOOTHING) ** 2) / 2) * inner
    centred = middles[1:-1] - (weights @ middles[1:-1] / weights.sum(axis=1))[:, None]
    return -np.clip(
        (weights * centred) @ density / ((weights * centred**2).sum(axis=1) + 1e-9), -6, 6
    )


def _scaled_to(table: Floats, counts: Floats) -> Floats:
    """The table with the row totals of `counts`."""
    return table * (counts.sum(axis=-1) / np.maximum(table.sum(axis=-1), 1e-300))[..., None]


def dispersion(observed: Floats, expected: Floats) -> float:
    """Pearson's statistic over its degrees of freedom in the fuller cells, or 1 if that is more."""
    used = expected > 3
    freedom = used.sum() - used.any(axis=0).sum() - 2 * used.any(axis=1).sum()
    statistic = ((observed - expected)[used] ** 2 / expected[used]).sum()
    return max(float(statistic / freedom), 1.0) if freedom >= 20 else 1.0
