"""What `project` returns."""

from dataclasses import dataclass, field

import numpy as np

from bm_env.arrays import Floats
from bm_env.display import Column, Displayed, ShownCell, Table
from bm_env.scenario.scenario import Scenario
from solvers.insurer.project.opening import Calibration
from solvers.insurer.project.switching import Switch

# The figures by year, each with its format.
FIGURES = {
    "policies": ",.1f",
    "premium_income": ",.0f",
    "claims": ",.1f",
    "claims_paid": ",.0f",
    "loss_ratio": ".1%",
    "mean_level": ".2f",
    "unreported_accidents": ".1%",
    "steady_base_premium": ",.2f",
}


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Displayed):
    """A book's expected figures, as arrays by year from year 0. Amounts are in today's money.

    Attributes:
        classes, class_counts: The class labels, and the policies by year and class.
        policies, premium_income, accidents: The numbers of policies and of all accidents, and the
            premiums.
        claims, claims_paid: The number of reported accidents, and what the insurer pays for them.
        loss_ratio, mean_level, unreported_accidents: Claims paid over premiums, the mean premium
            level in per cent, and the share of accidents that are not reported.
        steady_base_premium: The base premium at which a year's loss ratio would be that of year 0
            on the present scale. It assumes that drivers keep the barriers of the stated premium.
        implied_claims, observed_claims: The claims of year 0 that the scenario implies, and those
            that the book has, if it has any counts.
        calibration: What was changed to give the observed claims: the "mix" of risks in each class,
            the "frequency" of drivers who all have the same one, or "none".
        scenario: The scenario that was projected, with the new scale after a switch.
        unchanged, switch: After a switch, the projection without it, and the mapping of classes.
        claims_from_response, claims_paid_from_response: The part of the change from `unchanged`
            that would not occur if drivers reported every loss above the deductible.
    """

    class_counts: Floats
    premium_income: Floats
    accidents: Floats
    claims: Floats
    claims_paid: Floats
    implied_claims: float
    observed_claims: float | None
    calibration: Calibration
    scenario: Scenario = field(repr=False)
    unchanged: "Projection | None" = None
    switch: Switch | None = None
    claims_from_response: Floats | None = None
    claims_paid_from_response: Floats | None = None

    @property
    def classes(self) -> tuple[str, ...]:
        return self.scenario.scale.classes

    @property
    def policies(self) -> Floats:
        return self.class_counts.sum(axis=1)

    @property
    def loss_ratio(self) -> Floats:
        return _ratio(self.claims_paid, self.premium_income)

    @property
    def mean_level(self) -> Floats:
        return _ratio(self.class_counts @ self.scenario.scale.levels, self.policies)

    @property
    def unreported_accidents(self) -> Floats:
        return _ratio(np.maximum(self.accidents - self.claims, 0), self.accidents)

    @property
    def steady_base_premium(self) -> Floats:
        today = (self.unchanged or self).loss_ratio[:1]
        return self.scenario.scale.base_premium * _ratio(self.loss_ratio, today)

    def _tabulated(self) -> Table:
        columns: dict[str, Column] = {"year": list(range(len(self.claims)))}
        columns |= {name.replace("_", " "): getattr(self, name) for name in FIGURES}
        formats = {name.replace("_", " "): form for name, form in FIGURES.items()}
        return Table("years", "The book, year by year", columns, formats=formats)

    def _headline(self) -> dict[str, ShownCell]:
        return {"implied_claims": self.implied_claims, "calibration": self.calibration}


def _ratio(part: Floats, whole: Floats) -> Floats:
    """NaN where there is nothing to divide by, as in a book that has run off."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(whole > 0, part / whole, np.nan)
