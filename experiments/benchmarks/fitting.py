"""Whether `fit` recovers the truth from portfolios that depart from its model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

import solvers
from bm_env import Scenario, load_scenario
from bm_env.arrays import Floats
from bm_env.errors import collected_warnings
from experiments.benchmarks.timing import Measurement
from experiments.output import terminal

_POLICIES = 200_000
_SEEDS = range(1000, 1020)
_SCALES = "taiwan", "switzerland"  # for even and odd seeds
_TARIFFS = 11
_YEARS = 40


@dataclass(frozen=True)
class Departures:
    lapse: float = 0.0  # the share of drivers who are replaced each year
    premium_spread: float = 0.0  # the standard deviation of the log base premium
    mixture: bool = False  # two lognormal distributions and a point mass
    severity_rise: float = 0.0  # from the lowest premium level to the highest
    interest: float | None = None  # at which drivers really discount
    gamma_shape: float | None = None


_CASES = {
    "no departure": Departures(),
    "12% lapses": Departures(lapse=0.12),
    "premiums differ": Departures(premium_spread=0.3),
    "a mixture with a point mass": Departures(mixture=True),
    "severity rises by half": Departures(severity_rise=0.5),
    "drivers discount at 20%": Departures(interest=0.2),
    "all of these and a gamma": Departures(0.12, 0.3, True, 0.5, 0.2, 1.5),
}


class Simulated(NamedTuple):
    policies: dict[str, Floats]  # id, class, premium, exposure, claims and amount
    claims: dict[str, Floats]  # id, class and amount
    accidents: Floats  # by policy

    @property
    def unreported(self) -> float:
        return float(1 - len(self.claims["id"]) / self.accidents.sum())


def _mixture(rng: np.random.Generator, count: int) -> Floats:
    parts = [rng.lognormal(6, 0.7, count), rng.lognormal(7.8, 1, count), np.full(count, 1200.0)]
    return np.choose(rng.choice(3, count, p=[0.4, 0.45, 0.15]), parts)


def simulate(
    scenario: Scenario,
    reporting_all: float,
    size: int,
    seed: int,
    departures: Departures | None = None,
) -> Simulated:
    """The last of many years of a portfolio that started in the entry class."""
    rng = np.random.default_rng(seed)
    departure = departures or Departures()
    scale = scenario.scale
    draw = _mixture if departure.mixture else scenario.losses.sample
    bases = np.exp(departure.premium_spread * special.ndtri((np.arange(_TARIFFS) + 0.5) / _TARIFFS))
    bases *= scale.base_premium / bases.mean()
    acting = scenario.replace(losses=draw(rng, 5000)) if departure.mixture else scenario
    acting = acting if departure.interest is None else acting.replace(interest=departure.interest)
    barriers = np.array(
        [solvers.solve(acting.replace(base_premium=x)).state_barriers[:, 0] for x in bases]
    )
    model = scenario.model
    ranks = scale.levels.argsort().argsort()
    severity = 1 + departure.severity_rise * ranks / ranks.max()
    tariff = rng.integers(_TARIFFS, size=size)
    responds = rng.random(size) >= reporting_all
    risk = (
        rng.gamma(departure.gamma_shape, 1 / departure.gamma_shape, size)
        if departure.gamma_shape
        else 1
    )
    accident_probability = -np.expm1(-scenario.accidents.rate * risk / model.periods)
    state = np.full(size, scale.entry)
    for _ in range(_YEARS):
        state[rng.random(size) < departure.lapse] = scale.entry
        start = state.copy()
        events = []
        for _ in range(model.periods):
            with_accident = np.flatnonzero(rng.random(size) < accident_probability)
            loss = draw(rng, len(with_accident)) * severity[start[with_accident]]
            at = state[with_accident]
            report = loss > np.where(
                responds[with_accident], barriers[tariff[with_accident], at], model.deductible[at]
            )
            state = model.accident_free[state]
            state[with_accident[report]] = model.reported[0, at[report]]
            events.append((with_accident, loss, report))
    with_accident, loss, report = (np.concatenate(each) for each in zip(*events, strict=True))
    labels = np.array(scale.classes)[start]
    ids = with_accident[report]
    amounts = loss[report]
    policies = {"id": np.arange(size), "class": labels, "exposure": np.ones(size)}
    policies["premium"] = bases[tariff] * scale.levels[start] / 100
    policies |= {
        "claims": np.bincount(ids, minlength=size),
        "amount": np.bincount(ids, amounts, size),
    }
    claims = {"id": ids, "class": labels[ids], "amount": amounts}
    return Simulated(policies, claims, np.bincount(with_accident, minlength=size))


def _case(name: str, reporting_all: float) -> Iterator[Measurement]:
    work = f"fit, {name}, {'with' if reporting_all < 1 else 'without'} hunger"
    found = 0
    covered = 0
    errors = []
    with terminal.counting(work, len(_SEEDS)) as add:
        for seed in _SEEDS:
            scenario = load_scenario(_SCALES[seed % 2]).replace(periods=4)
            data = simulate(scenario, reporting_all, _POLICIES, seed, _CASES[name])
            with collected_warnings():
                fitted = solvers.fit(scenario, data.policies, data.claims)
            low, high = fitted.intervals["unreported_accidents"]
            found += fitted.verdict == "hunger"
            covered += low <= data.unreported <= high
            errors.append(abs(fitted.unreported_accidents - data.unreported))
            add(1)
    seeds = len(_SEEDS)
    error = float(np.median(errors))
    wrong = seeds - found if reporting_all < 1 else found
    target = "95% or more" if reporting_all < 1 else "5% or less"
    yield Measurement(
        f"{work}: hunger found", f"of {seeds}", found, target=target, met=wrong <= seeds / 20
    )
    yield Measurement(
        f"{work}: covered", f"of {seeds}", covered, target="85%", met=covered >= 0.85 * seeds
    )
    yield Measurement(
        f"{work}: median error", "share", error, target="under 0.03", met=error < 0.03
    )


def rows() -> Iterator[Measurement]:
    for name in _CASES:
        for reporting_all in (0.3, 1):
            yield from _case(name, reporting_all)
