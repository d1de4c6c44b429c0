"""`fit`: true accidents and losses, and the share of honest drivers, from reported claims."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from bm_env.arrays import Floats, first
from bm_env.errors import InputError, note, warn
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.losses.law import LossLaw
from bm_env.losses.named import NAMED
from bm_env.scenario.scenario import Scenario
from solvers.optimum.solution import solve

# The readers and SciPy's optimisers are slow to import, so `fit` does that when it is called.
if TYPE_CHECKING:
    from bm_env.files.claims.policies import Data, PolicyData
    from solvers.insurer.fit.evidence import Evidence
    from solvers.insurer.fit.likelihood import Likelihood, Optimum, Point

_FEWEST_AMOUNTS = 30
_NEARLY_NOBODY = 0.02  # an honest share that may only stand in for a few claims near a barrier
_STARTS = (0.05, 0.5, 0.95)  # of the honest share


@dataclass(frozen=True)
class Estimates:
    """One fit's figures. `Fit` says what each is."""

    frequency: float
    severity: LossLaw
    honest_share: float
    unreported_accidents: float
    gamma_shape: float | None
    log_likelihood: float


@dataclass(frozen=True, eq=False)
class ClaimsByClass:
    """A row for each class or level of the data, and a column for each bin of sizes.

    `expected_claims` is at the fitted frequency in every class, or with the fitted gamma.
    """

    classes: list[str]
    exposure: Floats
    claims: Floats
    expected_claims: Floats
    barriers: Floats  # at the start of a year; of a level, the lowest
    below_barrier: Floats  # the number of amounts
    edges: Floats
    sizes: Floats
    fitted_sizes: Floats
    naive_sizes: Floats


@dataclass(frozen=True)
class Fit(Estimates):
    """The estimates are the `likeliest` if the data show hunger, and else the `naive` ones.

    Attributes:
        verdict: "hunger", "no hunger" or "cannot tell". `explanation` gives the reasons in words.
        intervals: 95% profile-likelihood intervals, by the estimates' and the law's names.
        naive: The best fit in which every driver reports everything.
        likeliest: The best fit of all.
        scenario: With the estimates, and the honest drivers as a type of its population.
        frequency, severity, gamma_shape: Of all accidents, held or reported. `severity` is a law.
        honest_share: Of drivers: those who report every loss above the deductible.
        unreported_accidents: Their share, in the long run.
        log_likelihood: It is 0 for a model that would give every count of the data exactly.
        evidence: The tests behind the verdict.
        by_class: Observed and fitted claims, by class and size.
    """

    verdict: str
    explanation: str
    intervals: dict[str, tuple[float, float]]
    naive: Estimates
    likeliest: Estimates
    evidence: "Evidence"
    scenario: Scenario = field(repr=False)
    by_class: ClaimsByClass = field(repr=False)


def fit(
    scenario: ScenarioLike,
    policies: "Data",
    claims: "Data | None" = None,
    *,
    columns: Mapping[str, str] | None = None,
    net: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    progress: Callable[[float], object] | None = None,
) -> Fit:
    """Estimate by maximum likelihood what happened, from what was reported.

    Args:
        scenario: Its scale, periods and driver are taken as they are. Of its losses only the
            family counts, and of a `gamma_shape` only that there is one.
        policies: A file or a mapping of columns, with a row for each policy-year: its class,
            exposure, claims and their total amount. Beside `claims`, only class and exposure.
        claims: The same with a row for each claim: its class and amount.
        columns: The names of those columns, where they differ: {"class": "level"}.
        net: The amounts are what the insurer paid, after the deductible.
        decimal, sheet, encoding: As in `read_losses`.
        progress: Gets 1 for each scenario that is solved.
    """
    from bm_env.files.claims.policies import Reading, read_policies
    from solvers.insurer.fit.evidence import verdict, weigh
    from solvers.insurer.fit.likelihood import Likelihood

    scenario = _checked(load_one_driver(scenario))
    reading = Reading(columns or {}, decimal, sheet, encoding)
    data = _as_losses(read_policies(scenario.scale, policies, claims, reading), scenario, net)
    likelihood = Likelihood(scenario, data, progress)
    naive = likelihood.maximum(likelihood.naive_point(), fixed_share=True)
    starts = [naive.point | {"honest_share": share} for share in _STARTS]
    inner = min(map(likelihood.maximum, starts), key=_deviance)
    # The search stays inside the share's range, so its ends get fits of their own.
    hungry = likelihood.maximum(inner.point | {"honest_share": 0.0}, fixed_share=True)
    if inner.point["honest_share"] < _NEARLY_NOBODY and _deviance(inner) < _deviance(hungry):
        hungry = min(hungry, likelihood.maximum_around(hungry), key=_deviance)
        inner = min(inner, likelihood.maximum(hungry.point), key=_deviance)
    best = min(naive, hungry, inner, key=_deviance)

    barriers = _barriers(likelihood, best.point)
    evidence = weigh(likelihood, best.point, naive.point, barriers)
    chosen = best if evidence.shows_hunger else naive
    intervals = _intervals(
        likelihood, replace(inner, deviance=best.deviance), chosen, [naive, hungry]
    )
    family = type(scenario.losses).__name__.lower()
    word, explanation = verdict(evidence, family, intervals["honest_share"][0])
    by_class = _by_class(likelihood, chosen.point, naive.point, barriers)
    _warn_of_missing_claims(by_class)
    return Fit(
        **vars(_estimates(likelihood, chosen)),
        verdict=word,
        explanation=explanation,
        intervals=intervals,
        naive=_estimates(likelihood, naive),
        likeliest=_estimates(likelihood, best),
        evidence=evidence,
        scenario=likelihood.scenario_at(chosen.point),
        by_class=by_class,
    )


def _deviance(optimum: "Optimum") -> float:
    return round(optimum.deviance, 3)  # so that an end of the range wins a tie


def _checked(scenario: Scenario) -> Scenario:
    if scenario.kinds:
        raise InputError(
            "Policy data do not tell kinds of claim apart, so fit needs a scenario without kinds."
        )
    if type(scenario.losses) not in NAMED.values():
        raise InputError(
            f"fit needs a family of loss laws. Give --distribution, or in the scenario a law: "
            f"{', '.join(NAMED)}."
        )
    if scenario.continuous:
        raise InputError("fit needs whole periods. Give --periods 12 (key: periods).")
    if scenario.driver.horizon:
        raise InputError("fit needs a stationary law. Leave the horizon out.")
    if scenario.population:
        note("The scenario's population is set aside: fit estimates who reports everything.")
    return scenario.replace(population=())


def _as_losses(data: "PolicyData", scenario: Scenario, net: bool) -> "PolicyData":
    """The data with whole losses as amounts, if there is enough in them to fit."""
    if len(data.amounts) < _FEWEST_AMOUNTS or np.ptp(np.quantile(data.amounts, [0.1, 0.9])) == 0:
        raise InputError(
            f"The data hold {len(data.amounts):,} claims of a known size. A fit needs "
            f"{_FEWEST_AMOUNTS} at least, and amounts that differ."
        )
    rate, periods = data.claims.sum() / data.exposure.sum(), scenario.model.periods
    if rate >= 0.9 * periods:
        raise InputError(
            f"The data have {rate:.3g} claims a year, and a period has one accident at most. Check "
            "that the exposure is in years, or give more --periods."
        )
    if periods == 1 and (more := data.further_claims):
        warn(
            f"{more:,} claims are not the first of their year, but with periods = 1 a year has one "
            "accident at most. They count towards the frequency. Give --periods 12."
        )
    lowest = np.where(data.classes, scenario.scale.deductibles, np.inf).min(axis=1)
    deductibles = lowest[data.amount_group]
    if net:
        return replace(data, amounts=data.amounts + deductibles)
    if (at := first(data.amounts <= deductibles)) is not None:
        raise InputError(
            f"A claim of {data.amounts[at]:g} is not above its deductible of {deductibles[at]:g}. "
            "If the amounts are what the insurer paid, give --net (key: net)."
        )
    if deductibles.any():
        note("The amounts are taken as whole losses. If they are after the deductible, give --net.")
    return data


def _barriers(likelihood: "Likelihood", point: "Point") -> Floats:
    """By group of the data, for a driver of the mean frequency."""
    barriers = solve(likelihood.scenario_at(point)).barriers
    return np.where(likelihood.data.classes, barriers, np.inf).min(axis=1)


def _estimates(likelihood: "Likelihood", optimum: "Optimum") -> Estimates:
    point = optimum.point
    return Estimates(
        frequency=point["frequency"],
        severity=likelihood.law_at(point),
        honest_share=point["honest_share"],
        unreported_accidents=likelihood.expected(point).unreported_accidents,
        gamma_shape=point.get("gamma_shape"),
        log_likelihood=-optimum.deviance / 2,
    )


def _intervals(
    likelihood: "Likelihood", inner: "Optimum", chosen: "Optimum", ends: list["Optimum"]
) -> dict[str, tuple[float, float]]:
    """Each reaches to the estimate that is given, and to the `ends` of the share that fit."""
    from solvers.insurer.fit.likelihood import LIMIT

    def unreported(point: "Point") -> float:
        return likelihood.expected(point).unreported_accidents

    within = [chosen.point, *(end.point for end in ends if end.deviance <= inner.deviance + LIMIT)]
    found = {
        "unreported_accidents": [*likelihood.interval(inner, unreported), *map(unreported, within)]
    }
    for name in inner.point:

        def searched(point: "Point", name: str = name) -> float:
            return likelihood.to_search(name, point[name])

        low, high = likelihood.interval(inner, searched)
        low = max(low, 0) if name == "honest_share" else low
        found[name] = [
            likelihood.from_search(name, low),
            likelihood.from_search(name, high),
            *(x[name] for x in within),
        ]
    shares = "honest_share", "unreported_accidents"
    return {
        name: (max(min(each), 0), min(max(each), 1)) if name in shares else (min(each), max(each))
        for name, each in found.items()
    }


def _by_class(
    likelihood: "Likelihood", point: "Point", naive: "Point", barriers: Floats
) -> ClaimsByClass:
    data, expected = likelihood.data, likelihood.expected(point)
    amounts = likelihood.observed.sum(axis=1, keepdims=True)
    below = data.amounts <= barriers[data.amount_group]
    return ClaimsByClass(
        classes=data.labels,
        exposure=data.exposure,
        claims=data.claims,
        expected_claims=expected.claims_at_one_frequency,
        barriers=barriers,
        below_barrier=np.bincount(data.amount_group, below, len(barriers)),
        edges=likelihood.edges,
        sizes=likelihood.observed,
        fitted_sizes=expected.sizes * amounts,
        naive_sizes=likelihood.expected(naive).sizes * amounts,
    )


def _warn_of_missing_claims(seen: ClaimsByClass) -> None:
    """Careful drivers gather in the cheap classes, but that does not explain a fifth."""
    expected = seen.expected_claims
    if (at := first((expected >= 30) & (seen.claims < expected / 5))) is not None:
        warn(
            f"Class {seen.classes[at]} has {seen.claims[at]:,.0f} claims, where about "
            f"{expected[at]:,.0f} are expected, so the estimates may be far off. Check that none "
            "are missing, and that the class is that at the start of the year."
        )
