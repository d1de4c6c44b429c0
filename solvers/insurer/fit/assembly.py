"""Puts a `Fit` together, from the amounts where there are enough and else from the counts alone."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.errors import InputError, note, warn
from bm_env.files.claims.policy_data import PolicyData
from bm_env.losses.distribution import LossLaw
from bm_env.scenario.scenario import Scenario
from bm_env.terms.parts import DriverType
from solvers.insurer.fit import checks, counts, estimates, evidence
from solvers.insurer.fit.cohorts import Mix
from solvers.insurer.fit.estimates import AccidentFigures, PointEstimate
from solvers.insurer.fit.evidence import Evidence, Findings
from solvers.insurer.fit.recovery import Recovery
from solvers.insurer.fit.reporting import NO_HUNGER, Parameters
from solvers.insurer.fit.results import ClaimsByClass, Estimates, Fit
from solvers.insurer.fit.sizes import lowest_by_group, repeated_amounts
from solvers.insurer.fit.stages import Inference, infer
from solvers.optimum.methods import solve

_MIN_AMOUNTS = 30
_HARDLY_ANYBODY = 0.05
Intervals = dict[str, tuple[float, float]]


def fit_portfolio(
    scenario: Scenario, data: PolicyData, free: bool, progress: Callable[[float], object]
) -> Fit:
    checks.check_rate(scenario, data)
    same_unit = checks.amounts_suit_premiums(scenario, data)
    usable = data.amounts[~repeated_amounts(data.amounts)] if len(data.amounts) else data.amounts
    if len(usable) < _MIN_AMOUNTS or np.ptp(np.quantile(usable, [0.1, 0.9])) == 0:
        found = _from_counts(scenario, data)
        progress(1)
    else:
        rng = np.random.default_rng(0)
        inference = infer(scenario, data, rng, progress)
        found = _from_amounts(scenario, data, inference, free, same_unit, rng)
        progress(0.3)
    checks.warn_of_missing_claims(found.by_class)
    return replace(found, claims_per_year=data.claim_rate, unusable_rows=data.unusable)


def _gamma_shape(
    scenario: Scenario, data: PolicyData, mix: Mix | None
) -> tuple[float | None, Intervals]:
    """Estimate the gamma shape, with its interval.

    Counts that never exceed the number of periods may be capped, and so not negative binomial.
    """
    asked = scenario.accidents.gamma_shape is not None
    single = data.single_policies
    capped = not scenario.continuous and single and single[1].max() <= scenario.model.periods
    if asked and mix and (capped or not single):
        note("The gamma shape is estimated from how the claim rate rises with the class.")
        return mix.shape, {"gamma_shape": mix.shape_interval}
    if single and (found := counts.negative_binomial(*single)):
        note(
            "The gamma shape is that of a negative binomial fit to the policies' numbers of claims."
        )
        return found[0], {"gamma_shape": found[1]}
    if asked:
        reason = (
            "vary no more than Poisson counts" if single else "are not given for single policies"
        )
        warn(f"The fitted scenario has no gamma shape, because the numbers of claims {reason}.")
    return None, {}


def _claim_interval(data: PolicyData, shape: float | None) -> Intervals:
    dispersion = 1 + data.claim_rate / (shape or math.inf)
    ends = counts.rate_interval(data.claims.sum(), data.exposure.sum(), dispersion)
    return {"claims_per_year": ends}


def _frequency_interval(
    scenario: Scenario, shape: float | None, accidents: tuple[float, float]
) -> Intervals:
    low, high = (
        counts.frequency_for(each, scenario.accidents.periods, shape) for each in accidents
    )
    return {"accidents_per_year": accidents, "frequency": (low, high)}


def _scenario_with(scenario: Scenario, found: Estimates, losses: LossLaw) -> Scenario:
    if found.frequency > limits.FREQUENCY:
        raise InputError(
            f"The data imply {found.accidents_per_year:.3g} accidents a year, and a period has at "
            "most one accident. Check that no claims are repeated, or give more --periods."
        )
    share = found.honest_share
    types = [DriverType(weight=1 - share), DriverType(weight=share, rational=False)]
    return scenario.replace(
        frequency=found.frequency,
        gamma_shape=found.gamma_shape,
        losses=losses,
        population=[each for each in types if each.weight] if share else (),
    )


def _by_class(scenario: Scenario, data: PolicyData, reporting: Floats) -> ClaimsByClass:
    """The claims by class, without the tables of sizes."""
    barriers = lowest_by_group(data.classes, solve(scenario).barriers)
    of_scale = lowest_by_group(data.classes, scenario.scale.deductibles)
    below = data.amounts - data.amount_deductible <= (barriers - of_scale)[data.amount_group]
    expected = data.exposure * reporting
    return ClaimsByClass(
        classes=data.labels,
        exposure=data.exposure,
        claims=data.claims,
        expected_claims=expected * data.claims.sum() / expected.sum(),
        barriers=barriers,
        below_barrier=np.bincount(data.amount_group, below, len(barriers)),
        edges=np.zeros(1),
        reporting=reporting,
        **dict.fromkeys(
            ("sizes", "fitted_sizes", "naive_sizes", "repeated_sizes", "accident_sizes"),
            np.zeros((len(barriers), 0)),
        ),
    )


def _from_counts(scenario: Scenario, data: PolicyData) -> Fit:
    shape, intervals = _gamma_shape(scenario, data, None)
    rate = data.claim_rate
    losses = scenario.losses
    scaled = data.mean_claim is not None and math.isfinite(scenario.mean_loss)
    if data.mean_claim and scaled:
        losses = losses.scaled(data.mean_claim / scenario.mean_loss)
    frequency = counts.frequency_for(rate, scenario.accidents.periods, shape)
    naive = Estimates(frequency, losses, 1.0, 0.0, shape, math.nan, accidents_per_year=rate)
    intervals |= _claim_interval(data, shape)
    intervals |= _frequency_interval(scenario, shape, (intervals["claims_per_year"][0], math.inf))
    fitted = _scenario_with(scenario, naive, losses)
    return Fit(
        **vars(naive),
        verdict="cannot tell",
        explanation=evidence.without_amounts(
            len(data.amounts), _MIN_AMOUNTS, scaled, fitted.mean_loss
        ),
        intervals=intervals | dict.fromkeys(("honest_share", "unreported_accidents"), (0.0, 1.0)),
        naive=naive,
        likeliest=naive,
        evidence=Evidence(),
        scenario=fitted,
        by_class=_by_class(fitted, data, np.ones(len(data.labels))),
        reporting=np.ones(len(scenario.scale)),
    )


def _from_amounts(
    scenario: Scenario,
    data: PolicyData,
    inference: Inference,
    free: bool,
    same_unit: bool,
    rng: np.random.Generator,
) -> Fit:
    family = type(scenario.losses).__name__.lower()
    shape, intervals = _gamma_shape(scenario, data, inference.mix)
    test = inference.test
    posterior = inference.posterior
    tests = evidence.of_test(test)

    def estimated(
        point: Floats, deviance: float, start: Recovery
    ) -> tuple[PointEstimate, Estimates]:
        estimate = estimates.estimate_at(point, start, posterior, family, free)
        figures = estimate.figures
        rate = float(estimate.figures.accidents[0])
        frequency = counts.frequency_for(rate, scenario.accidents.periods, shape)
        shares = float(figures.reporting_all[0]), float(figures.unreported[0])
        return estimate, Estimates(
            frequency, figures.severities[0], *shares, shape, -deviance / 2, accidents_per_year=rate
        )

    if tests.shows_hunger:
        best = posterior.centre
        other, naive = estimated(NO_HUNGER, test.deviance_without, inference.recovery)
        estimate, likeliest = estimated(best, test.deviance, other.recovery)
        tests = replace(tests, lacks_only_smallest=_lacks_only_smallest(likeliest, naive, estimate))
    if not tests.shows_hunger:
        best = posterior.best if test.deviance < test.deviance_without else NO_HUNGER
        lowest_deviance = min(test.deviance, test.deviance_without)
        other, likeliest = estimated(best, lowest_deviance, inference.recovery)
        estimate, naive = estimated(NO_HUNGER, test.deviance_without, other.recovery)
    recovery = estimate.recovery
    chosen, point = (likeliest, best) if tests.shows_hunger else (naive, NO_HUNGER)
    mixture: estimates.Mixture = "none" if estimate.fits_a_family else "common"
    mixture = "by class" if test.needs_mixture else mixture
    drawn = estimates.draws(estimate, posterior, mixture, rng)
    unbounded = estimate.free and estimate.floor > data.amount_deductible.max()
    # In another unit the claims lie far from every barrier, where hunger leaves no trace.
    untested = not (same_unit or tests.shows_hunger)
    unbounded |= untested
    intervals |= _claim_interval(data, shape) | _intervals(scenario, chosen, drawn, unbounded)
    if not tests.shows_hunger:  # the intervals must also cover the chance that there is none
        without = estimates.draws(estimate, None, "none", rng)
        for name, (low, high) in _intervals(scenario, chosen, without, unbounded).items():
            intervals[name] = min(low, intervals[name][0]), max(high, intervals[name][1])
    if untested:
        intervals["honest_share"] = 0.0, 1.0
    checks.warn_of_unstated_deductible(data, estimate.floor * tests.shows_hunger)

    fitted = _scenario_with(scenario, chosen, estimate.losses)
    reporting = estimate.figures.reporting[0]
    by_class = _with_sizes(_by_class(fitted, data, reporting[: len(data.labels)]), recovery, point)
    tests = _with_severity(tests, estimate, family, data, by_class)
    factor = math.exp(Parameters.at(point[None]).log_factor[0]) if tests.shows_hunger else None
    unreported = chosen.unreported_accidents, *intervals["unreported_accidents"]
    max_held = 1.0 if untested else estimates.interval(drawn.held, 0)[1]
    findings = Findings(
        unreported,
        max_held,
        1 - intervals["honest_share"][0],
        estimate.floor,
        factor,
        scenario.scale.base_premium,
        family,
        estimate.free,
        mixture != "none",
    )
    verdict, explanation = evidence.verdict(tests, findings)
    return Fit(
        **vars(chosen),
        verdict=verdict,
        explanation=explanation,
        intervals=intervals,
        naive=naive,
        likeliest=likeliest,
        evidence=tests,
        scenario=fitted,
        by_class=by_class,
        reporting=reporting @ recovery.claims.classes / recovery.claims.classes.sum(axis=0),
        barrier_factor=factor,
    )


def _lacks_only_smallest(likeliest: Estimates, naive: Estimates, estimate: PointEstimate) -> bool:
    """Whether claims stop altogether, and below sizes that few losses would have anyway."""
    below_floor = 1 - float(likeliest.severity.survival(np.array([estimate.floor]))[0])
    held = max(likeliest.unreported_accidents, below_floor) - naive.unreported_accidents
    return likeliest.honest_share < _HARDLY_ANYBODY and held < evidence.NEGLIGIBLE_SHARE


def _intervals(
    scenario: Scenario, chosen: Estimates, drawn: AccidentFigures, unbounded: bool
) -> Intervals:
    accidents = estimates.interval(drawn.accidents, chosen.accidents_per_year)
    unreported = estimates.interval(drawn.unreported, chosen.unreported_accidents)
    if unbounded:
        accidents = (accidents[0], math.inf)
        unreported = (unreported[0], 1.0)
    low, high = estimates.interval(drawn.reporting_all, chosen.honest_share)
    intervals = _frequency_interval(scenario, chosen.gamma_shape, accidents)
    intervals |= {"unreported_accidents": unreported, "honest_share": (low * (low > 0.002), high)}
    for name, value in chosen.severity.parameters.items():
        intervals[name] = estimates.interval(
            np.array([x.parameters[name] for x in drawn.severities]), value
        )
    return intervals


def _with_sizes(by_class: ClaimsByClass, recovery: Recovery, point: Floats) -> ClaimsByClass:
    table = recovery.claims.table
    claims, accidents = recovery.tables(point)
    repeated = recovery.claims.by_group(table.with_repeats - table.counts)
    return replace(
        by_class,
        edges=table.open_edges,
        sizes=recovery.claims.by_group(table.with_repeats),
        fitted_sizes=claims + repeated,
        naive_sizes=recovery.tables(NO_HUNGER)[0] + repeated,
        repeated_sizes=repeated,
        accident_sizes=accidents,
    )


def _with_severity(
    tests: Evidence, estimate: PointEstimate, family: str, data: PolicyData, by_class: ClaimsByClass
) -> Evidence:
    amounts, times = np.unique(data.amounts, return_counts=True)
    rival = min(estimate.rivals, key=lambda name: estimate.rivals[name])
    return replace(
        tests,
        law_p=estimate.law_p,
        rival=rival,
        rival_ratio=estimate.rivals[rival] - estimate.rivals[family],
        below_barrier=float(by_class.below_barrier.sum() / len(data.amounts)),
        commonest_amount=float(amounts[times.argmax()]),
        commonest_count=int(times.max()),
    )
