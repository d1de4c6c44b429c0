"""Where drivers are in a portfolio that policyholders enter and leave.

Each year a share of the drivers lapse, and new ones take their place in the entry class.
Frequencies follow a gamma distribution. Drivers who report every loss drift to the malus classes
more than others do, and that is all that the fit of the amounts needs from this module.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bm_env.arrays import Floats
from bm_env.files.claims.policy_data import PolicyData
from bm_env.scenario.scenario import Scenario
from solvers.core.drivers import Drivers
from solvers.core.passes import add_up
from solvers.core.totals import total
from solvers.core.yearly import transition_probabilities_of
from solvers.insurer.long_run import behaviours

# Multiples of the mean frequency.
_FACTORS = np.array(
    [0.01, 0.06, 0.15, 0.3, 0.45, 0.6, 0.8, 1, 1.25, 1.6, 2, 2.6, 3.4, 4.5, 6, 9, 14]
)
_SHAPES = np.geomspace(0.25, 200, 80)
_LAPSES = np.linspace(0, 0.7, 29) ** 2
_YEARS = 60  # the age at which a cohort's distribution is taken to stop changing
_CHI_SQUARE_95 = 3.841459  # the rise of a deviance at the ends of a 95% interval


class Mix(NamedTuple):
    """The lapse rate and gamma shape that fit best, and what follows from them."""

    in_class: Floats  # the share of the drivers in each class
    # By group: how much likelier an accident is to be from a driver who reports every loss.
    log_odds: Floats
    shape: float
    shape_interval: tuple[float, float]


class Cohorts:
    """The class distributions of a portfolio, for each lapse rate and frequency.

    Arrays are (2, ...): for drivers who report every loss, and for those with barriers.
    """

    def __init__(self, scenario: Scenario) -> None:
        frequency = np.minimum(scenario.accidents.rate * _FACTORS, 100)
        drivers = Drivers.like(scenario, len(_FACTORS), frequency=frequency)
        followed = [_follow(drivers, policy) for policy in ("always", "optimal")]
        # (2, lapses, factors, classes), and a year's claims as (2, factors, classes)
        self._shares, self._claims = (np.array(each) for each in zip(*followed, strict=True))
        self._accidents = -np.expm1(-frequency / scenario.model.periods)
        self._weights = np.array([_gamma_weights(shape) for shape in _SHAPES])

    def fitted(self, data: PolicyData, classes: Floats, reporting_all: float) -> Mix:
        """Fit a lapse rate for each shape to the exposure, then the shape to the claim rates."""
        type_shares = np.array([reporting_all, 1 - reporting_all])
        seen = data.classes.T.astype(float)
        drivers = np.einsum("k,klfc->lfc", type_shares, self._shares)
        claims = np.einsum("k,klfc,kfc->lfc", type_shares, self._shares, self._claims)
        # Both become (lapses, shapes, groups).
        in_groups, claims = (self._weights @ (each @ seen) + 1e-12 for each in (drivers, claims))
        shares = in_groups / in_groups.sum(axis=2, keepdims=True)
        lapse = (np.log(shares + 1e-5) @ data.exposure).argmax(axis=0)
        shapes = np.arange(len(_SHAPES))
        expected = data.exposure * (claims / in_groups)[lapse, shapes]
        expected *= data.claims.sum() / expected.sum(axis=1, keepdims=True)
        deviance = 2 * special.kl_div(data.claims, expected).sum(axis=1)
        best = int(deviance.argmin())
        deviance /= max(deviance[best] / max(len(data.claims) - 2, 1), 1)
        inside = np.flatnonzero(deviance <= deviance[best] + _CHI_SQUARE_95)
        low, high = _SHAPES[max(inside[0] - 1, 0)], np.append(_SHAPES, np.inf)[inside[-1] + 1]
        accidents = (
            (self._weights[best] * self._accidents) @ self._shares[:, lapse[best]] @ classes.T
        )
        logs = np.log(accidents + 1e-6 * accidents.sum(axis=1, keepdims=True))
        in_class = self._weights[best] @ drivers[lapse[best]]
        return Mix(in_class, logs[0] - logs[1], float(_SHAPES[best]), (float(low), float(high)))


def _follow(drivers: Drivers, policy: str) -> tuple[Floats, Floats]:
    model = drivers.scenario.model
    size = len(drivers.scenario.scale)
    outcomes = model.within.outcomes
    transitions = []
    claims = []
    for group, behaviour in behaviours(drivers, policy):
        transitions.append(
            transition_probabilities_of(behaviour).reshape(len(group), *outcomes.shape)
        )
        claims.append(total(behaviour, behaviour.report, 1.0).reshape(len(group), size))
    probabilities = np.concatenate(transitions)
    by_age = np.zeros((_YEARS, len(drivers), size))
    by_age[0, :, drivers.scenario.scale.entry] = 1
    for age in range(1, _YEARS):
        moving = (by_age[age - 1, ..., None] * probabilities).reshape(len(drivers), -1)
        by_age[age] = add_up(moving, outcomes.ravel(), size)
    ages = (1 - _LAPSES[:, None]) ** np.arange(_YEARS)
    ages[:, :-1] *= _LAPSES[:, None]
    return np.tensordot(ages, by_age, 1), np.concatenate(claims)


def _gamma_weights(shape: float) -> Floats:
    """A gamma's weights on `_FACTORS`.

    The mass between two factors is split between them so that its mean is kept.
    """
    mass, mean = (special.gammainc(shape + power, shape * _FACTORS) for power in (0, 1))
    upper = (np.diff(mean) - _FACTORS[:-1] * np.diff(mass)) / np.diff(_FACTORS)
    return np.append(np.diff(mass) - upper, 1 - mass[-1]) + np.append(mass[0], upper)
