"""Which drivers hold the policies of year 0.

A book shows classes, not risks. Each class gets the mix of drivers that entries and lapses leave in
it. Real entrants bring their class, so a real book differs from that. Its claim counts correct the
mix: each class's weights are tilted by a power of the frequency.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from scipy import special

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.errors import InputError, warn
from solvers.core.passes import add_up
from solvers.insurer.project.flows import BookFlows

if TYPE_CHECKING:
    from bm_env.files.claims.book import Book

Calibration = Literal["none", "mix", "frequency"]

_CREDIBLE_CLAIMS = 25  # a class that expects this many claims gets half credibility
_MAX_POWER = 30.0
_TOLERANCE = 1e-9  # of the number of claims, relative to it


class Opening(NamedTuple):
    flows: BookFlows  # with any calibrated frequency
    policies: Floats  # (drivers, classes)
    implied_claims: float  # before any calibration
    calibration: Calibration


def opening_of(book: "Book", flows: BookFlows, calibrate: bool) -> Opening:
    mix = _RiskMix(book, flows)
    implied = mix.total_claims()
    if book.claims is None or not calibrate:
        return Opening(flows, mix.policies(), implied, "none")
    observed = float(book.claims.sum())
    if not (observed and implied):
        raise InputError(
            f"The book has {observed:,.0f} claims and the scenario implies {implied:,.0f}, so the "
            "risks cannot be calibrated. Check the column of claims, or give --no-calibrate."
        )
    if np.ptp(flows.drivers.frequency) == 0:
        return _with_calibrated_frequency(book, flows, observed, implied)
    powers = mix.powers(book.claims)
    if abs((reached := mix.total_claims(powers)) / observed - 1) > 0.005:
        warn(
            f"No mix of the scenario's drivers gives the book's {observed:,.0f} claims. The "
            f"nearest gives {reached:,.0f}. Check the frequency, and that the exposure is in years."
        )
    return Opening(flows, mix.policies(powers), implied, "mix")


class _RiskMix:
    """The drivers in each group of a book, for any powers by group."""

    def __init__(self, book: "Book", flows: BookFlows) -> None:
        self._book = book
        drivers = flows.drivers
        years, claims = flows.settled()
        self._group, self._class = np.nonzero(book.classes)
        # These have a column for each class of each group.
        mass = drivers.weight[:, None] * years[:, self._class]
        is_reached = (np.bincount(self._group, mass.sum(axis=0)) > 0)[self._group]
        with np.errstate(divide="ignore"):
            self._log_mass = np.log(np.where(is_reached, mass, drivers.weight[:, None]))
        self._claims = claims[:, self._class]
        self._log_frequency = np.log(np.maximum(drivers.frequency, 1e-12))[:, None]
        self._no_tilt = np.zeros(len(book.policies))

    def _shares(self, powers: Floats) -> Floats:
        logs = self._log_mass + powers[self._group] * self._log_frequency
        sums = np.full(len(powers), -np.inf)
        with np.errstate(divide="ignore"):
            np.logaddexp.at(sums, self._group, special.logsumexp(logs, axis=0))
        return np.exp(logs - sums[self._group])

    def _claims_by_group(self, powers: Floats) -> Floats:
        rates = np.bincount(self._group, (self._shares(powers) * self._claims).sum(axis=0))
        return self._book.policies * rates

    def total_claims(self, powers: Floats | None = None) -> float:
        return float(self._claims_by_group(self._no_tilt if powers is None else powers).sum())

    def policies(self, powers: Floats | None = None) -> Floats:
        shares = self._shares(self._no_tilt if powers is None else powers)
        by_column = shares * self._book.policies[self._group]
        return add_up(by_column, self._class, self._book.classes.shape[1])

    def powers(self, observed: Floats) -> Floats:
        """The powers that give each group its credibility estimate, and the book its total."""
        expected = self._claims_by_group(self._no_tilt)
        expected *= observed.sum() / expected.sum()
        targets = expected * (observed + _CREDIBLE_CLAIMS) / (expected + _CREDIBLE_CLAIMS)
        reached = targets.sum()
        for _ in range(10):  # the other groups make up for one whose target is out of reach
            targets *= observed.sum() / reached
            powers = self._bisected(targets)
            if abs((reached := self.total_claims(powers)) / observed.sum() - 1) < _TOLERANCE:
                break
        return powers

    def _bisected(self, targets: Floats) -> Floats:
        powers = np.zeros(len(targets))
        for halving in range(1, 42):
            powers += np.sign(targets - self._claims_by_group(powers)) * _MAX_POWER / 2**halving
        return powers


def _with_calibrated_frequency(
    book: "Book", flows: BookFlows, observed: float, implied: float
) -> Opening:
    """Drivers of one frequency have no mix to tilt, so that frequency is scaled."""
    from scipy.optimize import brentq  # slow to import

    drivers = flows.drivers

    def scaled(log_factor: float) -> BookFlows:
        frequency = np.minimum(drivers.frequency * np.exp(log_factor), limits.FREQUENCY)
        return replace(flows, drivers=replace(drivers, frequency=frequency))

    def excess(log_factor: float) -> float:
        return _RiskMix(book, scaled(log_factor)).total_claims() / observed - 1

    guess = np.log(observed / implied)
    if not excess(guess - 2) < 0 < excess(guess + 2):
        raise InputError(
            f"No frequency gives the book's {observed:,.0f} claims. Check that the exposure is in "
            "years, give more --periods, or give --no-calibrate."
        )
    log_factor = brentq(excess, guess - 2, guess + 2, xtol=_TOLERANCE)
    flows = scaled(log_factor)
    warn(
        "The scenario's drivers all have one frequency, so that was changed to "
        f"{flows.drivers.frequency[0]:.4g} to give the book's claims. To let the risks differ "
        "between classes, give --gamma-shape."
    )
    policies = _RiskMix(book, flows).policies()
    return Opening(flows, policies, implied, "frequency")
