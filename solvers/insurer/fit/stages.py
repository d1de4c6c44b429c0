"""From the sizes of reported claims to the evidence of bonus hunger, in stages.

Each stage returns a frozen value. Evidence comes only from claims that thin out below each row's
own barrier. Barriers depend only weakly on the severity, so they are solved only twice.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bm_env.arrays import Floats
from bm_env.files.claims.policies import PolicyData
from bm_env.scenario.scenario import Scenario
from solvers.insurer.fit.cohorts import Cohorts, Mix
from solvers.insurer.fit.counts import frequency_for
from solvers.insurer.fit.loglinear import LogLinear, Priors, dispersion
from solvers.insurer.fit.posterior import PosteriorSample, sample_posterior
from solvers.insurer.fit.recovery import BATCH, Recovery, SizedClaims
from solvers.insurer.fit.reporting import NO_HUNGER, Parameters, Reporting


@dataclass(frozen=True)
class _Guess:
    """The current guess at the accidents, for which the barriers are solved."""

    by_size: Floats  # by bin: the probability that an accident is reported
    accidents: float
    reporting_all: float  # the share of drivers who report every loss
    log_factor: float  # as in `Parameters`


@dataclass(frozen=True)
class _Likelihood:
    """The deviance as a function of the parameters, on the rows with the most claims."""

    claims: SizedClaims
    reporting: Reporting
    loglinear: LogLinear
    dispersion: float = 1.0
    deviance: float = math.nan  # at the point where it was last settled

    @classmethod
    def of(
        cls, claims: SizedClaims, reporting: Reporting, by_size: Floats, priors: Priors
    ) -> "_Likelihood":
        return cls(claims, reporting, claims.loglinear(claims.busiest_rows, by_size, priors))

    def settled_at(self, point: Floats) -> "_Likelihood":
        """Refit at this point. The dispersion is not taken from a fit without hunger.

        Such a fit may be poor.
        """
        table = self.reporting.in_bins(point[None], self.claims.busiest_rows)[0]
        loglinear, fitted = self.loglinear.settled(table)
        spread = self.dispersion
        if point is not NO_HUNGER:
            spread = dispersion(loglinear.counts, fitted.claims[0])
        return _Likelihood(
            self.claims, self.reporting, loglinear, spread, float(fitted.deviance[0])
        )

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


@dataclass(frozen=True)
class HungerTest:
    deviance_without: float
    deviance: float
    deviance_drop: float  # from the first to the second, over the dispersion
    best: Floats  # the parameters that fit best


@dataclass(frozen=True)
class Inference:
    mix: Mix
    test: HungerTest
    posterior: PosteriorSample
    recovery: Recovery  # not yet centred on any point


def infer(
    scenario: Scenario,
    data: PolicyData,
    rng: np.random.Generator,
    progress: Callable[[float], object],
) -> Inference:
    claims = SizedClaims.of(scenario, data)
    rough, guess = _rough_fit(scenario, claims, rng)
    progress(0.3)
    mix, reporting = _reporting_model(scenario, claims, guess)
    # The test lets the rows' severities differ widely, so that no such difference is mistaken for
    # hunger.
    wide = _Likelihood.of(claims, reporting, guess.by_size, Priors())
    test, wide = _test_for_hunger(wide, rough, rng)
    narrow = _with_narrower_priors(wide, guess.by_size, test.best)
    posterior = narrow.posterior(target_size=250, max_rounds=24, rng=rng)
    progress(0.4)
    recovery = Recovery.of(claims, reporting, guess.by_size, narrow.loglinear.priors)
    return Inference(mix, test, posterior, recovery)


def _rough_fit(
    scenario: Scenario, claims: SizedClaims, rng: np.random.Generator
) -> tuple[Floats, _Guess]:
    """Rough parameters and a better guess, from barriers that treat the claims as all accidents."""
    naive = _Guess(np.ones(len(claims.table.edges) - 1), claims.data.claims.sum(), 0.5, 0.0)
    _, reporting = _reporting_model(scenario, claims, naive)
    likelihood = _Likelihood.of(claims, reporting, naive.by_size, Priors()).settled_at(NO_HUNGER)
    point = likelihood.posterior(target_size=15, max_rounds=6, rng=rng).best
    found = (
        Recovery.of(claims, reporting, naive.by_size, Priors()).centred_on(point).at(point[None])
    )
    log_factor = Parameters.at(point[None]).log_factor[0]
    return point, _Guess(found.by_size[0], found.accidents[0], found.reporting_all[0], log_factor)


def _reporting_model(
    scenario: Scenario, claims: SizedClaims, guess: _Guess
) -> tuple[Mix, Reporting]:
    data = claims.data
    periods = 12 if scenario.continuous else scenario.model.periods
    rate = min(guess.accidents / data.exposure.sum(), 0.95 * periods)
    driver = scenario.replace(
        losses=claims.losses(guess.by_size),
        frequency=frequency_for(rate, periods, None),
        periods=periods,
        gamma_shape=None,
    )
    acting = driver.replace(
        periods=min(periods, max(4, math.ceil(2 * rate))),
        base_premium=driver.scale.base_premium * np.exp(guess.log_factor),
    )
    mix = Cohorts(acting).fitted(data, claims.classes, guess.reporting_all)
    reporting = Reporting(
        driver, claims.table, claims.classes, mix.in_class, mix.log_odds, data.only_claims
    )
    return mix, reporting


def _test_for_hunger(
    likelihood: _Likelihood, rough: Floats, rng: np.random.Generator
) -> tuple[HungerTest, _Likelihood]:
    """The likelihood-ratio test, and the likelihood as it is settled at the best point."""
    without = likelihood.settled_at(NO_HUNGER)
    near = without.settled_at(rough)
    best = near.posterior(target_size=40, max_rounds=12, rng=rng).best
    at_best = near.settled_at(best)
    deviance_drop = max(without.deviance - at_best.deviance, 0) / at_best.dispersion
    return HungerTest(without.deviance, at_best.deviance, deviance_drop, best), at_best


def _with_narrower_priors(likelihood: _Likelihood, by_size: Floats, best: Floats) -> _Likelihood:
    """Estimates are more precise if the priors are only as wide as the data ask for."""
    for _ in range(4):
        priors = likelihood.loglinear.better_priors()
        unsettled = _Likelihood.of(likelihood.claims, likelihood.reporting, by_size, priors)
        likelihood = unsettled.settled_at(best)
    return likelihood
