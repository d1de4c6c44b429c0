"""What an insurer sees of a portfolio in the long run: reports by class and size.

A driver of frequency f and barriers b reports in state s at the rate chance(f) * P(L > b[s]), and
a report there exceeds x with the chance P(L > max(x, b[s])) / P(L > b[s]). Those are summed over
the states that a year from each class goes through, and over the drivers who are in that class by
their stationary laws. Nothing is smoothed: with sizes in bins, it is continuous in the barriers.
"""

from dataclasses import dataclass

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.model.states import Model
from bm_env.scenario.scenario import Scenario
from bm_env.terms.parts import DriverType
from solvers.core.behaviour import Behaviour
from solvers.core.drivers import COARSE_GAMMA_STEP, Drivers
from solvers.insurer.long_run import behaviours, laws_under, reports_by_state

_LEAST = 1e-200  # a class that the long run leaves empty still has drivers in the data


@dataclass(frozen=True)
class Reports:
    """Sums over drivers, each by their weight and their long-run chance of being in the class."""

    drivers: Floats  # (classes,)
    accidents: Floats  # (classes,): a year
    claims: Floats  # (classes,): a year
    sizes: Floats  # (classes, bins): of the claims whose amounts are seen

    def mixed(self, other: "Reports", share: float) -> "Reports":
        """With that `share` of the other's drivers."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Reports(*((1 - share) * mine + share * theirs for mine, theirs in pairs))


def reports_of(scenario: Scenario, rational: bool, edges: Floats, only_claims: bool) -> Reports:
    """Of drivers who all follow their optimal barriers, or all report everything.

    With `only_claims`, an amount is seen only where its year has no other claim.
    """
    portfolio = scenario.replace(population=[DriverType(weight=1, rational=rational)])
    beyond, parts = scenario.losses.survival(edges), []
    for group, behaviour in behaviours(
        Drivers.of_portfolio(portfolio, COARSE_GAMMA_STEP), "optimal"
    ):
        there = group.weight[:, None] * np.maximum(
            laws_under(behaviour), _LEAST
        )  # (drivers, classes)
        accidents, claims, above = _in_a_year(behaviour, there, beyond, only_claims)
        sums = there.sum(axis=0), accidents, claims, np.maximum(-np.diff(above), 0)
        parts.append(sums)
    return Reports(*(np.sum(column, axis=0) for column in zip(*parts, strict=True)))


def _states_by_period(model: Model) -> list[Ints]:
    """For each period, (claims so far, classes at renewal): the states. The last row also stands
    for more claims than the scale tells apart."""
    states, most = [np.arange(len(model.scenario.scale))[None]], len(model.within.tallies)
    for _ in range(model.periods - 1):
        now = states[-1]
        states.append(np.vstack([model.quiet[now], model.reported[0, now[-1:]]])[: max(most, 2)])
    return states


def _in_a_year(
    behaviour: Behaviour, there: Floats, beyond: Floats, only_claims: bool
) -> tuple[Floats, Floats, Floats]:
    """By class: accidents, claims, and (classes, edges) the claims seen above each edge."""
    model, report = behaviour.model, reports_by_state(behaviour)[..., 0]
    chance = np.reshape(behaviour.chance, (len(there), -1))[:, :1, None]
    states = _states_by_period(model)
    reports = [report[:, each] for each in states]  # each (drivers, claims so far, classes)

    no_more = [np.ones_like(there)]  # by period: no further claim follows a first one there
    for later in reversed(reports[1:]):
        no_more.insert(0, no_more[0] * (1 - chance[:, 0] * later[:, 1]))

    mass, claims, above = there[:, None], np.zeros(there.shape[1]), 0.0
    for period, reported in enumerate(reports):
        struck = mass * chance
        seen = struck[:, :1] * no_more[period][:, None] if only_claims else struck
        exceeding = np.minimum(reported[:, : seen.shape[1], :, None], beyond)
        above = above + np.einsum("dkc,dkce->ce", seen, exceeding)
        moving = struck * reported
        claims += moving.sum(axis=(0, 1))
        if period + 1 < len(reports):
            mass = _after_a_period(mass, moving, len(states[period + 1]))
    return model.periods * (there * chance[:, 0]).sum(axis=0), claims, np.asarray(above)


def _after_a_period(mass: Floats, moving: Floats, rows: int) -> Floats:
    drivers, counts, classes = mass.shape
    later = np.zeros((drivers, counts + 1, classes))
    later[:, :-1] = mass - moving
    later[:, 1:] += moving
    if rows == counts:
        later[:, -2] += later[:, -1]
    return later[:, :rows]
