"""Checks on a scenario as a whole: parts that are each valid may not fit together."""

from collections.abc import Sequence

import numpy as np

from bm_env import limits
from bm_env.errors import InputError, shown, suggest, warn, whole
from bm_env.losses.distribution import LossLaw
from bm_env.terms.context import Context
from bm_env.terms.kinds import resolve_kinds
from bm_env.terms.parts import Accidents, Driver, DriverType, Kind
from bm_env.terms.ruin import ruined_before
from bm_env.terms.scale import Scale

_RESCALE = "Leave out any constant term, and write a power as (1 + money / wealth) ** exponent."


def check_population(population: Sequence[DriverType]) -> None:
    if population:
        whole("the number of types in population", len(population), 1, limits.TYPES)
        if not any(member.weight for member in population):
            raise InputError("population: every weight is 0. Give at least one type a weight.")


def check_context(
    context: Context,
    accidents: Accidents,
    driver: Driver,
    kinds: Sequence[Kind],
    population: Sequence[DriverType],
) -> None:
    unsupported = {
        "risk_aversion": driver.risk_aversion,
        "utility": driver.utility,
        "prior_strength": driver.prior_strength,
        "population": population,
        "gamma_shape": accidents.gamma_shape,
        'periods = "continuous"': accidents.periods == "continuous",
        "probability = 1": accidents.probability == 1 and context.frequency is None,
    }
    for key, given in unsupported.items():
        if given:
            raise InputError(f"{key} is not supported with a context. Leave one of the two out.")
    if context.loss_factor and any(kind.above or kind.up_to is not None for kind in kinds):
        raise InputError(
            "context: loss_factor is not supported with kinds that are bands of one distribution, "
            "since it would move losses between them. Leave it out, or give each kind its own "
            "severity distribution."
        )


def check_kinds(scale: Scale, kinds: Sequence[Kind], losses: LossLaw | None) -> None:
    names = [kind.name for kind in kinds]
    whole("the number of kinds", len(names), 0, limits.KINDS)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"kinds: two have the name {shown(name)}. Rename one.")
    counted = scale.kinds
    if counted and not names:
        raise InputError(
            f"kinds is missing, and this scale counts {', '.join(counted)} claims separately. "
            "Add a kind with a share for each."
        )
    for name in names:
        if counted and name not in counted:
            raise InputError(
                f"kinds: the scale has no kind {shown(name)}. {suggest(name, counted)}"
            )
    if losses is None and (not names or any(k.losses is None for k in kinds)):
        raise InputError("severity is missing. Give the losses a distribution or a file.")
    if names:
        total = sum(kind.share for kind in resolve_kinds(scale, kinds, losses, normalise=False))
        if abs(total - 1) > 1e-6:
            raise InputError(
                f"kinds: the shares add up to {total:.7g}. Make them add up to 1. Bands of one "
                "distribution must state the same share and leave no gap or overlap."
            )


def check_driver(
    scale: Scale, accidents: Accidents, driver: Driver, population: Sequence[DriverType]
) -> None:
    if accidents.periods != 1:
        for key in ("risk_aversion", "utility", "prior_strength"):
            for owner in (driver, *population):
                if getattr(owner, key, None):
                    raise InputError(
                        f"{key} is not supported with periods = {accidents.periods}. "
                        f"Set periods = 1, or leave {key} out."
                    )
    if driver.prior_strength is not None and not 0 < accidents.per_year < 1:
        raise InputError("prior_strength needs an accident probability above 0 and below 1.")
    if driver.horizon is None and any(member.interest == 0 for member in population):
        raise InputError("population: interest = 0 means no discounting. Give one above 0.")
    if driver.utility is not None:
        lowest = scale.premiums.min()
        highest = (scale.premiums + scale.deductibles).max()
        utilities = driver.utility_of(np.linspace(lowest, highest, 50))
        if utilities.shape != (50,) or not np.isfinite(utilities).all():
            raise InputError(
                f"utility is not finite from {-highest:g} to {-lowest:g}. "
                "It takes minus the year's cost: add the driver's wealth inside it."
            )
        if ruined_before(driver.utility_of, highest):
            raise InputError(
                f"utility must increase, but it stops doing so before a cost of {highest:g}, so "
                "premium and deductible alone would ruin the driver. Raise the wealth inside it."
            )
        if (np.diff(utilities) > 0).any() or (highest > lowest and utilities[0] == utilities[-1]):
            raise InputError(f"utility must increase. It takes minus the year's cost. {_RESCALE}")
        _check_digits(float(utilities[0]), float(utilities[-1]))


def _check_digits(best: float, worst: float) -> None:
    """Check the utility's precision. A large constant rounds away the differences of utilities.

    Barriers are computed from those differences.
    """
    noise = float(np.spacing(abs(best))) / (best - worst) if best > worst else 0
    message = (
        f"utility keeps only {-np.log10(noise or 1):.0f} digits of its variation over the premiums"
    )
    if noise > 1e-4:
        raise InputError(f"{message}, too few for the barriers. {_RESCALE}")
    if noise > 1e-8:
        warn(f"{message}, and the barriers have fewer. {_RESCALE}")
