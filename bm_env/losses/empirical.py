"""The empirical severity distribution. Every integral over it is an exact cumulative sum."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bm_env import limits
from bm_env.arrays import Floats, frozen
from bm_env.errors import InputError, warn
from bm_env.losses.distribution import LossLaw
from bm_env.losses.quadrature import Curve


class Empirical(LossLaw):
    """The empirical distribution of observed `amounts`, equally likely unless given `weights`."""

    discrete = True

    @property
    def point_masses(self) -> Floats:
        return self.amounts

    def __init__(self, amounts: ArrayLike, weights: ArrayLike | None = None) -> None:
        amounts, weights = without_masked(amounts, weights)
        values = _amounts("amounts", amounts)
        mass = np.ones(len(values)) if weights is None else _amounts("weights", weights)
        if len(mass) != len(values):
            raise InputError(f"{len(mass)} weights for {len(values)} amounts. Give one for each.")
        if not np.any((values > 0) & (mass > 0)):
            raise InputError("amounts holds no positive amount. Give at least one.")
        values, index = np.unique(values[mass > 0], return_inverse=True)
        self.amounts = frozen(values)
        self.weights = frozen(np.bincount(index, mass[mass > 0]))
        self.source: dict[str, str] = {}  # the file's keys, if the amounts were read from one
        above = np.append(np.cumsum(self.weights[::-1])[::-1], 0.0)
        self._probabilities = self.weights / above[0]
        self._survival = above / above[0]
        self._negated_survival = -self._survival[1:]
        self._partial_means = np.append(0.0, np.cumsum(self._probabilities * values))

    def __repr__(self) -> str:
        return f"Empirical({len(self.amounts)} distinct amounts, mean {self.expectation():g})"

    def survival(self, amount: Floats) -> Floats:
        return self._survival[self.amounts.searchsorted(amount, "right")]

    def log_survival(self, amount: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.survival(amount))

    def partial_mean(self, amount: Floats) -> Floats:
        return self._partial_means[self.amounts.searchsorted(amount, "right")]

    def split(self, amount: Floats) -> tuple[Floats, Floats]:
        count = self.amounts.searchsorted(amount, "right")
        return self._survival[count], self._partial_means[count]

    def exceeded(self, chance: Floats) -> Floats:
        return self.amounts[self._negated_survival.searchsorted(-chance)]

    def tail_mean(self, amount: Floats) -> Floats:
        above = np.append(np.cumsum((self._probabilities * self.amounts)[::-1])[::-1], 0.0)
        return above[self.amounts.searchsorted(amount, "right")]

    def log_partial(self, log_g: Curve, amount: Floats) -> Floats:
        count = self.amounts.searchsorted(amount, "right")
        used = slice(count.max(initial=0))
        terms = log_g(self.amounts[used]) + np.log(self._probabilities[used])
        return np.append(-np.inf, np.logaddexp.accumulate(terms))[count]

    def scaled(self, factor: float) -> "Empirical":
        return Empirical(self.amounts * factor, self.weights)

    def band(self, above: float, up_to: float) -> "Empirical":
        inside = ((self.amounts > above) | (above == 0)) & (self.amounts <= up_to)
        return Empirical(self.amounts[inside], self.weights[inside])

    def to_dict(self) -> dict[str, Any]:
        return {"amounts": self.amounts.tolist(), "weights": self.weights.tolist()}


def without_masked(
    amounts: ArrayLike, weights: ArrayLike | None
) -> tuple[ArrayLike, ArrayLike | None]:
    """The claims of which neither the amount nor the weight is masked."""
    given = [each for each in (amounts, weights) if isinstance(each, np.ma.MaskedArray)]
    masks = [np.ma.getmaskarray(each) for each in given if np.ma.is_masked(each)]
    if not masks or (weights is not None and np.shape(weights) != np.shape(amounts)):
        return amounts, weights
    masked = np.any(masks, axis=0)
    warn(f"losses: left out {masked.sum()} masked amounts.")
    return np.asarray(amounts)[~masked], None if weights is None else np.asarray(weights)[~masked]


def _amounts(key: str, values: ArrayLike) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.zeros(())
    if array.ndim != 1:
        raise InputError(f"{key} is not a flat list of numbers. Give one number for each claim.")
    wrong = np.flatnonzero(~((array >= 0) & (array <= limits.MONEY)))
    if len(wrong):
        raise InputError(
            f"{key}[{wrong[0]}] is {array[wrong[0]]}. Give finite numbers of at least 0."
        )
    return array
