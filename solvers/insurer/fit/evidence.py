"""Whether the data show bonus hunger, and the reasons in words."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from scipy import special

if TYPE_CHECKING:
    from solvers.insurer.fit.rivals import HungerTest

Verdict = Literal["hunger", "no hunger", "cannot tell"]

# the significance level. It is strict, as a false finding of hunger is worse than doubt
_SIGNIFICANCE_LEVEL = 0.001
NEGLIGIBLE_SHARE = 0.1  # the data rule out much hunger if at most this share of accidents is held
_CLEAR_LEAD = 10.0
_MIN_SHARE_OF_THINNING = 0.75
_MIN_REPEATS = 50  # an amount that occurs this often is mentioned in the explanation


@dataclass(frozen=True)
class Evidence:
    """The figures are NaN if the data have too few single amounts.

    Attributes:
        likelihood_ratio: The fall in deviance that bonus hunger brings, divided by the dispersion.
        hunger_p: The probability of such a fall if nobody held a loss. It errs on the high side.
        between_classes_p: The same, since only differences between classes count as evidence.
        lead_over_mixtures: Twice the log Bayes factor of bonus hunger over a free mixture of kinds
            of claim by class, less a margin. Hunger needs more than 0.
        share_of_thinning: The fall in deviance from the classes' own barriers, over that from a
            free threshold in each class. Hunger needs three quarters.
        lacks_only_smallest: Whether the classes lack only their smallest few claims, and lack
            those altogether. A fee or a minimum bill does that too, so it is not taken for hunger.
        law_p: The p-value of Pearson's test that the losses follow the named family.
        rival: The family that fits the losses best.
        rival_ratio: That family's deviance, minus that of the named one.
        below_barrier: The share of amounts at or below the barrier of their class.
        commonest_amount, commonest_count: Fixed settlements repeat, and do not count as evidence.
    """

    likelihood_ratio: float = math.nan
    hunger_p: float = math.nan
    between_classes_p: float = math.nan
    law_p: float = math.nan
    rival: str = ""
    rival_ratio: float = math.nan
    below_barrier: float = math.nan
    commonest_amount: float = math.nan
    commonest_count: int = 0
    lead_over_mixtures: float = math.nan
    share_of_thinning: float = math.nan
    lacks_only_smallest: bool = False

    @property
    def law_fits(self) -> bool:
        return is_plausible(self.law_p)

    @property
    def shows_hunger(self) -> bool:
        return self.hunger_p < _SIGNIFICANCE_LEVEL and not _doubt(self)


def _doubt(evidence: Evidence) -> str:
    """The rival explanation that bonus hunger does not beat, if there is one."""
    if evidence.lead_over_mixtures <= 0:
        return (
            "a kind of claim that is commoner in some classes explains that as well. Leave out "
            "claims such as glass with --only, and give any deductibles with --deductible-column."
        )
    if evidence.share_of_thinning < _MIN_SHARE_OF_THINNING:
        return (
            "thresholds that are not the classes' own barriers explain that much better. Check "
            "that the classes are read rightly, and give any deductibles with --deductible-column."
        )
    if evidence.lacks_only_smallest:
        return (
            "only the very smallest claims are missing, and a fee or a minimum bill that differs "
            "by class would look the same."
        )
    return ""


def is_plausible(p_value: float) -> bool:
    return p_value >= _SIGNIFICANCE_LEVEL


def hunger_p(deviance_drop: float) -> float:
    """The p-value of a fall in deviance, if there is no hunger.

    Four of the five parameters mean nothing without hunger, so there is no exact null distribution.

    In simulations, the tail of a chi-square with three degrees of freedom lies above the true one.
    """
    return float(special.chdtrc(3, deviance_drop))


def of_test(test: "HungerTest") -> Evidence:
    """A mixture can hide the thinning too. Then the test is the one that allows for the mixture."""
    ratio = test.likelihood_ratio
    share = test.share_of_thinning
    if is_plausible(hunger_p(ratio)) and test.lead_over_mixtures > _CLEAR_LEAD:
        ratio = max(ratio, test.ratio_with_mixture)
        share = math.nan  # free thresholds would only stand in for the mixture
    p_value = hunger_p(ratio)
    lead = test.lead_over_mixtures
    return Evidence(ratio, p_value, p_value, lead_over_mixtures=lead, share_of_thinning=share)


@dataclass(frozen=True)
class Findings:
    """The estimates that the verdict and its explanation rest on."""

    unreported: tuple[float, float, float]  # a share of all accidents, and the ends of its interval
    max_held: float  # the upper end without the losses below the deductible
    max_responding: float  # the upper end for the share of drivers who follow their barriers
    floor: float  # the data say nothing about losses below this amount
    factor: float | None
    base_premium: float
    family: str
    free: bool  # whether the scenario has the free distribution
    is_mixture: bool  # whether the losses seem to be of several kinds


def verdict(evidence: Evidence, found: Findings) -> tuple[Verdict, str]:
    """One of "hunger", "no hunger" and "cannot tell", and the reasons in words."""
    estimate, low, high = found.unreported
    upper_bound = f"at most {math.ceil(1000 * high) / 10:g}% of accidents are unreported"
    outcome: Verdict
    if high > 0.9:
        upper_bound = (
            "the unreported share has no bound. Check that amounts and premiums have the same unit"
        )
    if evidence.shows_hunger:
        outcome = "hunger"
        sentences = ["The data show bonus hunger."]
        if high < 1:
            sentences.append(
                f"{estimate:.1%} of accidents are unreported (95% interval: {low:.1%} to "
                f"{high:.1%})."
            )
        else:
            sentences.append(f"At least {low:.1%} of accidents are unreported.")
        if found.is_mixture:
            sentences.append(
                "The losses seem to be of several kinds, which widens the interval. If some small "
                "claims leave the bonus alone, as glass does, the estimate is too high: leave them "
                "out with --only."
            )
    elif not is_plausible(evidence.hunger_p):
        outcome = "cannot tell"
        sentences = [
            "The data cannot tell whether there is bonus hunger.",
            f"The sizes of claims differ between the classes, but {_doubt(evidence)}",
            f"If bonus hunger is the cause, {upper_bound}.",
        ]
    elif found.max_held <= NEGLIGIBLE_SHARE:
        outcome = "no hunger"
        sentences = [f"The data show no bonus hunger: {upper_bound}."]
    else:
        outcome = "cannot tell"
        sentences = ["The data cannot tell whether there is bonus hunger."]
        sign = "a weak sign" if evidence.hunger_p < 0.01 else "no clear sign"
        sentences.append(f"They show {sign} of it, and {upper_bound}.")
        if high <= 0.9:
            sentences.append("The claims are too few, or the barriers too alike, to say more.")
    if outcome != "hunger":
        sentences.append(
            f"This assumes a base premium of roughly {found.base_premium:,.4g}. The estimates "
            "assume no hunger, but their intervals allow for it."
        )
        sentences.append(_what_if(found.max_responding))
    sentences += _assumptions(evidence, found)
    sentences.append(
        "No such data can reveal a threshold that is the same in every class. If all drivers also "
        "hold losses up to some fixed amount, the true share is higher."
    )
    return outcome, " ".join(sentences)


def _what_if(max_responding: float) -> str:
    share = math.ceil(round(100 * max_responding, 6)) / 100
    return (
        "No driver in the fitted scenario responds to the scale. To ask what if as many did as the "
        f"data allow, add --responding {share:g} to other commands. That keeps the fitted "
        "accidents, so it gives fewer claims than were observed."
    )


def _assumptions(evidence: Evidence, found: Findings) -> list[str]:
    sentences = []
    if found.factor and not 0.7 < found.factor < 1.4:
        sentences.append(
            f"Drivers act as if premiums were {found.factor:.2f} times the stated ones, so check "
            "the base premium and the interest rate. The estimates allow for this, but the "
            "scenario does not."
        )
    if evidence.law_fits:
        sentences.append(
            f"The {found.family} distribution is not rejected at the level {_SIGNIFICANCE_LEVEL}."
        )
    else:
        sentences.append(f"The {found.family} distribution does not fit the losses.")
        if evidence.commonest_count >= _MIN_REPEATS:
            sentences.append(
                f"The amount {evidence.commonest_amount:,g} alone occurs "
                f"{evidence.commonest_count:,} times."
            )
        elif evidence.rival != found.family:
            sentences.append(f"The {evidence.rival} distribution fits better.")
    if found.free:
        sentences.append("The fitted scenario holds the free severity distribution.")
    if found.floor:
        how = "not counted" if found.free else f"extrapolated from the {found.family} distribution"
        sentences.append(
            f"Losses below {found.floor:,.4g} are almost never reported, so they are {how}."
        )
    return sentences


def without_amounts(known: int, minimum: int, scaled: bool, mean_loss: float) -> str:
    have = f"These data have {known:,}, and the test needs {minimum} that differ. " if known else ""
    severity = "rescaled to the mean claim" if scaled else "with its mean loss"
    return (
        "The data cannot tell whether there is bonus hunger, because the amounts of single claims "
        f"are needed. {have}The estimates assume that every accident is reported. The severity "
        f"distribution is not estimated: it is the scenario's, {severity} of {mean_loss:,.2f}. "
        + _what_if(1)
    )
