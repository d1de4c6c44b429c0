"""Chains, samples and books as plain records, for the command line and for reports alike."""

from dataclasses import asdict
from typing import Any

import numpy as np

import solvers
from bm_env import InputError, Scenario

# Each figure's key, and its name for readers.
CHAIN = {
    "mean_premium": "mean premium",
    "rsal": "RSAL",
    "expected_class": "expected class (from 0)",
    "premium_cv": "premium's coefficient of variation",
    "efficiency": "Loimaranta efficiency",
}
BOOKS = {
    "frequency": "accidents a year",
    "reported_frequency": "reported accidents a year",
    "severity": "mean loss",
    "reported_severity": "mean reported loss",
    "unreported_accidents": "share of accidents never reported",
    "unreported_amount": "share of loss amount never reported",
    "premium": "premium income a year",
    "claims_paid": "claims paid a year",
}
SAMPLES = 20_000


def of_books(books: solvers.Books) -> dict[str, Any]:
    return asdict(books) | {key: getattr(books, key) for key in BOOKS}


def of_chain(chain: solvers.Chain) -> dict[str, Any]:
    keys = ["stationary", "unique", *CHAIN, "premium_by_year", "distance_by_year"]
    return {key: getattr(chain, key) for key in keys} | {"books": of_books(chain.books)}


def of_samples(samples: solvers.Samples, scenario: Scenario) -> dict[str, Any]:
    count, premiums = len(samples.states), scenario.scale.premiums
    estimate, (low, high) = samples.counts / count, samples.interval()
    mean = estimate @ premiums
    margin = 1.96 * np.sqrt(estimate @ (premiums - mean) ** 2 / max(count - 1, 1))
    return {
        "counts": samples.counts,
        "estimate": estimate,
        "low": low,
        "high": high,
        "mean_premium": mean,
        "mean_premium_interval": [mean - margin, mean + margin],
        "coalescence_time": {
            "mean": samples.coalescence_times.mean(),
            "max": samples.coalescence_times.max(),
        },
    }


def induced(scenario: Scenario, policy: Any, seed: int) -> dict[str, Any]:
    """A policy's chain, with a CFTP estimate beside its stationary law or its law by year."""
    chain = solvers.chain(scenario, policy)
    record = of_chain(chain)
    if chain.stationary is None:
        return record | {"law_by_year": chain.law_by_year}
    try:
        samples = solvers.sample(scenario, policy, SAMPLES, seed=seed, max_years=4096)
    except (InputError, solvers.ConvergenceError) as error:
        return record | {"no_cftp": str(error)}
    return record | {"cftp": of_samples(samples, scenario)}


def barrier_error(grade: solvers.Grade) -> float:
    """The mean distance between learned and optimal barriers, over the classes."""
    differ = grade.barriers != grade.optimal_barriers
    return float(
        np.abs(grade.barriers[differ] - grade.optimal_barriers[differ]).sum() / len(differ)
    )


def of_grade(grade: solvers.Grade) -> dict[str, Any]:
    keys = ("barriers", "regret", "gain_captured", "integration_error")
    return {key: getattr(grade, key) for key in keys} | {"barrier_error": barrier_error(grade)}
