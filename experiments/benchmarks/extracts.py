"""Simulates the extract of a portfolio whose true accidents are known."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special

import solvers
from bm_env import Scenario
from bm_env.arrays import Floats, Ints
from experiments.benchmarks.departures import Deductibles, Departures, PeriodLosses

_TARIFFS = 11
_YEARS = 40


class Simulated(NamedTuple):
    policies: dict[str, Floats]  # id, class, premium, deductible, exposure, claims and amount
    claims: dict[str, Floats]  # id, class and amount
    accidents: Floats  # by policy. Losses below a deductible that is not stated do not count

    @property
    def unreported(self) -> float:
        return float(1 - len(self.claims["id"]) / self.accidents.sum())

    def write(self, folder: Path) -> tuple[Path, Path]:
        """Write the policies and the claims as CSV files, with money rounded up to cents."""
        paths = folder / "policies.csv", folder / "claims.csv"
        policies = {
            x: self.policies[x] for x in ("id", "class", "exposure", "premium", "deductible")
        }
        for path, table in zip(paths, (policies, self.claims), strict=True):
            columns = [np.ceil(100 * x) / 100 if x.dtype == float else x for x in table.values()]
            with path.open("w", newline="") as file:
                csv.writer(file).writerows(
                    [table, *zip(*(x.tolist() for x in columns), strict=True)]
                )
        return paths


def _mixture(rng: np.random.Generator, count: int) -> Floats:
    parts = [rng.lognormal(6, 0.7, count), rng.lognormal(7.8, 1, count), np.full(count, 1200.0)]
    return np.choose(rng.choice(3, count, p=[0.4, 0.45, 0.15]), parts)


def _own_deductibles(rng: np.random.Generator, terms: Deductibles, start: Ints) -> Floats:
    higher = rng.choice(terms.amounts[1:], len(start))
    return np.where(rng.random(len(start)) < terms.share_of_higher[start], higher, terms.amounts[0])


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
    shape = departure.gamma_shape
    risk = rng.gamma(shape, 1 / shape, size) if shape else np.ones(size)
    noise = departure.barrier_noise
    misjudged = rng.lognormal(0, noise, size) if noise else np.ones(size)
    accident_probability = -np.expm1(-scenario.accidents.rate * risk / model.periods)
    extra = np.zeros(size)  # each policy's deductible, on top of the scale's
    state = np.full(size, scale.entry)
    for _ in range(_YEARS):
        state[rng.random(size) < departure.lapse] = scale.entry
        start = state.copy()
        if departure.deductibles:
            extra = _own_deductibles(rng, departure.deductibles, start)
        events = []
        for _ in range(model.periods):
            who = np.flatnonzero(rng.random(size) < accident_probability)
            loss = draw(rng, len(who)) * severity[start[who]]
            premium = bases[tariff[who]] / scale.base_premium
            for distortion in departure.distortions:
                loss = distortion(rng, PeriodLosses(loss, start[who], premium, risk[who]))
            at = state[who]
            barrier = np.maximum(barriers[tariff[who], at] * misjudged[who], model.deductible[at])
            report = loss > extra[who] + np.where(responds[who], barrier, model.deductible[at])
            state = model.accident_free[state]
            state[who[report]] = model.reported[0, at[report]]
            events.append((who, loss, report))
    deductible = scale.deductibles[start] + extra
    if glass := departure.glass:
        who = np.repeat(np.arange(size), rng.poisson(scenario.accidents.rate * glass.rate[start]))
        loss = rng.lognormal(np.log(glass.median), glass.sigma, len(who))
        events.append((who, loss, loss > deductible[who]))
    who, loss, report = (np.concatenate(each) for each in zip(*events, strict=True))
    ids = who[report]
    amounts = loss[report]
    if unit := departure.rounding:
        rounded = (amounts / unit).round() * unit
        chosen = (rng.random(len(ids)) < 0.5) & (rounded > deductible[ids])
        amounts = np.where(chosen, rounded, amounts)
    if departure.deductibles and not departure.deductibles.stated:
        who = who[loss > deductible[who]]
    labels = np.array(scale.classes)[start]
    policies = {"id": np.arange(size), "class": labels, "exposure": np.ones(size)}
    policies |= {"premium": bases[tariff] * scale.levels[start] / 100, "deductible": deductible}
    policies["claims"] = np.bincount(ids, minlength=size)
    policies["amount"] = np.bincount(ids, amounts, size)
    claims = {"id": ids, "class": labels[ids], "amount": amounts}
    return Simulated(policies, claims, np.bincount(who, minlength=size))
