"""An insurer's policies and claims, summed by class."""

from dataclasses import dataclass, field, replace

import numpy as np

from bm_env.arrays import Flags, Floats, Ints
from bm_env.errors import InputError, note, warn
from bm_env.files.claims.classes import ClassGroups
from bm_env.files.claims.extract import UnusableRow
from bm_env.terms.scale import Scale

MAX_SINGLE_YEAR = 1.01  # an exposure of one year, allowing for a leap day


@dataclass(frozen=True, eq=False)
class PolicyData:
    """Policy data by group. A group is a class, or all the classes that a level stands for."""

    labels: list[str]
    classes: Flags  # (groups, classes of the scale)
    exposure: Floats  # years
    claims: Floats
    # Of each claim whose own amount is known:
    amounts: Floats
    amount_group: Ints
    amount_base: Floats  # its policy's base premium
    amount_deductible: Floats
    base_premium: float  # the portfolio's mean
    extra_deductible: float  # the mean of the policies' deductibles, less those of the scale
    only_claims: bool  # whether each of those claims was the only one of its year
    mean_claim: float | None
    single_policies: tuple[Floats, Floats] | None  # their exposures and numbers of claims
    unusable: list[UnusableRow] = field(default_factory=list)

    @property
    def claim_rate(self) -> float:
        return float(self.claims.sum() / self.exposure.sum())


@dataclass(frozen=True, eq=False)
class Rows:
    """Policies or claims. What the data do not give is NaN."""

    group: Ints
    exposure: Floats
    count: Floats
    amount: Floats
    base: Floats
    deductible: Floats

    def __getitem__(self, rows: Flags | Ints) -> "Rows":
        return Rows(*(column[rows] for column in vars(self).values()))


def summed(
    policies: Rows, claims: Rows, groups: ClassGroups, scale: Scale, single: bool, net: bool
) -> PolicyData:
    """`claims` is `policies` if the policies' rows hold the claims.

    `single` says whether each policy's number of claims is known.
    """
    only_claims = claims is policies
    sets = list(groups.sets)
    years = np.bincount(policies.group, policies.exposure, len(sets))
    counts = np.bincount(claims.group, claims.count, len(sets))
    if not counts.any():
        raise InputError("The data hold no usable claim. Check that the right columns are read.")
    order, classes = groups.in_order(years > 0)
    place = np.zeros(len(sets), dtype=int)
    place[order] = range(len(order))

    long = policies.exposure > MAX_SINGLE_YEAR
    cells = single and long.mean() > 0.5 and policies.count.mean() > 2
    if cells and only_claims:
        note("The rows are read as sums over many policies, such as tariff cells.")
    elif single and long.any():
        warn(
            f"{long.sum():,} rows have an exposure of over a year. Each is taken to stay in its "
            "class."
        )
    of_scale = np.array([scale.deductibles[list(each)].min() for each in sets])
    extra = _mean(policies.deductible - of_scale[policies.group], policies.exposure)
    if extra is None:
        extra = _mean(claims.deductible - of_scale[claims.group], claims.count)
    deductible = np.where(np.isnan(claims.deductible), of_scale[claims.group], claims.deductible)
    priced = replace(claims, deductible=deductible)[claims.amount > 0]
    if net:
        if not priced.deductible.any():
            warn("--net adds no deductible. Give it with --deductible or --deductible-column.")
        priced = replace(priced, amount=priced.amount + priced.count * priced.deductible)
    sized = priced[(priced.count == 1) & (not cells or not only_claims)]
    sized = sized if net else _above_deductibles(sized)
    base = _mean(policies.base, policies.exposure) or _mean(claims.base, claims.count)
    base = base or scale.base_premium
    return PolicyData(
        labels=[groups.label(sets[group]) for group in order],
        classes=classes,
        exposure=years[order],
        claims=counts[order],
        amounts=sized.amount,
        amount_group=place[sized.group],
        amount_base=np.nan_to_num(sized.base, nan=base),
        amount_deductible=sized.deductible,
        base_premium=base,
        extra_deductible=extra or 0.0,
        only_claims=only_claims,
        mean_claim=priced.amount.sum() / priced.count.sum() if len(priced.count) else None,
        single_policies=(policies.exposure, policies.count) if single and not cells else None,
    )


def _mean(values: Floats, weights: Floats) -> float | None:
    known = ~np.isnan(values) & (weights > 0)
    return float(np.average(values[known], weights=weights[known])) if known.any() else None


def _above_deductibles(claims: Rows) -> Rows:
    below = claims.amount <= claims.deductible
    message = f"{below.sum():,} of {len(below):,} amounts are not above their deductible"
    if below.sum() > len(below) / 200:
        raise InputError(f"{message}. If they are what the insurer paid, give --net (key: net).")
    if below.any():
        warn(
            f"{message}, and count without a size. If amounts are what the insurer paid, "
            "give --net."
        )
    elif claims.deductible.any():
        note("The amounts are taken as whole losses. If they are after the deductible, give --net.")
    return claims[~below]
