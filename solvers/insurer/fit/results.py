"""What `fit` returns."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from bm_env.arrays import Floats
from bm_env.display import Column, Displayed, ShownCell, Table
from bm_env.losses.distribution import LossLaw
from bm_env.scenario.scenario import Scenario
from solvers.insurer.fit.evidence import Evidence, Verdict

if TYPE_CHECKING:
    from bm_env.files.claims.extract import UnusableRow


@dataclass(frozen=True)
class Estimates:
    """The figures of one fit. `Fit` says what each means."""

    frequency: float
    severity: LossLaw
    honest_share: float
    unreported_accidents: float
    gamma_shape: float | None
    log_likelihood: float
    accidents_per_year: float = field(default=math.nan, kw_only=True)


@dataclass(frozen=True, eq=False)
class ClaimsByClass:
    """A row for each class or level of the data, and a column for each bin of sizes.

    `expected_claims` assumes that all classes have the same accident rate.
    """

    classes: list[str]
    exposure: Floats
    claims: Floats
    expected_claims: Floats
    barriers: Floats  # optimal at the start of a year; for a level, the lowest
    below_barrier: Floats  # the number of amounts
    edges: Floats
    sizes: Floats
    fitted_sizes: Floats
    naive_sizes: Floats
    reporting: Floats
    repeated_sizes: Floats  # the part of each table of sizes that repeated amounts make up
    accident_sizes: Floats  # the accidents behind the other claims


@dataclass(frozen=True, repr=False)
class Fit(Displayed, Estimates):
    """The estimates are the `likeliest` ones if the data show hunger, and else the `naive` ones.

    Attributes:
        claims_per_year, accidents_per_year: The rates for each year of exposure, in this portfolio
            as it stands. Accidents include the unreported ones.
        unreported_accidents: Their share of all accidents.
        reporting: For each class of the scale, the probability that an accident is reported. Its
            logarithm is an offset for a frequency GLM.
        verdict: "hunger", "no hunger" or "cannot tell". `explanation` gives the reasons in words.
        intervals: 95% intervals, by the names of the estimates and of the severity's parameters.
        honest_share: The share of drivers who report every loss above the deductible.
        frequency, gamma_shape: The scenario's parameters that reproduce `accidents_per_year`.
        severity: The member of the named family that fits the losses of all accidents best.
        barrier_factor: The premiums that drivers seem to act on, over the stated ones. It is None
            without bonus hunger.
        naive: The best fit in which every driver reports every loss above the deductible.
        likeliest: The best fit of all.
        scenario: It holds the estimates. If the named family is rejected, its severity distribution
            is the free one. The drivers who report every loss are a type of its population.
        log_likelihood: That of the table of sizes. It is 0 for a model that fits every count
            exactly.
        evidence: The tests behind the verdict.
        by_class: Observed and fitted claims, by class and size.
        unusable_rows: The source, row, problem and action for each row that was left out or merged.
    """

    verdict: Verdict
    explanation: str
    intervals: dict[str, tuple[float, float]]
    naive: Estimates
    likeliest: Estimates
    evidence: Evidence
    scenario: Scenario = field(repr=False)
    by_class: ClaimsByClass = field(repr=False)
    claims_per_year: float = math.nan
    reporting: Floats = field(default_factory=lambda: np.zeros(0), repr=False)
    barrier_factor: float | None = None
    unusable_rows: list["UnusableRow"] = field(default_factory=list, repr=False)

    def _tabulated(self) -> Table:
        seen = self.by_class
        amounts = seen.sizes.sum(axis=1)
        columns: dict[str, Column] = {
            "class": seen.classes,
            "exposure": seen.exposure,
            "claims": seen.claims.astype(int),
            "expected claims": seen.expected_claims,
            "amounts used": amounts.round().astype(int),
            "barrier": seen.barriers,
            "amounts below it": seen.below_barrier / np.where(amounts > 0, amounts, np.nan),
            "reporting": seen.reporting,
        }
        formats = {"exposure": ",.1f", "expected claims": ",.1f", "amounts below it": ".1%"}
        title = "By class. The expected claims assume one accident rate for all classes."
        return Table("by_class", title, columns, seen.exposure, formats)

    def _headline(self) -> dict[str, ShownCell]:
        names = "verdict", "claims_per_year", "accidents_per_year", "unreported_accidents"
        return {name: getattr(self, name) for name in names}
