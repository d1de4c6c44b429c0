"""From what happens at each accident to what happens in a year."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from bm_env.arrays import Floats, weighted
from bm_env.model import GRID, Model
from bm_env.year import Year
from solvers.behaviour import Behaviour


def _poisson(mean: float, cut: float = 1e-17) -> Floats:
    counts = np.arange(int(mean + 10 * math.sqrt(mean)) + 30)
    chances = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    return chances[: max(np.flatnonzero(chances > cut * min(mean, 1)).max(initial=0), 1) + 1]


class _Tallies:
    """Moves the law of the claims tally, an array (tallies, ..., classes), through a year."""

    def __init__(self, within: Year, most_reports: int | None = None) -> None:
        self.count = len(within.tallies)
        if most_reports is not None:
            self.count = int(within.reports.searchsorted(most_reports, "right"))
        self.after = np.minimum(within.after[: self.count], self.count - 1)
        # Rounds of moves to distinct tallies, which indexing can add at once.
        self.rounds = []
        for kind, after in enumerate(self.after.T):
            left = np.arange(self.count)
            while len(left):
                first = np.unique(after[left], return_index=True)[1]
                self.rounds.append((kind, np.sort(left[first])))
                left = np.delete(left, first)

    def step(self, law: Floats, flows: Floats) -> Floats:
        """After one chance of a report. `flows` is (kinds + 1, tallies, ..., classes): the
        chances of a report of each kind, and last that of none."""
        used = len(law)
        result = np.zeros((max(int(self.after[:used].max()) + 1, used), *law.shape[1:]))
        result[:used] = law * flows[-1, :used]
        for kind, sources in self.rounds:
            sources = sources[: sources.searchsorted(used)]
            chances = flows[kind, sources] if flows.shape[1] > 1 else flows[kind]
            result[self.after[sources, kind]] += law[sources] * chances
        return result

    def poisson_step(self, law: Floats, flows: Floats, counts: Floats) -> Floats:
        """After a number of accidents with the law `counts`. All terms are positive."""
        total = np.zeros((self.count, *law.shape[1:]))
        for number, chance in enumerate(counts):
            law = self.step(law, flows) if number else law
            total[: len(law)] += chance * law
        return total


def law_of(behaviour: Behaviour, year: int = 0) -> Floats:
    """`year_law` of a behaviour. It never subtracts, so tiny chances keep their digits."""
    return year_law(behaviour.model, behaviour.chance, behaviour.report, behaviour.no_report, year)


def year_law(
    model: Model,
    chance: Floats,
    report: Floats,
    no_report: Floats | None = None,
    year: int = 0,
    stride: int = 1,
) -> Floats:
    """(..., classes, tallies): the chance to end the year with each tally of `model.within`.

    `report` is by state, or by class for the whole year. `no_report` is as in `Behaviour`, and by
    default what the reports leave. In continuous time a `stride` above 1
    takes that many steps of the grid at once.
    """
    within, classes = model.within, len(model.scenario.scale)
    steady = report.shape[-2] == classes
    first = 0 if steady else year * model.periods
    if model.periods == 1:
        rows = slice(start := model.layers[first].start, start + classes)
        flows = chance[..., rows, None] * report[..., rows, :]
        law = (
            flows.reshape(-1, len(model.kinds))
            .dot(model.first_claim)
            .reshape(*flows.shape[:-1], -1)
        )
        if no_report is None:
            law[..., 0] = 1 - (law[..., 1] if law.shape[-1] == 2 else law.sum(axis=-1))
        else:  # a kind that counts as no claim leaves the tally at 0 too
            law[..., 0] = no_report[..., rows] + flows @ (model.shares * (within.after[0] == 0))
        return law

    continuous = model.scenario.continuous
    rate = float(chance.max())
    # On a scale with thousands of tallies, those rarer than 1e-17 are left out.
    many = continuous and len(within.tallies) > 200
    tallies = _Tallies(within, len(_poisson(rate)) if many else None)
    flows = np.moveaxis(report * model.shares * (1 if continuous else chance[..., None]), -1, 0)
    rest = 1 - flows.sum(axis=0) if no_report is None else no_report
    flows = np.concatenate([flows, rest[None]])
    followed = alike = np.arange(classes)
    if within.merged:  # hundreds of classes may behave alike: follow one of each sort
        own = model.starts[first : first + (1 if steady else model.periods), None] + followed
        traits = np.vstack([within.group, flows[..., own].reshape(-1, classes)]).T
        sorts: dict[bytes, int] = {}
        leaders = [sorts.setdefault(row.tobytes(), index) for index, row in enumerate(traits)]
        followed, alike = np.unique(leaders, return_inverse=True)
    positions = within.position(followed, np.arange(tallies.count)[:, None])

    def at(layer: int, used: int) -> Floats:
        if steady:
            return flows[..., followed][:, None]
        return np.moveaxis(flows[..., model.starts[first + layer] + positions[:used]], -2, 1)

    law = np.ones((1, *report.shape[:-2], len(followed)))
    if not continuous:
        for period in range(model.periods):
            law = tallies.step(law, at(period, len(law)))
    elif steady:
        law = tallies.poisson_step(law, at(0, 1), _poisson(rate))
    else:
        counts = _poisson(rate * stride / GRID, 1e-13)
        for step in range(stride // 2, GRID, stride):
            law = tallies.poisson_step(law, at(step, tallies.count), counts)
    full = np.zeros((len(within.tallies), *law.shape[1:]))
    full[: len(law)] = law
    return np.moveaxis(full, 0, -1)[..., alike, :]


def runge_kutta(
    slope: Callable[[Floats], Floats], values: Floats, time: float, steps: int
) -> Floats:
    step = time / steps
    for _ in range(steps):
        first = slope(values)
        second = slope(values + step / 2 * first)
        third = slope(values + step / 2 * second)
        values = values + step / 6 * (first + 2 * (second + third) + slope(values + step * third))
    return values


def interest_force(discount: float) -> float:
    return -math.log(discount)


def substeps(rate: float) -> int:
    """Runge-Kutta steps to a step of the grid, so that rate * step stays small."""
    return max(math.ceil(rate / 4), 1)


def total(behaviour: Behaviour, amounts: Floats, discount: float, premiums: bool) -> Floats:
    """By class, the expected discounted sum of `amounts` (per accident, like the behaviour's
    arrays) and perhaps the premiums: over the contract if it has a horizon, else over one year."""
    model = behaviour.model
    cost = weighted(behaviour.chance, weighted(model.shares, amounts).sum(axis=-1))
    infinite = np.isinf(amounts) & (model.shares > 0) & (behaviour.chance[..., None] > 0)
    sweep: Any = _continuous if model.scenario.continuous else _discrete
    sweep = _steady if behaviour.steady else sweep
    if not infinite.any():
        return sweep(behaviour, cost, discount, premiums)
    flags = infinite.any(axis=-1)
    finite = sweep(behaviour, np.where(flags, 0.0, cost), discount, premiums)
    return np.where(sweep(behaviour, flags * 1.0, discount, False) != 0, np.inf, finite)


def _discrete(behaviour: Behaviour, cost: Floats, discount: float, premiums: bool) -> Floats:
    model = behaviour.model
    values = np.zeros((*cost.shape[:-1], len(model.position)))
    for layer in reversed(model.layers):
        chance, report = (
            behaviour.chance[..., layer],
            behaviour.report[..., layer, :] * model.shares,
        )
        after = (behaviour.hold[..., layer, :] @ model.shares) * values[..., model.held[layer]]
        for kind, reported in enumerate(model.reported):
            after += report[..., kind] * values[..., reported[layer]]
        later = behaviour.calm[..., layer] * values[..., model.quiet[layer]] + chance * after
        now = premiums * model.premium[layer] + cost[..., layer]
        values[..., layer] = now + discount ** (1 / model.periods) * later
    return values[..., : len(model.scenario.scale)]


def _continuous(behaviour: Behaviour, cost: Floats, discount: float, premiums: bool) -> Floats:
    model, scale = behaviour.model, behaviour.model.scenario.scale
    within, rate, force = model.within, behaviour.chance[0], interest_force(discount)
    values = np.zeros(len(scale))
    for number in reversed(range(len(model.layers))):
        layer = model.layers[number]
        if number % model.periods == GRID:
            values = values[within.renewal]
            continue
        flows = rate * model.shares * behaviour.report[layer]

        def slope(ahead: Floats, flows: Floats = flows, now: Floats = cost[layer]) -> Floats:
            jumps = (flows * (ahead[within.reported] - ahead[:, None])).sum(axis=1)
            return now + jumps - force * ahead

        values = runge_kutta(slope, values, 1 / GRID, substeps(rate + force))
        if number % model.periods == 0:
            values = values[: len(scale)] + premiums * scale.premiums
    return values


def _steady(behaviour: Behaviour, cost: Floats, discount: float, premiums: bool) -> Floats:
    model, scenario = behaviour.model, behaviour.model.scenario
    steps: Any = (discount ** (np.arange(model.periods) / model.periods)).sum()
    if scenario.continuous:
        steps = special.exprel(-interest_force(discount))
    values = year = premiums * scenario.scale.premiums + steps * cost
    if scenario.driver.horizon:
        law = law_of(behaviour)
        for _ in range(scenario.driver.horizon - 1):
            values = year + discount * (law * values[model.within.outcomes]).sum(axis=-1)
    return values
