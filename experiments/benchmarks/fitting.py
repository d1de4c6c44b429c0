"""Whether `fit` recovers the truth from portfolios that depart from its model."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import solvers
from bm_env import Scenario, load_scenario
from bm_env.errors import collected_warnings
from experiments.benchmarks.departures import HELD_OUT, TUNED_ON, Deductibles, Departures, drawn
from experiments.benchmarks.extracts import simulate
from experiments.benchmarks.timing import Measurement, command_seconds, under
from experiments.output import terminal

_POLICIES = 200_000
_SEEDS = range(1000, 1020)
_RANDOM_SEEDS = range(7000, 7100)
_SCALES = "taiwan", "switzerland"  # for even and odd seeds

_CASES = {
    "no departure": Departures(),
    "12% lapses": Departures(lapse=0.12),
    "premiums differ": Departures(premium_spread=0.3),
    "a mixture with a point mass": Departures(mixture=True),
    "severity rises by half": Departures(severity_rise=0.5),
    "drivers discount at 20%": Departures(interest=0.2),
    "all of these and a gamma": Departures(0.12, 0.3, True, 0.5, 0.2, 1.5),
}


class _Targets(NamedTuple):
    """In per cent of the portfolios."""

    false: int
    missed: int
    covered: int


class Trial(NamedTuple):
    scenario: Scenario
    reporting_all: float
    seed: int
    departures: Departures


class TrialResult(NamedTuple):
    found: bool
    covered: bool
    error: float
    width: float  # of the interval


def _scenario(seed: int) -> Scenario:
    return load_scenario(_SCALES[seed % 2]).replace(periods=4)


def random_trial(seed: int, hunger: bool, faint: bool) -> Trial:
    """Two or three families that the method was tuned on, and one or two that it was not.

    An ordinary portfolio has 0.15 accidents a year, lapses and a gamma. In a `faint` one there are
    fewer accidents, most drivers are in the best class, and up to 60% report every loss.
    """
    rng = np.random.default_rng([seed, hunger, faint])
    names = rng.choice(list(TUNED_ON), rng.integers(2, 4), replace=False).tolist()
    names += rng.choice(list(HELD_OUT), rng.integers(1, 3), replace=False).tolist()
    if faint:
        scenario, reporting_all, start = _scenario(seed), rng.uniform(0.2, 0.6), Departures()
    else:
        scenario, reporting_all = _scenario(seed).replace(frequency=0.15), 0.3
        start = Departures(lapse=0.12, gamma_shape=1.5)
    departures = drawn(rng, scenario.scale, names, start)
    return Trial(scenario, reporting_all if hunger else 1.0, seed, departures)


def outcome(trial: Trial) -> TrialResult:
    data = simulate(trial.scenario, trial.reporting_all, _POLICIES, trial.seed, trial.departures)
    deductibles = trial.departures.deductibles
    columns = {"id": "id", "deductible": "deductible"} if deductibles and deductibles.stated else {}
    with collected_warnings():
        fitted = solvers.fit(trial.scenario, data.policies, data.claims, columns=columns)
    low, high = fitted.intervals["unreported_accidents"]
    error = abs(fitted.unreported_accidents - data.unreported)
    return TrialResult(
        fitted.verdict == "hunger", low <= data.unreported <= high, error, high - low
    )


def _measured(
    name: str, hunger: bool, trials: Iterable[Trial], count: int, targets: _Targets
) -> Iterator[Measurement]:
    work = f"fit, {name}, {'with' if hunger else 'without'} hunger"
    outcomes = []
    with terminal.counting(work, count) as add:
        for trial in trials:
            outcomes.append(outcome(trial))
            add(1)
    found = sum(each.found for each in outcomes)
    covered = sum(each.covered for each in outcomes)
    error, width = np.median([(x.error, x.width) for x in outcomes], axis=0).tolist()
    wrong, allowed = (count - found, targets.missed) if hunger else (found, targets.false)
    yield Measurement(
        f"{work}: hunger found",
        f"of {count}",
        found,
        target=f"{100 - allowed}% or more" if hunger else f"{allowed}% or less",
        met=100 * wrong <= allowed * count,
    )
    yield Measurement(
        f"{work}: covered",
        f"of {count}",
        covered,
        target=f"{targets.covered}%",
        met=100 * covered >= targets.covered * count,
    )
    yield under(f"{work}: median error", "share", error, 0.03)
    yield Measurement(f"{work}: median width of the interval", "share", width)


def _seconds() -> float:
    """The time of the command, on files with ids, premiums and deductibles."""
    scenario = _scenario(1)
    deductibles = Deductibles(np.array([150, 600]), np.full(len(scenario.scale), 0.5), stated=True)
    departures = Departures(lapse=0.12, premium_spread=0.3, deductibles=deductibles)
    data = simulate(scenario, 0.3, _POLICIES, 0, departures)
    with tempfile.TemporaryDirectory() as folder:
        policies, claims = data.write(Path(folder))
        return command_seconds(
            f"fit {scenario.name} --periods 4 --policies {policies} --claims {claims} "
            "--id-column id --premium-column premium --deductible-column deductible"
        )


def rows() -> Iterator[Measurement]:
    yield under(f"bm-env fit, {_POLICIES:,} policies", "s", _seconds(), 6)
    for hunger in (True, False):
        for name, departures in _CASES.items():
            trials = (Trial(_scenario(x), 0.3 if hunger else 1, x, departures) for x in _SEEDS)
            yield from _measured(name, hunger, trials, len(_SEEDS), _Targets(5, 5, 85))
        for name, faint in (("random departures", False), ("random departures, faint", True)):
            trials = (random_trial(seed, hunger, faint) for seed in _RANDOM_SEEDS)
            yield from _measured(name, hunger, trials, len(_RANDOM_SEEDS), _Targets(2, 10, 90))
