"""A risk-averse driver's costs, in logs.

With u(cost) = -utility(-cost), a year costs u(lowest premium), which no decision changes, plus an
excess that is never negative. Only the excess is carried, as a logarithm. So nothing overflows at
large amounts, and nothing cancels as the risk aversion vanishes.
"""

import numpy as np

from bm_env.arrays import Floats, log_difference
from bm_env.losses.distribution import LossLaw
from bm_env.model.states import Model
from solvers.core.behaviour import Cells


class LinearUtility:
    """u(cost) = cost. A risk-neutral driver needs logs only for `log_payments`."""

    def __init__(self, model: Model) -> None:
        self._weight = model.weight

    def log_extra(self, premium: Floats | float, paid: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self._weight * paid)

    def log_partial(
        self, severity: LossLaw, premium: Floats, amount: Floats, power: int = 1
    ) -> Floats:
        if not self._weight:
            return np.full(amount.shape, -np.inf)
        if power == 1:
            return self.log_extra(premium, severity.partial_mean(amount))
        return severity.log_partial(lambda paid: power * self.log_extra(0, paid), amount)


class ExponentialUtility:
    """u(cost) = exp(risk_aversion * cost)."""

    def __init__(self, model: Model, weight: float) -> None:
        self.aversion = model.scenario.driver.risk_aversion
        self.lowest = model.scenario.scale.premiums.min()
        self._rate = self.aversion * weight
        with np.errstate(over="ignore"):
            self.baseline = float(np.exp(self.aversion * self.lowest))

    def log_premium(self, premium: Floats) -> Floats:
        """log(u(premium) - u(lowest))."""
        return self.aversion * self.lowest + _log_expm1(self.aversion * (premium - self.lowest))

    def log_extra(self, premium: Floats | float, paid: Floats) -> Floats:
        """log(u(premium + weight * paid) - u(premium))."""
        return self.aversion * premium + _log_expm1(self._rate * paid)

    def log_partial(
        self, severity: LossLaw, premium: Floats, amount: Floats, power: int = 1
    ) -> Floats:
        """log E[extra(L)^power; L <= amount]."""
        return power * self.aversion * premium + severity.log_partial(
            lambda x: power * self.log_extra(0, x), amount
        )

    def barrier(self, premium: Floats, deductible: Floats, log_gap: Floats) -> Floats:
        """The loss that costs `gap` more to pay than the deductible does."""
        excess = log_gap - self.aversion * premium - self._rate * deductible
        return deductible + np.logaddexp(0, excess) / self._rate


def _log_expm1(power: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return power + np.log(-np.expm1(-power))


class AnyUtility:
    """The methods of `ExponentialUtility`, computed numerically for any increasing utility."""

    def __init__(self, model: Model, weight: float) -> None:
        self._utility = model.utility_of
        self._weight = weight
        self.lowest = model.scenario.scale.premiums.min()
        self.baseline = -float(self._utility(np.array([self.lowest]))[0])

    def _log_drop(self, cost: Floats | float, higher: Floats) -> Floats:
        with np.errstate(all="ignore"):
            before = self._utility(np.atleast_1d(cost))
            return np.log(np.maximum(before - self._utility(higher), 0))

    def log_premium(self, premium: Floats) -> Floats:
        return self._log_drop(self.lowest, premium)

    def log_extra(self, premium: Floats | float, paid: Floats) -> Floats:
        return self._log_drop(premium, premium + self._weight * paid)

    def log_partial(
        self, severity: LossLaw, premium: Floats, amount: Floats, power: int = 1
    ) -> Floats:
        result = np.empty(amount.shape)
        for level in np.unique(premium):
            rows = np.broadcast_to(premium == level, amount.shape)
            # The utility has rounding errors of its own. Adding a floor to the excess stops the
            # quadrature from refining that noise. The floor is subtracted afterwards.
            floor = power * np.log(1e-3 * abs(self._utility(np.array([level]))[0]) + 1e-300)

            def lifted(paid: Floats, level: float = level, floor: float = floor) -> Floats:
                return np.logaddexp(power * self.log_extra(level, paid), floor)

            with np.errstate(divide="ignore"):
                added = floor + np.log(-np.expm1(severity.log_survival(amount[rows])))
            result[rows] = log_difference(severity.log_partial(lifted, amount[rows]), added)
        return result

    def barrier(self, premium: Floats, deductible: Floats, log_gap: Floats) -> Floats:
        target = np.logaddexp(self.log_extra(premium, deductible), log_gap)
        # Floats are ordered like their bits, so bisecting the bits is exact after 64 steps.
        low = deductible.astype(float).view(np.int64)
        high = np.full(len(low), 1e300).view(np.int64)
        never_reached = self.log_extra(premium, high.view(float)) <= target
        for _ in range(64):
            middle = low + (high - low) // 2
            is_below = self.log_extra(premium, middle.view(float)) <= target
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        barrier = np.where(never_reached, np.inf, low.view(float))
        return np.where(log_gap > -np.inf, barrier, deductible)


def utility_of(model: Model, weight: float) -> ExponentialUtility | AnyUtility:
    """The utility of a driver who is not risk-neutral. A unit paid for a loss costs `weight`."""
    is_exponential = model.scenario.driver.utility is None
    return ExponentialUtility(model, weight) if is_exponential else AnyUtility(model, weight)


def log_payments(
    utility: LinearUtility | ExponentialUtility | AnyUtility,
    severity: LossLaw,
    model: Model,
    cells: Cells,
    power: int = 1,
) -> tuple[Floats, Floats]:
    """By cell, log E[extra(amount paid)^power; cell] if its losses are held, and if reported.

    The first is left out where no loss is held, since the far tail may be too steep to integrate.
    """
    premium = model.premium[cells.state]
    deductible = model.deductible[cells.state]
    ends = np.array([cells.high, cells.low])  # (2, cells)
    held_ends = np.where(cells.probability < 1, ends, 0)
    whole, within_deductible = utility.log_partial(
        severity, premium, np.array([held_ends, ends.clip(max=deductible)]), power
    )
    if_held = np.where(np.isposinf(whole[0]), np.inf, log_difference(whole[0], whole[1]))
    above_high, above_low = severity.log_survival(np.maximum(ends, deductible))
    capped = log_difference(above_low, above_high) + power * utility.log_extra(premium, deductible)
    return if_held, np.logaddexp(log_difference(*within_deductible), capped)
