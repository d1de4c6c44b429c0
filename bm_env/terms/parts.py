"""The parts of a scenario besides its scale: accidents, their kinds, and drivers."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.errors import InputError, choice, number, shown, warn, whole
from bm_env.losses.given import as_severity
from bm_env.native import make_fields_native

LossTiming = Literal["start", "middle", "end"]
# The share of its period that has passed when a loss is paid.
TIMINGS: dict[LossTiming, float] = {"start": 0.0, "middle": 0.5, "end": 1.0}


def _one_of(owner: object, first: str, second: str) -> None:
    given = [getattr(owner, key) is not None for key in (first, second)]
    if all(given):
        raise InputError(f"{first} and {second} are both given. Keep one.")
    if not any(given):
        raise InputError(f"{first} is missing. Give {first} or {second}.")


def _check_interest(interest: float) -> None:
    if number("interest", interest) >= 1:
        warn(
            f"interest = {interest:g} means {100 * interest:g}% a year. "
            f"For {interest:g}%, write {interest / 100:g}."
        )


@dataclass(frozen=True, kw_only=True)
class Accidents:
    """How often accidents happen.

    Attributes:
        frequency: The yearly Poisson rate. Or give the `probability` of at least one accident
            in a year.
        periods: The number of periods a year, each with at most one accident, or "continuous".
        gamma_shape: In a portfolio, each driver's frequency is multiplied by a gamma variable
            of mean 1 and this shape.
    """

    frequency: float | None = None
    probability: float | None = None
    periods: int | Literal["continuous"] = 1
    gamma_shape: float | None = None

    def __post_init__(self) -> None:
        make_fields_native(self)
        _one_of(self, "frequency", "probability")
        if isinstance(self.periods, str):
            if self.periods != "continuous":
                raise InputError(
                    f'periods is {shown(self.periods)}. Give a whole number or "continuous".'
                )
        else:
            whole("periods", self.periods, 1, limits.PERIODS)
        if self.gamma_shape is not None:
            number("gamma_shape", self.gamma_shape, 0.05, 1e9)
        if self.frequency is not None:
            number("frequency", self.frequency, 0, limits.FREQUENCY)
        elif number("probability", self.probability, 0, 1) == 1 and self.periods != 1:
            raise InputError("probability = 1 needs periods = 1. Give a frequency instead.")

    @property
    def rate(self) -> float:
        """The frequency, however it was given."""
        if self.probability is None:
            return float(self.frequency or 0)
        return math.inf if self.probability == 1 else -math.log1p(-self.probability)

    @property
    def per_year(self) -> float:
        """The expected number of accidents a year.

        It is below `rate`, because a period has at most one accident.
        """
        if self.periods == "continuous":
            return self.rate
        return -self.periods * math.expm1(-self.rate / self.periods)


@dataclass(frozen=True, kw_only=True)
class Driver:
    """What the driver minimises.

    Attributes:
        interest: The yearly rate, as a fraction. Or give the yearly `discount` factor.
        risk_aversion: If it is above 0, a year's reward is -exp(risk_aversion * cost).
        utility: An alternative to `risk_aversion`: any increasing function on arrays. The reward is
            then utility(-cost).
        loss_timing: When in its period a loss is paid: "start", "middle" or "end".
        horizon: The number of premiums left to pay; None for an infinite horizon.
        prior_strength: If given, the accident probability is hidden (a POMDP), and the driver's
            prior for it is worth this many years of experience.
    """

    interest: float | None = None
    discount: float | None = None
    risk_aversion: float = 0.0
    utility: Callable[[Floats], Floats] | None = None
    loss_timing: LossTiming = "end"
    horizon: int | None = None
    prior_strength: float | None = None

    def __post_init__(self) -> None:
        make_fields_native(self)
        _one_of(self, "interest", "discount")
        if self.interest is None:
            number("discount", self.discount, 0, 1)
        else:
            _check_interest(self.interest)
        number("risk_aversion", self.risk_aversion, 0, 1e12)
        choice("loss_timing", self.loss_timing, TIMINGS)
        if self.utility is not None and (self.risk_aversion or not callable(self.utility)):
            raise InputError("utility must be a function, and given without risk_aversion.")
        if self.horizon is not None:
            whole("horizon", self.horizon, 1, limits.HORIZON)
        elif self.yearly_discount > 1 - 1e-9:
            key = "discount" if self.interest is None else "interest"
            raise InputError(
                f"{key} = {getattr(self, key):g} means no discounting, so an endless contract "
                "has an infinite cost. Give a horizon, or an interest above 0."
            )
        if self.prior_strength is not None:
            number("prior_strength", self.prior_strength, 0, 1e18, above=True)
            if self.horizon is None:
                raise InputError("prior_strength needs a horizon. Give one, in years.")

    @property
    def yearly_discount(self) -> float:
        """The discount factor, however it was given."""
        if self.interest is None:
            return float(self.discount or 0)
        return 1 / (1 + float(self.interest))

    @property
    def neutral(self) -> bool:
        return self.utility is None and self.risk_aversion == 0

    def utility_of(self, cost: ArrayLike) -> Floats:
        """utility(-cost), with -inf where it is not defined (ruin)."""
        assert self.utility is not None
        money = -np.asarray(cost, dtype=float)
        with np.errstate(all="ignore"):
            try:
                result = self.utility(money)
            except (TypeError, ValueError):  # written for one number at a time
                result = np.vectorize(self._utility_of_one, otypes=[float])(money)
        return np.where(np.isnan(result), -np.inf, result)

    def _utility_of_one(self, money: Any) -> Any:
        assert self.utility is not None
        try:
            result = self.utility(money)
        except (ArithmeticError, ValueError):
            return -np.inf
        return -np.inf if isinstance(result, complex) else result


@dataclass(frozen=True)
class Kind:
    """A kind of claim.

    Attributes:
        share: The share of accidents whose loss is drawn from this kind's distribution. A band
            keeps only the losses in (`above`, `up_to`], so all bands of one distribution state
            the same share.
        losses: The severity distribution; by default the scenario's.
        claims: How many claims a report counts as.
        compulsory: Whether the accident is reported whatever the driver does.
        name: The kind's name. If the scale counts kinds separately, it must be one of the scale's.
    """

    name: str
    _: KW_ONLY
    share: float = 1.0
    losses: Any = None
    above: float = 0.0
    up_to: float | None = None
    claims: int = 1
    compulsory: bool = False

    def __post_init__(self) -> None:
        make_fields_native(self)
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"name is {shown(self.name)}. Give the kind a name, as text.")
        number("share", self.share, 0, 1)
        number("above", self.above)
        if self.up_to is not None:
            number("up_to", self.up_to, self.above, above=True)
        whole("claims", self.claims, 0, 1000)
        if self.losses is not None:
            object.__setattr__(self, "losses", as_severity(self.losses))


@dataclass(frozen=True, kw_only=True)
class DriverType:
    """One type of driver in a portfolio.

    Attributes:
        weight: The size of this type, relative to the other types' weights.
        rational: If False, these drivers report every loss above the deductible.
        frequency, interest, risk_aversion, utility, losses: If None, as in the scenario.
    """

    weight: float
    rational: bool = True
    frequency: float | None = None
    interest: float | None = None
    risk_aversion: float | None = None
    utility: Callable[[Floats], Floats] | None = None
    losses: Any = None

    def __post_init__(self) -> None:
        make_fields_native(self)
        number("weight", self.weight, 0, 1e100)
        for key, high in (("frequency", limits.FREQUENCY), ("risk_aversion", 1e12)):
            if getattr(self, key) is not None:
                number(key, getattr(self, key), 0, high)
        if self.interest is not None:
            _check_interest(self.interest)
        if self.losses is not None:
            object.__setattr__(self, "losses", as_severity(self.losses))

    def changes(self) -> dict[str, Any]:
        """What sets this type apart, as arguments of `Scenario.replace`."""
        own = {key: value for key, value in vars(self).items() if value is not None}
        return {key: value for key, value in own.items() if key not in ("weight", "rational")}
