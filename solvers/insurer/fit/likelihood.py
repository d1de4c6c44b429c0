"""The deviance of the table of sizes, as a function of the parameters of reporting."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from bm_env.arrays import Floats
from solvers.insurer.fit.loglinear import LogLinear, Priors, dispersion
from solvers.insurer.fit.posterior import PosteriorSample, sample_posterior
from solvers.insurer.fit.recovery import BATCH, SizedClaims
from solvers.insurer.fit.reporting import NO_HUNGER, Reporting


@dataclass(frozen=True)
class Likelihood:
    """It uses the rows with the most claims. `by_size` is as in `SizedClaims.loglinear`."""

    claims: SizedClaims
    reporting: Reporting
    by_size: Floats
    loglinear: LogLinear
    # Where it was last settled:
    point: Floats = field(default_factory=lambda: NO_HUNGER)
    expected: Floats = field(default_factory=lambda: np.zeros(0))
    deviance: float = math.nan
    dispersion: float = 1.0

    @classmethod
    def of(cls, claims: SizedClaims, reporting: Reporting, by_size: Floats) -> "Likelihood":
        """The rows' severities may differ widely, so that no difference is mistaken for hunger."""
        loglinear = claims.loglinear(claims.busiest_rows, by_size, Priors())
        return cls(claims, reporting, by_size, loglinear)

    def under(self, priors: Priors) -> "Likelihood":
        """The same with other priors. It is not yet settled."""
        loglinear = self.claims.loglinear(self.claims.busiest_rows, self.by_size, priors)
        return replace(self, loglinear=loglinear)

    def settled_at(self, point: Floats) -> "Likelihood":
        """Refit at this point. A fit without hunger may be poor, so it gives no dispersion."""
        table = self.reporting.in_bins(point[None], self.claims.busiest_rows)[0]
        loglinear, fitted = self.loglinear.settled(table)
        expected = fitted.claims[0]
        return replace(
            self,
            loglinear=loglinear,
            point=point,
            expected=expected,
            deviance=float(fitted.deviance[0]),
            dispersion=1.0 if point is NO_HUNGER else dispersion(loglinear.counts, expected),
        )

    def narrowed(self, smooth: bool) -> "Likelihood":
        """The same with priors that are only as wide as the data ask for, at the same point.

        Without `smooth`, the severity that all rows share stays free, and so is no evidence.
        """
        likelihood = self
        for _ in range(4):
            priors = likelihood.loglinear.better_priors()
            priors = priors if smooth else priors._replace(roughness=Priors().roughness)
            likelihood = likelihood.under(priors).settled_at(self.point)
        return likelihood

    def posterior(
        self, target_size: float, max_rounds: int, rng: np.random.Generator
    ) -> PosteriorSample:
        def deviance(points: Floats) -> Floats:
            batches = np.split(points, len(points) // BATCH)
            tables = (self.reporting.in_bins(x, self.claims.busiest_rows) for x in batches)
            return (
                np.concatenate([self.loglinear.fit(x).deviance for x in tables]) / self.dispersion
            )

        return sample_posterior(deviance, len(NO_HUNGER), target_size, max_rounds, rng)

    def at_best(self, rng: np.random.Generator) -> "Likelihood":
        """Search the parameters of a settled likelihood, and settle at the best ones."""
        return self.settled_at(self.posterior(target_size=40, max_rounds=12, rng=rng).best)
