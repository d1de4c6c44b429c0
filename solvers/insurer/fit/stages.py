"""From the sizes of reported claims to the evidence of bonus hunger, in stages.

Each stage returns a frozen value. Evidence comes only from claims that thin out below each row's
own barrier. Barriers depend only weakly on the severity, so they are solved only twice.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bm_env.arrays import Floats
from bm_env.files.claims.policy_data import PolicyData
from bm_env.scenario.scenario import Scenario
from solvers.insurer.fit.cohorts import Cohorts, Mix
from solvers.insurer.fit.counts import frequency_for
from solvers.insurer.fit.likelihood import Likelihood
from solvers.insurer.fit.loglinear import Priors
from solvers.insurer.fit.posterior import PosteriorSample
from solvers.insurer.fit.recovery import Recovery, SizedClaims
from solvers.insurer.fit.reporting import NO_HUNGER, Parameters, Reporting
from solvers.insurer.fit.rivals import HungerTest, hunger_test


@dataclass(frozen=True)
class _Guess:
    """The current guess at the accidents, for which the barriers are solved."""

    by_size: Floats  # by bin: the probability that an accident is reported
    accidents: float
    reporting_all: float  # the share of drivers who report every loss
    log_factor: float  # as in `Parameters`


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
    test, wide = hunger_test(Likelihood.of(claims, reporting, guess.by_size), rough, rng)
    narrow = wide.narrowed(smooth=True)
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
    likelihood = Likelihood.of(claims, reporting, naive.by_size).settled_at(NO_HUNGER)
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
