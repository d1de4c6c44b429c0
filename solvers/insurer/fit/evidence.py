"""Whether the data show hunger at all.

A law of the wrong shape can lack small claims just as hunger does. So a better fit with hunger
counts only if the law then fits, and no other family does as well without hunger; or if small
claims are missing in the very classes whose barriers are high, whatever the law.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from bm_env.arrays import Floats
from bm_env.losses.named import NAMED
from solvers.insurer.fit.likelihood import Likelihood, Point, deviance_residuals

_LEVEL = 0.001  # so strict, since a doubt costs less than invented hunger
_LEAST_HONEST = 0.8  # the data rule out much hunger if the share's interval lies above this
_HEAP = 50  # claims of one amount that are worth a word
_CLEARLY = 6  # in the deviance: a likelihood twenty times as high


@dataclass(frozen=True)
class Evidence:
    """Each p-value is the chance of evidence this strong if nobody held a loss, or for `law_p` if
    the fitted model were true.

    Attributes:
        likelihood_ratio: Twice the log-likelihood that hunger adds on the amounts.
        between_classes_p: The same test with a law of any shape, alike in all classes.
        law_p: Pearson's test of the amounts by class and size, in the best fit.
        rival: The family that fits best without hunger.
        rival_ratio: `likelihood_ratio`, against that family.
        below_barrier: The share of amounts at or below the barrier of their class.
        commonest_amount, commonest_count: Fixed settlements heap up where no law can follow.
    """

    likelihood_ratio: float
    hunger_p: float
    between_classes_p: float
    law_p: float
    rival: str
    rival_ratio: float
    below_barrier: float
    commonest_amount: float
    commonest_count: int

    @property
    def law_fits(self) -> bool:
        return self.law_p >= _LEVEL

    @property
    def shows_hunger(self) -> bool:
        by_shape = self.law_fits and _p_at_an_edge(self.rival_ratio) < _LEVEL
        return self.hunger_p < _LEVEL and (by_shape or self.between_classes_p < _LEVEL)


def weigh(likelihood: Likelihood, best: Point, naive: Point, barriers: Floats) -> Evidence:
    """`barriers` are by group of the data."""
    own, data = likelihood.deviance_of_amounts(best), likelihood.data
    ratio = max(likelihood.deviance_of_amounts(naive) - own, 0)
    rivals = {name: _without_hunger(likelihood, name, naive) for name in NAMED}
    rival = min(rivals, key=lambda name: rivals[name])
    amounts, counts = np.unique(data.amounts, return_counts=True)
    return Evidence(
        likelihood_ratio=ratio,
        hunger_p=_p_at_an_edge(ratio),
        between_classes_p=_p_at_an_edge(_ratio_between_classes(likelihood, best)),
        law_p=_pearson(likelihood, best),
        rival=rival,
        rival_ratio=rivals[rival] - own,
        below_barrier=float(np.mean(data.amounts <= barriers[data.amount_group])),
        commonest_amount=float(amounts[counts.argmax()]),
        commonest_count=int(counts.max()),
    )


def _p_at_an_edge(ratio: float) -> float:
    """No hunger is the end of the honest share's range, which halves the chi-square's tail."""
    return float(special.ndtr(-math.sqrt(ratio))) if ratio > 1e-6 else 1.0


def _without_hunger(likelihood: Likelihood, family: str, naive: Point) -> float:
    """The least deviance of the amounts."""
    scenario = likelihood.scenario.replace(losses=NAMED[family].example(), gamma_shape=None)
    other = Likelihood(scenario, likelihood.data, None)
    start = other.naive_point() | {"frequency": naive["frequency"]}
    return other.deviance_of_amounts(other.maximum(start, fixed_share=True).point)


def _ratio_between_classes(likelihood: Likelihood, point: Point) -> float:
    """Each bin gets a free factor, shared by all classes, with hunger and without."""
    observed = likelihood.observed

    def deviance(share: float) -> float:
        expected = likelihood.expected(point | {"honest_share": share}).sizes + 1e-300
        for _ in range(100):  # proportional fitting, to the totals by class and by bin
            for axis in (1, 0):
                sums = expected.sum(axis, keepdims=True)
                expected = expected / np.maximum(sums, 1e-300) * observed.sum(axis, keepdims=True)
        return float((deviance_residuals(observed, expected) ** 2).sum())

    best = optimize.minimize_scalar(deviance, bounds=(0, 1), method="bounded")
    return max(deviance(1) - float(best.fun), 0)


def _pearson(likelihood: Likelihood, point: Point) -> float:
    """The lesser p-value, doubled, by class and size and by size alone. Neighbouring bins are
    joined until they expect enough claims."""
    observed = likelihood.observed
    expected = likelihood.expected(point).sizes * observed.sum(axis=1, keepdims=True)
    fitted, chances = len(likelihood.law_names) + 1, [1.0]
    for seen, due in ((observed, expected), (observed.sum(0)[None], expected.sum(0)[None])):
        statistic, freedom = 0.0, -fitted
        for seen_row, due_row in zip(seen, due, strict=True):
            if (cells := int(min(due_row.sum() / 10, 2 * due_row.sum() ** 0.4))) > 1:
                middles = (np.cumsum(due_row) - due_row / 2) / due_row.sum()
                cell = np.minimum((middles * cells).astype(int), cells - 1)
                here, there = np.bincount(cell, seen_row), np.bincount(cell, due_row)
                statistic += ((here - there)[there > 0] ** 2 / there[there > 0]).sum()
                freedom += int((there > 0).sum()) - 1
        if freedom > 0:
            chances.append(2 * float(special.chdtrc(freedom, statistic)))
    return min(chances)


def verdict(evidence: Evidence, family: str, least_honest: float) -> tuple[str, str]:
    """One of "hunger", "no hunger" and "cannot tell", and the reasons in words."""
    word, finding = _finding(evidence, least_honest)
    said = [finding]
    if word != "hunger":
        said.append("The estimates and the scenario are those without hunger.")
    said.append(
        f"{evidence.below_barrier:.1%} of the amounts lie at or below the barrier of their class."
    )
    if evidence.law_fits:
        said.append(f"No test rejects the {family} law.")
    else:
        said.append(
            f"The {family} law does not fit the amounts, so the estimates may be far off and their "
            "intervals are too narrow."
        )
        if evidence.commonest_count >= _HEAP:
            said.append(
                f"The amount {evidence.commonest_amount:,g} occurs {evidence.commonest_count:,} "
                "times, which no such law allows for."
            )
    if evidence.rival != family and (not evidence.law_fits or evidence.rival_ratio < -_CLEARLY):
        said.append(f"Without hunger the {evidence.rival} law fits best: try that distribution.")
    return word, " ".join(said)


def _finding(evidence: Evidence, least_honest: float) -> tuple[str, str]:
    if evidence.shows_hunger:
        return "hunger", "The data show bonus hunger."
    if evidence.hunger_p < _LEVEL:
        doubt = (
            "Hunger improves the fit, but so could a law of another shape, and small claims are "
            "not clearly rarer where barriers are high."
        )
    elif evidence.between_classes_p < _LEVEL:
        doubt = "Small claims are rarer where barriers are high, but hunger does not help this law."
    elif not evidence.law_fits:
        doubt = "They show no sign of it, but a poor fit cannot rule it out."
    elif least_honest < _LEAST_HONEST:
        doubt = "They show no clear sign of it, but are too few to rule it out."
    else:
        least = math.floor(100 * least_honest)
        return "no hunger", f"The data show no bonus hunger: at least {least}% report everything."
    return "cannot tell", f"The data cannot tell whether there is bonus hunger. {doubt}"
