"""The fit of a table of claims by row g and size bin j, for given reporting probabilities R.

    log E[claims(g, j)] = a[g] + p[j] + sum over k of c[g, k] * effect[k](j) + log R(g, j)

`a` absorbs any frequency and exposure, and `p` any severity distribution. The effects absorb a
severity that differs between rows. The log size tilts it, minus the gradient of the log density
rescales it, and the squared log size widens it. Further effects stand for kinds of claim that are
commoner in some rows. Normal priors keep `c` small and `p` smooth. The problem is convex. Each row
is normalised, which eliminates `a`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bm_env.arrays import Floats

# Prior standard deviations of c, so that a row of few claims stays near the others.
_TILT = 0.5
_SHIFT = 0.3
_SPREAD = 0.15
_TREND = 0.7  # in the same units, that of a linear trend from the lowest level to the highest
# The narrowest `Priors` that the data may choose.
_MIN_DIFFERENCES = 0.1
_MIN_ROUGHNESS = 2.0
_SMOOTHING = 0.25  # the bandwidth for smoothing the density, in logarithms


class Fitted(NamedTuple):
    """The first axis counts alternative tables of R."""

    deviance: Floats
    terms: Floats  # p, and then c of each row
    losses: Floats  # (tables, rows, bins): the severity distribution of all accidents
    claims: Floats  # (tables, rows, bins): the expected counts


class Priors(NamedTuple):
    """How the rows' severities may differ. The default widths are nearly uninformative."""

    differences: tuple[float, ...] = (1.0, 1.0, 1.0)  # by effect, a multiple of its usual width
    roughness: float = 1e4  # the standard deviation of the log density's third derivative
    further_effects: tuple[Floats, ...] = ()  # each by bin

    def with_effect(self, effect: Floats) -> "Priors":
        return Priors((*self.differences, 1.0), self.roughness, (*self.further_effects, effect))


@dataclass(frozen=True)
class LogLinear:
    """The log-linear model of one table of claims.

    All good fits are close to the data, so they share one Hessian, which `settled` computes.
    """

    counts: Floats
    priors: Priors
    log_widths: Floats  # of the bins
    effects: Floats  # (effects, bins)
    precision: Floats  # of the prior on c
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
        centred = middles - middles @ losses / losses.sum()
        effects = np.array(
            [
                _TILT * centred,
                _SHIFT * _shift(edges, losses),
                _SPREAD * centred**2,
                *priors.further_effects,
            ]
        )
        ranks = ranks - ranks.mean()
        precision = np.zeros((len(ranks), len(effects)) * 2)
        for effect, width in enumerate(priors.differences):
            covariance = width**2 * np.eye(len(ranks)) + _TREND**2 * np.outer(ranks, ranks)
            precision[:, effect, :, effect] = np.linalg.inv(covariance)
        size = len(ranks) * len(effects)
        start = np.append(np.log(counts.sum(axis=0) + 0.01), np.zeros(size))
        return cls(
            counts,
            priors,
            log_widths=np.log(np.diff(logs)),
            effects=effects - (effects @ losses / losses.sum())[:, None],
            precision=precision.reshape(size, size),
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
        precision = self.precision
        by_effect = -1, len(self.effects)
        squares = ((precision @ own) ** 2).reshape(by_effect).sum(axis=0)
        unexplained = ((precision @ self.inverse_hessian[bins:, bins:]) * precision).sum(axis=1)
        determined = (np.diag(precision) - unexplained).reshape(by_effect).sum(axis=0)
        differences = np.sqrt(squares / np.maximum(determined, 1e-9)) * self.priors.differences
        roughness = self.priors.roughness * np.sqrt(
            third_derivatives @ third_derivatives / max((1 - rough).sum(), 1e-9)
        )
        return self.priors._replace(
            differences=tuple(np.clip(differences, _MIN_DIFFERENCES, 1).tolist()),
            roughness=float(np.clip(roughness, _MIN_ROUGHNESS, Priors().roughness)),
        )

    def occam_factor(self) -> float:
        """What the settled deviance lacks of minus twice the log evidence, by Laplace's method."""
        bins = self.counts.shape[1]
        return -float(np.linalg.slogdet(self.inverse_hessian[bins:, bins:] @ self.precision)[1])

    def gains(self, claims: Floats, candidates: Floats) -> tuple[Floats, Floats]:
        """For each candidate effect, the fall in deviance that it would bring, and its degrees of
        freedom. These are score statistics at the settled fit, whose expected counts are `claims`.
        """
        rows, bins = claims.shape
        shares = claims / np.maximum(claims.sum(axis=1, keepdims=True), 1e-300)
        centred = candidates[:, None] - (candidates @ shares.T)[..., None]
        weighted = centred * claims  # (candidates, rows, bins)
        with_own = weighted @ self.effects.T  # each row's overlap with its other effects
        inverse = self.inverse_hessian
        of_own = inverse[bins:].reshape(rows, len(self.effects), -1)
        solved = weighted @ inverse[:bins] + (with_own.swapaxes(0, 1) @ of_own).swapaxes(0, 1)
        information = -solved[..., :bins] @ weighted.swapaxes(1, 2)
        information -= np.einsum(
            "cgrk,crk->cgr", solved[..., bins:].reshape(len(candidates), rows, rows, -1), with_own
        )
        information += np.eye(rows) * (weighted * centred).sum(axis=2)[:, None]
        covariance = np.linalg.inv(information + np.eye(rows))
        score = candidates @ (self.counts - claims).T
        gains = np.einsum("cg,cgr,cr->c", score, covariance, score)
        return gains, rows - np.trace(covariance, axis1=1, axis2=2)

    def fit(self, reporting: Floats, counts: Floats | None = None, steps: int = 3) -> Fitted:
        """`reporting` is (tables, rows, bins), and so are any `counts` other than the data's."""
        counts = self.counts if counts is None else counts
        terms = np.tile(self.start, (len(reporting), 1))
        # Proportional steps bring p near its optimum, even from far away.
        table = self._losses(self.start[None]) * reporting
        for _ in range(2):
            ratios = (counts.sum(axis=-2) + 0.1) / (_scaled_to(table, counts).sum(axis=1) + 0.1)
            terms[:, : ratios.shape[1]] += np.log(ratios)
            table *= ratios[:, None]
        return self._improved(terms, reporting, counts, steps)

    def _improved(self, terms: Floats, reporting: Floats, counts: Floats, steps: int) -> Fitted:
        saturated = np.einsum("...gj,...gj->...", counts, np.log(counts + 1e-9))
        best = self._at(terms.copy(), reporting, counts, saturated)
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
            tried = self._at(best.terms + length * step, reporting, counts, saturated)
            worse = ~(tried.deviance < best.deviance)
            for kept, new in zip(best, tried, strict=True):
                new[worse] = kept[worse]
            best = tried
            length[worse] /= 4
        return best._replace(losses=best.losses / best.losses.sum(axis=2, keepdims=True))

    def _losses(self, terms: Floats) -> Floats:
        """Each row's severity distribution, up to a factor."""
        shared, own = np.split(terms, [self.effects.shape[1]], axis=1)
        logs = own.reshape(len(terms), -1, len(self.effects)) @ self.effects
        logs += shared[:, None]
        return np.exp(logs.clip(-200, 200, out=logs), out=logs)

    def _at(self, terms: Floats, reporting: Floats, counts: Floats, saturated: Floats) -> Fitted:
        """`saturated` is the log likelihood of a model that fits every count exactly."""
        shared, own = np.split(terms, [reporting.shape[2]], axis=1)
        losses = self._losses(terms)
        claims = _scaled_to(losses * reporting, counts)
        deviance = 2 * (saturated - np.einsum("...gj,...gj->...", counts, np.log(claims + 1e-9)))
        third_derivatives = (shared - self.log_widths) @ self.third_derivatives.T
        deviance += (own @ self.precision * own).sum(axis=1) + (third_derivatives**2).sum(axis=1)
        return Fitted(deviance, terms, losses, claims)

    def _hessian(self, claims: Floats) -> Floats:
        shares = claims / np.maximum(claims.sum(axis=1, keepdims=True), 1e-300)
        centred = self.effects - (shares @ self.effects.T)[..., None]  # (rows, effects, bins)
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
    degrees_of_freedom = used.sum() - used.any(axis=0).sum() - 3 * used.any(axis=1).sum()
    statistic = ((observed - expected)[used] ** 2 / expected[used]).sum()
    return max(float(statistic / degrees_of_freedom), 1.0) if degrees_of_freedom >= 20 else 1.0
