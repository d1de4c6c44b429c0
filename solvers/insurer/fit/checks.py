"""Signs that an extract is not what it seems. Each warning names the fix."""

import math

import numpy as np

from bm_env.arrays import first
from bm_env.errors import InputError, warn
from bm_env.files.claims.policy_data import PolicyData
from bm_env.scenario.scenario import Scenario
from solvers.insurer.fit.results import ClaimsByClass
from solvers.insurer.fit.sizes import repeated_amounts

# A factor of 100 takes any real loss ratio, from 10% to 200%, out of this range.
_LOSS_RATIOS = 0.02, 10.0
_CLAIMS_AT_AN_EDGE = 25


def check_rate(scenario: Scenario, data: PolicyData) -> None:
    rate = data.claim_rate
    periods = math.inf if scenario.continuous else scenario.model.periods
    if rate >= 0.9 * periods:
        raise InputError(
            f"The data have {rate:.3g} claims a year, and a period has at most one accident. Check "
            "that the exposure is in years, or give more --periods."
        )
    if rate < 0.005:
        warn(
            f"The data have only {rate:.2g} claims a year. If the exposure is in days or months, "
            "put that word in the column's name."
        )
    if periods == 1 and data.single_policies and len(data.amounts):
        exposure, claims = data.single_policies
        if more := int(np.maximum(claims - np.ceil(exposure), 0).sum()):
            warn(
                f"{more:,} claims are not the first of their year, but with periods = 1 a year has "
                "at most one accident. They count towards the rates. Give --periods 12. If rows "
                "are payments of one claim, give --claim-id-column."
            )


def amounts_suit_premiums(scenario: Scenario, data: PolicyData) -> bool:
    """Barriers are amounts of money, so claims and premiums need the same unit. Warn if not."""
    if data.mean_claim is None:
        return True
    mean_claim = data.mean_claim
    if len(data.amounts):  # a few huge claims are no sign of another unit
        mean_claim = float(np.minimum(data.amounts, np.quantile(data.amounts, 0.99)).mean())
    premiums = data.classes @ scenario.scale.premiums / data.classes.sum(axis=1)
    premium = float(np.average(premiums, weights=data.exposure))
    low, high = _LOSS_RATIOS
    if low * premium <= data.claim_rate * mean_claim <= high * premium:
        return True
    too_large = data.claim_rate * mean_claim > premium
    slip = "the amounts may be in cents" if too_large else "the amounts may be in thousands"
    warn(
        f"Claims cost {data.claim_rate * data.mean_claim:,.2f} for each policy and year, against "
        f"a mean premium of {premium:,.2f}, so {slip}. Give the amounts in the unit of the "
        "premiums, or give the true premiums with --base-premium or --premium-column."
    )
    return False


def warn_of_unstated_deductible(data: PolicyData, explained_up_to: float) -> None:
    """Small losses grow rare gradually. Claims that stop abruptly have been cut off.

    A stop is no surprise at a stated deductible, or at an amount that is `explained_up_to`.
    """
    ordinary = ~repeated_amounts(data.amounts)
    order = data.amounts[ordinary].argsort()
    amounts = data.amounts[ordinary][order]
    deductibles = data.amount_deductible[ordinary][order]
    low, high = np.log(np.quantile(amounts, [0.25, 0.75]))
    window = math.exp(min(0.2, (high - low) / 8))
    strays = np.arange(len(amounts) // 200 + 1)  # a few claims may lie below the edge
    edges = amounts[strays]
    just_above = amounts.searchsorted(edges * window) - strays
    at = first(just_above >= max(_CLAIMS_AT_AN_EDGE, len(amounts) / 400) + 10 * strays)
    if at is None:
        return
    stated = float(np.median(deductibles[at : at + just_above[at]]))
    if edges[at] > window * max(stated, explained_up_to):
        warn(
            f"{'Almost no' if at else 'No'} claim is below {edges[at]:,.2f}, though "
            f"{just_above[at]:,} lie just above it. If that is a deductible, give it with "
            "--deductible or --deductible-column. Smaller losses are not counted otherwise."
        )


def warn_of_missing_claims(by_class: ClaimsByClass) -> None:
    """Careful drivers gather in the bonus classes, but that cannot cut a rate to a fifth."""
    expected = by_class.expected_claims
    if (at := first((expected >= 30) & (by_class.claims < expected / 5))) is not None:
        warn(
            f"Class {by_class.classes[at]} has {by_class.claims[at]:,.0f} claims, where about "
            f"{expected[at]:,.0f} are expected, so the estimates may be far off. Check that none "
            "are missing, and that the class is the one at the start of the year."
        )
