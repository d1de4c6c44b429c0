"""The test for bonus hunger, against rival explanations of why the classes' claims differ.

The first rival is a mixture: some kind of claim, such as glass, is commoner in some rows, by a free
amount in each. Its sizes are chosen from a list of steps and bumps. The second rival lets each
class thin out below any size, such as another class's barrier.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bm_env.arrays import Floats
from solvers.insurer.fit.likelihood import Likelihood
from solvers.insurer.fit.reporting import NO_HUNGER, Parameters

_MAX_EFFECTS = 3
_WORTH_A_SEARCH = 10.0  # the most deviance that a new search of the parameters is likely to gain
# In logarithms of the size.
_STEP_WIDTHS = (0.01, 0.25, 0.6)
_BUMP_WIDTHS = (0.2, 0.4, 0.7)
_THRESHOLD_WIDTH = 0.08
_THRESHOLDS = 32  # the sizes at which a free threshold may lie
_REPORTED_BELOW = (0.15, 0.35)  # the shares of losses that may be reported below it
_MOVED_CLASSES = 10
# The deviance that an explanation is charged for its freedom. These were set on simulations.
_COST_OF_CHOICE = 7.0  # about what the best of all places and widths gains by chance
_COST_OF_THRESHOLD = 8.0
_COST_OF_HUNGER = 12.0
_COST_OF_SPREAD = 40.0  # for each unit. Many mixtures can pass for a gradual thinning


@dataclass(frozen=True)
class HungerTest:
    """`Evidence` explains the figures."""

    deviance_without: float
    deviance: float
    likelihood_ratio: float
    ratio_with_mixture: float  # the same, where both sides have the mixture that hunger needs
    lead_over_mixtures: float
    share_of_thinning: float
    best: Floats  # the parameters that fit best
    needs_mixture: bool  # whether the classes' claims differ in more than hunger explains


class _Explanation(NamedTuple):
    likelihood: Likelihood  # settled
    freedom: float = 0.0  # the degrees of freedom of its further effects

    @property
    def effects(self) -> int:
        return len(self.likelihood.loglinear.priors.further_effects)

    def akaike(self) -> float:
        """It chooses the effects. Each has two more parameters: its place and its width."""
        return self.likelihood.deviance + 2 * (self.freedom + 2 * self.effects)

    def evidence(self, narrowed: Likelihood) -> float:
        """Minus twice the log of the marginal likelihood, from a fit under `narrowed` priors."""
        return (
            narrowed.deviance + narrowed.loglinear.occam_factor() + _COST_OF_CHOICE * self.effects
        )


def hunger_test(
    likelihood: Likelihood, rough: Floats, rng: np.random.Generator
) -> tuple[HungerTest, Likelihood]:
    """The test, and the likelihood that explains the claims best with hunger."""
    without = likelihood.settled_at(NO_HUNGER)
    plain = without.settled_at(rough).at_best(rng)
    fall = max(without.deviance - plain.deviance, 0)
    free_fall = without.deviance - _score_of_free_thresholds(plain)
    rival, hunger = _best_mixtures(without, plain, rng)
    best = hunger.likelihood
    swapped = hunger._replace(likelihood=best.settled_at(NO_HUNGER))
    narrow = best.narrowed(smooth=False).at_best(rng)
    lead = min(x.evidence(x.likelihood.narrowed(smooth=False)) for x in (rival, swapped))
    lead -= hunger.evidence(narrow)
    parameters = Parameters.at(narrow.point[None])
    cost = _COST_OF_HUNGER + _COST_OF_SPREAD * parameters.spread[0] + parameters.surprise[0]
    test = HungerTest(
        deviance_without=swapped.likelihood.deviance,
        deviance=best.deviance,
        likelihood_ratio=fall / plain.dispersion,
        ratio_with_mixture=max(swapped.likelihood.deviance - best.deviance, 0) / best.dispersion,
        lead_over_mixtures=float(lead / best.dispersion - cost),
        share_of_thinning=min(fall / free_fall, 1) if free_fall > 0 else math.nan,
        best=best.point,
        needs_mixture=hunger.effects > 0,
    )
    return test, best


def _best_mixtures(
    without: Likelihood, plain: Likelihood, rng: np.random.Generator
) -> tuple[_Explanation, _Explanation]:
    """The best explanations without hunger and with it. Each may use further effects."""
    rival = _with_effects(_Explanation(without))
    hunger = _Explanation(plain)
    for _ in range(2):
        richer = _with_effects(hunger)
        if richer is hunger:
            break
        hunger = richer._replace(likelihood=richer.likelihood.at_best(rng))
    # Each side also tries the other's effects, so that neither wins by a luckier choice of them.
    swapped = hunger._replace(likelihood=hunger.likelihood.settled_at(NO_HUNGER))
    if rival.effects:
        both = rival._replace(likelihood=rival.likelihood.settled_at(hunger.likelihood.point))
        if both.akaike() < hunger.akaike() + _WORTH_A_SEARCH:
            both = both._replace(likelihood=both.likelihood.at_best(rng))
            hunger = min(hunger, both, key=_Explanation.akaike)
    return min(rival, _with_effects(swapped), key=_Explanation.akaike), hunger


def _with_effects(start: _Explanation) -> _Explanation:
    """Add the best further effect for as long as one pays for itself."""
    candidates = _candidates(start.likelihood.claims.table.edges)
    best = start
    while best.effects < _MAX_EFFECTS:
        model = best.likelihood.loglinear
        gains, freedom = model.gains(best.likelihood.expected, candidates)
        net_gains = gains - 2 * (freedom + 2)
        chosen = int(net_gains.argmax())
        if net_gains[chosen] < 0:
            break
        richer = best.likelihood.under(model.priors.with_effect(candidates[chosen]))
        settled = richer.settled_at(best.likelihood.point)
        tried = _Explanation(settled, best.freedom + float(freedom[chosen]))
        if tried.akaike() >= best.akaike():
            break
        best = tried
    return best


def _score_of_free_thresholds(start: Likelihood) -> float:
    """The deviance and its cost, once the busiest classes may each take any other threshold."""
    table = start.claims.table
    rows = start.claims.busiest_rows
    groups = table.group[rows]
    model = start.loglinear
    low, high = np.quantile(np.log(start.claims.data.amounts), [0.02, 0.9])
    logs = np.log(table.edges)
    distance = (logs[:-1] + logs[1:]) / 2 - np.linspace(low, high, _THRESHOLDS)[:, None]
    beyond = special.ndtr(distance / _THRESHOLD_WIDTH)
    curves = np.vstack([share + (1 - share) * beyond for share in _REPORTED_BELOW])
    reporting = start.reporting.in_bins(start.point[None], rows)[0]
    deviance = start.deviance
    moved: set[int] = set()
    claims = np.bincount(groups, model.counts.sum(axis=1))
    busiest = np.argsort(-claims)[: min(_MOVED_CLASSES, (claims > 0).sum())].tolist()
    for group in 2 * busiest:  # two sweeps, since each choice depends on the others
        own = groups == group
        tables = np.repeat(reporting[None], len(curves), axis=0)
        tables[:, own] = table.covered[rows[own]] * curves[:, None]
        deviances = model.fit(tables).deviance
        if deviances.min() < deviance - (0 if group in moved else _COST_OF_THRESHOLD):
            reporting = tables[deviances.argmin()]
            model, fitted = model.settled(reporting)
            deviance = float(fitted.deviance[0])
            moved.add(group)
    return deviance + _COST_OF_THRESHOLD * len(moved)


def _candidates(edges: Floats) -> Floats:
    """(candidates, bins): steps down and bumps, at each edge between two bins."""
    logs = np.log(edges)
    distance = (logs[:-1] + logs[1:]) / 2 - logs[1:-1, None]
    steps = [special.ndtr(-distance / width) for width in _STEP_WIDTHS]
    bumps = [np.exp(-((distance / width) ** 2) / 2) for width in _BUMP_WIDTHS]
    return np.vstack([*steps, *bumps])
