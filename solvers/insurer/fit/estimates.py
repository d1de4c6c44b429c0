"""The figures that follow from a `Recovery`, with their intervals."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from bm_env.arrays import Floats
from bm_env.losses.distribution import LossLaw
from bm_env.losses.named import NAMED
from solvers.insurer.fit.evidence import is_plausible
from solvers.insurer.fit.posterior import PosteriorSample
from solvers.insurer.fit.recovery import Recovered, Recovery
from solvers.insurer.fit.reporting import NO_HUNGER
from solvers.insurer.fit.severity import FamilyFit, fit_family, misfit

# Whether the losses seem to be of several kinds, and whether their shares differ between classes.
Mixture = Literal["none", "common", "by class"]

_DRAWS = 320
# The model's error in the log number of held losses, downwards and upwards, from simulations that
# break its assumptions. Where the losses are a mixture, one of its parts may leave the bonus alone,
# and nobody holds those.
_MODEL_ERRORS: dict[Mixture, tuple[float, float]] = {
    "none": (0.1, 0.1),
    "common": (0.5, 0.25),
    "by class": (0.8, 0.25),
}
_TESTED = 40  # the number of plausible points at which the family's fit is tested again


class AccidentFigures(NamedTuple):
    """Figures of all accidents. Each is an array over alternative parameters."""

    accidents: Floats  # a year
    unreported: Floats
    held: Floats  # the share that is unreported, among the accidents above their deductible
    reporting_all: Floats
    reporting: Floats  # (alternatives, groups)
    severities: list[LossLaw]


@dataclass(frozen=True)
class PointEstimate:
    """One point of the parameters, taken as the estimate."""

    recovery: Recovery  # centred on it
    figures: AccidentFigures
    losses: LossLaw  # for the scenario
    law_p: float
    fits_a_family: bool  # the named one or another
    rivals: dict[str, float]  # by family: its deviance
    floor: float
    free: bool


def estimate_at(
    point: Floats, start: Recovery, posterior: PosteriorSample, family: str, free: bool
) -> PointEstimate:
    recovery = start.centred_on(point)
    found = recovery.at(point[None])
    amounts = recovery.claims.data.amounts
    trimmed = np.minimum(amounts, np.quantile(amounts, 0.99))
    moments = float(trimmed.mean()), max(float(trimmed.std() / trimmed.mean()), 0.05)
    fits = {name: _family(recovery, each.near(*moments), found, 0) for name, each in NAMED.items()}

    def p_value(fit: FamilyFit) -> float:
        statistic, degrees_of_freedom = misfit(found.counts[0, recovery.floor :], fit)
        if np.isfinite(point).all():  # with hunger, the recovered losses are uncertain too
            statistic = min(statistic, _least_misfit(recovery, posterior, fit.severity))
        return (
            float(special.chdtrc(degrees_of_freedom, statistic)) if degrees_of_freedom > 0 else 1.0
        )

    law_p = p_value(fits[family])
    best = min(fits, key=lambda name: fits[name].deviance)
    fits_a_family = is_plausible(law_p) or (best != family and is_plausible(p_value(fits[best])))
    free = free or not is_plausible(law_p)
    figures = _figures(recovery, found, [fits[family].severity], free)
    losses = recovery.claims.losses(found.by_size[0]) if free else fits[family].severity
    rivals = {name: each.deviance for name, each in fits.items()}
    return PointEstimate(
        recovery, figures, losses, law_p, fits_a_family, rivals, recovery.floor_amount, free
    )


def draws(
    estimate: PointEstimate,
    posterior: PosteriorSample | None,
    mixture: Mixture,
    rng: np.random.Generator,
) -> AccidentFigures:
    """Alternatives that the data allow. Without a `posterior`, they have no hunger."""
    recovery = estimate.recovery
    points = np.tile(NO_HUNGER, (_DRAWS // 2, 1)) if posterior is None else posterior.draw(_DRAWS)
    found = recovery.at(points, rng)
    severities = [
        _family(recovery, estimate.figures.severities[0], found, at).severity
        for at in range(len(points))
    ]
    errors = np.random.default_rng(0).standard_normal(len(points))

    def factors(down: float, up: float) -> Floats:
        return np.exp(errors * np.where(errors < 0, down, up))

    held = found.held * factors(*_MODEL_ERRORS[mixture])
    uncovered = (found.accidents - found.claims - found.held) * factors(*_MODEL_ERRORS["none"])
    found = found._replace(accidents=found.claims + held + uncovered, held=held)
    return _figures(recovery, found, severities, estimate.free)


def interval(values: Floats, estimate: float) -> tuple[float, float]:
    low, high = np.quantile(values, [0.02, 0.98])  # a little wider, for the error of the sampling
    return min(float(low), estimate), max(float(high), estimate)


def _family(recovery: Recovery, start: LossLaw, found: Recovered, at: int) -> FamilyFit:
    floor = recovery.floor
    edges = recovery.claims.table.open_edges
    edges[floor] = recovery.floor_amount
    return fit_family(start, edges[floor:], found.counts[at, floor:], found.by_size[at, floor:])


def _least_misfit(recovery: Recovery, sample: PosteriorSample, start: LossLaw) -> float:
    lowest = math.inf
    plausible = np.flatnonzero(sample.deviance < sample.deviance.min() + 12)
    plausible = plausible[sample.points[plausible, 0].argsort()]
    tested = plausible[np.linspace(0, len(plausible) - 1, _TESTED).astype(int)]
    found = recovery.at(sample.points[tested])
    for at, rise in enumerate(sample.deviance[tested] - sample.deviance.min()):
        fitted = _family(recovery, start, found, at)
        lowest = min(lowest, misfit(found.counts[at, recovery.floor :], fitted)[0] + rise)
    return lowest


def _figures(
    recovery: Recovery, found: Recovered, severities: list[LossLaw], free: bool
) -> AccidentFigures:
    """There are no data below the floor, so only a named family can count the losses there."""
    floor = np.array([0.0 if free else recovery.floor_amount])
    above = np.maximum([severity.survival(floor)[0] for severity in severities], 1e-6)
    unseen = np.maximum(1 - found.claims / found.accidents, 0).round(8)
    return AccidentFigures(
        accidents=found.claims / (1 - unseen) / above / recovery.claims.data.exposure.sum(),
        unreported=1 - (1 - unseen) * above,
        held=found.held / (found.held + found.claims),
        reporting_all=found.reporting_all.round(8),
        reporting=np.minimum(found.reporting, 1).round(8) * above[:, None],
        severities=severities,
    )
