"""Records of chains, samples and the insurer's premiums and claims, for commands and reports.

A field made by `_indicator` is read from the attribute of its name on `solvers.Chain` or
`solvers.Books`, and becomes a row of every table of indicators and a key of the JSON.
"""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

import solvers
from bm_env import InputError, Scenario
from bm_env.arrays import Floats, Ints
from experiments.records.as_json import OMIT_DEFAULT
from solvers.grader.policies import Gradable

SAMPLES = 20_000


def _indicator(label: str) -> Any:
    """A field for an indicator, shown as `label`. It is None in runs stored without it."""
    return field(default=None, metadata={"label": label})


def labels(
    record: "type[BooksRecord | ChainRecord] | BooksRecord | ChainRecord | PortfolioRecord",
) -> dict[str, str]:
    """By field, the names of a record's indicators."""
    return {
        each.name: each.metadata["label"] for each in fields(record) if "label" in each.metadata
    }


@dataclass(frozen=True, kw_only=True)
class BooksRecord:
    frequency: float | None = _indicator("accidents a year")
    reported_frequency: float | None = _indicator("reported accidents a year")
    severity: float | None = _indicator("mean loss")
    reported_severity: float | None = _indicator("mean reported loss")
    unreported_accidents: float | None = _indicator("share of accidents never reported")
    unreported_amount: float | None = _indicator("share of loss amount never reported")
    premium: float | None = _indicator("premium income a year")
    claims_paid: float | None = _indicator("claims paid a year")
    losses: float
    held_losses: float
    reported_losses: float

    @classmethod
    def of(cls, books: solvers.Books) -> "BooksRecord":
        return cls(**{each.name: getattr(books, each.name) for each in fields(cls)})


@dataclass(frozen=True)
class Coalescence:
    """The coalescence time in years, over all samples."""

    mean: float
    max: int


@dataclass(frozen=True, eq=False)
class SamplesRecord:
    """A summary of CFTP samples. `low`, `high` and the interval are 95% confidence bounds."""

    counts: Ints
    estimate: Floats
    low: Floats
    high: Floats
    mean_premium: float
    mean_premium_interval: list[float]
    coalescence_time: Coalescence

    @classmethod
    def of(cls, samples: solvers.Samples, scenario: Scenario) -> "SamplesRecord":
        count = len(samples.states)
        premiums = scenario.scale.premiums
        estimate = samples.counts / count
        low, high = samples.interval()
        mean = float(estimate @ premiums)
        margin = 1.96 * math.sqrt(estimate @ (premiums - mean) ** 2 / max(count - 1, 1))
        times = samples.coalescence_times
        coalescence = Coalescence(float(times.mean()), int(times.max()))
        return cls(
            samples.counts, estimate, low, high, mean, [mean - margin, mean + margin], coalescence
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class ChainRecord:
    stationary: Floats | None
    unique: bool | None
    mean_premium: float | None = _indicator("mean premium")
    rsal: float | None = _indicator("RSAL")
    expected_class: float | None = _indicator("expected class (from 0)")
    premium_cv: float | None = _indicator("premium's coefficient of variation")
    efficiency: float | None = _indicator("Loimaranta efficiency")
    premium_by_year: Floats
    distance_by_year: Floats | None
    books: BooksRecord
    law_by_year: Floats | None = field(default=None, metadata=OMIT_DEFAULT)
    cftp: SamplesRecord | None = field(default=None, metadata=OMIT_DEFAULT)
    no_cftp: str | None = field(default=None, metadata=OMIT_DEFAULT)  # why there are no samples

    @classmethod
    def of(cls, chain: solvers.Chain) -> "ChainRecord":
        return cls(
            stationary=chain.stationary,
            unique=chain.unique,
            premium_by_year=chain.premium_by_year,
            distance_by_year=chain.distance_by_year,
            books=BooksRecord.of(chain.books),
            law_by_year=chain.law_by_year,
            **{name: getattr(chain, name) for name in labels(cls)},
        )


@dataclass(frozen=True)
class BalanceRecord:
    base_premium: float | None
    reason: str


@dataclass(frozen=True, kw_only=True, eq=False)
class PortfolioRecord:
    classes: tuple[str, ...]
    stationary: Floats
    mean_premium: float | None = _indicator("mean premium")
    relativities: Floats
    books: BooksRecord
    quadrature_error: float
    balance: BalanceRecord | None = field(default=None, metadata=OMIT_DEFAULT)

    @classmethod
    def of(cls, portfolio: solvers.Portfolio) -> "PortfolioRecord":
        return cls(
            classes=portfolio.classes,
            stationary=portfolio.stationary,
            mean_premium=portfolio.mean_premium,
            relativities=portfolio.relativities,
            books=BooksRecord.of(portfolio.books),
            quadrature_error=portfolio.quadrature_error,
        )


def induced(scenario: Scenario, policy: Gradable, seed: int) -> ChainRecord:
    """The Markov chain that a policy induces.

    The record has the stationary distribution with a CFTP estimate, or else the distribution by
    year.
    """
    record = ChainRecord.of(solvers.chain(scenario, policy))
    if record.stationary is None:
        return record
    try:
        samples = solvers.sample(scenario, policy, SAMPLES, seed=seed, max_years=4096)
    except (InputError, solvers.ConvergenceError) as error:
        return replace(record, law_by_year=None, no_cftp=str(error))
    return replace(record, law_by_year=None, cftp=SamplesRecord.of(samples, scenario))


def barrier_error(grade: solvers.Grade) -> float:
    """The mean distance between learned and optimal barriers, over the classes."""
    differ = grade.barriers != grade.optimal_barriers
    return float(
        np.abs(grade.barriers[differ] - grade.optimal_barriers[differ]).sum() / len(differ)
    )
