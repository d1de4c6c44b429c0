"""The fit of a table of claims by row g and size bin j, for given reporting probabilities R.

    log E[claims(g, j)] = a[g] + p[j] + t[g] * log size(j) + s[g] * shift(j) + log R(g, j)

`a` absorbs any frequency and exposure, and `p` any severity distribution. `t` and `s` absorb a
severity that differs between rows: `t` tilts it, and `s` rescales it, since `shift` is minus the
gradient of the losses' log density. Normal priors keep `t` and `s` small and `p` smooth. The
problem is convex. Each row is normalised, which eliminates `a`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bm_env.arrays import Floats

# Prior standard deviations of t and s, so that a row of few claims stays near the others.
_TILT = 0.5
_SHIFT = 0.3
_TREND = 0.7  # in the same units, that of a linear trend from the lowest level to the highest
_MIN_PRIOR_WIDTHS = 0.1, 2.0  # the narrowest `Priors` that the data may choose
_SMOOTHING = 0.25  # the bandwidth for smoothing the density, in logarithms


class Fitted(NamedTuple):
    """The first axis counts alternative tables of R."""

    deviance: Floats
    terms: Floats  # p, and then t and s of each row
    losses: Floats  # (tables, rows, bins): the severity distribution of all accidents
    claims: Floats  # (tables, rows, bins): the expected counts


class Priors(NamedTuple):
    """The widths of the priors. The defaults are nearly uninformative."""

    differences: float = 1.0  # multiplies `_TILT` and `_SHIFT`
    roughness: float = 1e4  # the standard deviation of the log density's third derivative


@dataclass(frozen=True)
class LogLinear:
    """The log-linear model of one table of claims.

    All good fits are close to the data, so they share one Hessian, which `settled` computes.
    """

    counts: Floats
    priors: Priors
    log_widths: Floats  # of the bins
    effects: Floats  # (2, bins): of one unit of t and of s
    precision: Floats  # of the prior on t and s
    third_derivatives: Floats  # maps p to its roughness
    start: Floats  # the terms from which every fit starts
    inverse_hessian: Floats  # the inverse Hessian at `start`

    @classmethod
    def of(
        cls, counts: Floats, edges: Floats, losses: Floats, ranks: Floats, priors: Priors
    ) -> "LogLinear":
        """`losses` roughly counts all accidents by bin. `ranks` places the rows' levels in 0..1."""
        logs = np.log(edges)
        middles = (logs[:-1] + logs[1:]) / 2
        effects = np.array([_TILT * middles, _SHIFT * _shift(edges, losses)])
        ranks = ranks - ranks.mean()
        covariance = priors.differences**2 * np.eye(len(ranks)) + _TREND**2 * np.outer(ranks, ranks)
        start = np.append(np.log(counts.sum(axis=0) + 0.01), np.zeros(2 * len(counts)))
        return cls(
            counts,
            priors,
            log_widths=np.log(np.diff(logs)),
            effects=effects - (effects @ losses / losses.sum())[:, None],
            precision=np.kron(np.linalg.inv(covariance), np.eye(2)),
            third_derivatives=_third_derivatives(middles) / priors.roughness,
            start=start,
            inverse_hessian=np.zeros((len(start), len(start))),
        )

    def settled(self, reporting: Floats) -> tuple["LogLinear", Fitted]:
        """Fit one table of R by Newton's method. The returned model starts from that fit."""
        model = self
        fitted = self.fit(reporting[None], steps=0)
        for _ in range(30):
            before = fitted.deviance[0]
            model = replace(model, inverse_hessian=np.linalg.inv(self._hessian(fitted.claims[0])))
            fitted = model._improved(fitted.terms, reporting[None], self.counts, 4)
            if fitted.deviance[0] > before - 1e-3:
                break
        return replace(model, start=fitted.terms[0]), fitted

    def better_priors(self) -> Priors:
        """The widths that the settled fit suggests, by MacKay's (1992) update."""
        bins = self.counts.shape[1]
        own = self.start[bins:]
        third_derivatives = self.third_derivatives @ (self.start[:bins] - self.log_widths)
        rough = (
            (self.third_derivatives @ self.inverse_hessian[:bins, :bins]) * self.third_derivatives
        ).sum(axis=1)
        prior_gradient = self.precision @ own
        precision = self.precision
        determined = (
            np.trace(precision)
            - ((precision @ self.inverse_hessian[bins:, bins:]) * precision).sum()
        )
        ratios = (
            prior_gradient @ prior_gradient / max(determined, 1e-9),
            third_derivatives @ third_derivatives / max((1 - rough).sum(), 1e-9),
        )
        return Priors(*np.clip(np.sqrt(ratios) * self.priors, _MIN_PRIOR_WIDTHS, Priors()).tolist())

    def fit(self, reporting: Floats, counts: Floats | None = None, steps: int = 3) -> Fitted:
        """`reporting` is (tables, rows, bins), and so are any `counts` other than the data's."""
        counts = self.counts if counts is None else counts
        terms = np.tile(self.start, (len(reporting), 1))
        # Proportional steps bring p near its optimum, even from far away.
        for _ in range(2):
            claims = self._at(terms, reporting, counts).claims.sum(axis=1)
            terms[:, : claims.shape[1]] += np.log((counts.sum(axis=-2) + 0.1) / (claims + 0.1))
        return self._improved(terms, reporting, counts, steps)

    def _improved(self, terms: Floats, reporting: Floats, counts: Floats, steps: int) -> Fitted:
        best = self._at(terms.copy(), reporting, counts)
        length = np.ones((len(terms), 1))
        for _ in range(steps):
            residuals = counts - best.claims
            shared, own = np.split(best.terms, [counts.shape[-1]], 1)
            of_shared = (
                residuals.sum(axis=1)
                - (shared - self.log_widths) @ self.third_derivatives.T @ self.third_derivatives
            )
            of_own = (residuals @ self.effects.T).reshape(own.shape) - own @ self.precision
            step = np.hstack([of_shared, of_own]) @ self.inverse_hessian
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / 8, 1)
            tried = self._at(best.terms + length * step, reporting, counts)
            better = tried.deviance < best.deviance
            for kept, new in zip(best, tried, strict=True):
                kept[better] = new[better]
            length[~better] /= 4
        return best

    def _at(self, terms: Floats, reporting: Floats, counts: Floats) -> Fitted:
        shared, own = np.split(terms, [reporting.shape[2]], axis=1)
        logs = own.reshape(len(terms), -1, 2) @ self.effects + shared[:, None]
        losses = np.exp(np.clip(logs, -200, 200))
        claims = _scaled_to(losses * reporting, counts)
        deviance = 2 * (counts * np.log((counts + 1e-9) / (claims + 1e-9))).sum(axis=(1, 2))
        third_derivatives = (shared - self.log_widths) @ self.third_derivatives.T
        deviance += (own @ self.precision * own).sum(axis=1) + (third_derivatives**2).sum(axis=1)
        return Fitted(deviance, terms, losses / losses.sum(axis=2, keepdims=True), claims)

    def _hessian(self, claims: Floats) -> Floats:
        shares = claims / np.maximum(claims.sum(axis=1, keepdims=True), 1e-300)
        centred = self.effects - (shares @ self.effects.T)[..., None]  # (rows, 2, bins)
        shared = (
            np.diag(claims.sum(axis=0) + 0.1)
            - shares.T @ claims
            + self.third_derivatives.T @ self.third_derivatives
        )
        weighted = claims[:, None] * centred
        own = linalg.block_diag(*(weighted @ centred.transpose(0, 2, 1)))
        mixed = weighted.reshape(len(own), -1)
        return np.block([[shared, mixed.T], [mixed, own + self.precision]])


def _third_derivatives(middles: Floats) -> Floats:
    """Divided differences over the inner bins. They are 0 for a lognormal distribution."""
    rows = np.eye(len(middles))[1:-1]
    inner = middles[1:-1]
    for order in (1, 2, 3):
        rows = order * np.diff(rows, axis=0) / (inner[order:] - inner[:-order])[:, None]
    return rows


def _shift(edges: Floats, losses: Floats) -> Floats:
    """Minus the gradient of the log density, by a local linear fit.

    The outer bins are open, so they are left out.
    """
    logs = np.log(edges)
    inner = losses[1:-1] + 0.5
    middles = (logs[:-1] + logs[1:]) / 2
    density = np.log(inner / np.diff(logs)[1:-1])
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
    degrees_of_freedom = used.sum() - used.any(axis=0).sum() - 2 * used.any(axis=1).sum()
    statistic = ((observed - expected)[used] ** 2 / expected[used]).sum()
    return max(float(statistic / degrees_of_freedom), 1.0) if degrees_of_freedom >= 20 else 1.0
