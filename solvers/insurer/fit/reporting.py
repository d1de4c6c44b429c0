"""The probability R that an accident of a given size is reported, in each row of the table.

    R = h + (1 - h) * mean over the year of Phi((log size - log barrier) / spread)

above the deductible, and 0 below it. Five parameters allow for what real portfolios do.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bm_env.arrays import Floats, Ints
from bm_env.scenario.scenario import Scenario
from solvers.core.behaviour import of_barriers
from solvers.core.passes import forward
from solvers.insurer.fit.sizes import SizeTable
from solvers.optimum.methods import solve

_NODES = 4  # barriers that stand for a class's year
_FACTOR_WIDTH = 0.5  # the prior standard deviation of the log factor
_MAX_LOG_FACTOR = 1.4  # the largest absolute log of the factor
_EXTRA_INTEREST = (0.0, 0.1, 0.3)


class Parameters(NamedTuple):
    """Each is an array, with an entry for each alternative."""

    reporting_all: Floats  # h, before it is weighted by class
    log_factor: Floats  # the log of the premiums that drivers act on, over the stated ones
    spread: Floats  # the spread of the log barriers between drivers
    impatience: Floats  # 0 is the stated interest rate, and 1 the last of `_EXTRA_INTEREST` more
    sorting: Floats  # how strongly h differs between classes. The cohorts predict 1

    @classmethod
    def at(cls, points: Floats) -> "Parameters":
        """The priors, as functions of standard normal `points`. Some have a mass at 0."""
        uniform = special.ndtr(points)
        return cls(
            np.clip(1.03 * uniform[:, 0] - 0.03, 1e-4, 1),
            np.clip(_FACTOR_WIDTH * points[:, 1], -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR),
            np.maximum(0.75 * uniform[:, 2] - 0.15, 0.01),
            np.maximum(1.6 * uniform[:, 3] - 0.6, 0),
            1 + 0.3 * points[:, 4],
        )

    @property
    def surprise(self) -> Floats:
        """The deviance of the factor under its prior."""
        return (self.log_factor / _FACTOR_WIDTH) ** 2


NO_HUNGER = np.array([np.inf, 0, 0, -np.inf, 0])


class Reporting:
    def __init__(
        self,
        scenario: Scenario,
        table: SizeTable,
        classes: Floats,
        in_class: Floats,
        log_odds: Floats,
        only_claims: bool,
    ) -> None:
        """`classes` is (groups, classes), and `in_class` weights the classes of a group."""
        self._table = table
        self._log_odds = log_odds[table.group]
        means, weights = _clusters(scenario, classes * (in_class + 1e-12), only_claims)
        self._weights = weights[table.group]
        low, high = table.log_base.min() - _MAX_LOG_FACTOR, table.log_base.max() + _MAX_LOG_FACTOR
        self._factors = np.linspace(low, high, min(math.ceil((high - low) / 0.7) + 1, 12))
        logs = np.array(
            [_log_barriers(scenario, self._factors, extra) for extra in _EXTRA_INTEREST]
        )
        by_node = (means @ logs.reshape(-1, logs.shape[2]).T).T.reshape(
            *logs.shape[:2], *weights.shape
        )
        logs = by_node[:, :, table.group]  # (interest rates, factors, rows, nodes)
        # Impatience changes only how barriers differ. The factor sets their common size.
        claims = (table.counts.sum(axis=1, keepdims=True) + 1e-9) * self._weights
        sizes = (logs * claims).sum(axis=(2, 3), keepdims=True) / claims.sum()
        self._logs = logs - sizes + sizes[0]

    def in_bins(self, points: Floats, rows: Ints) -> Floats:
        """(points, rows, bins): the mean of R over each bin."""
        parameters = Parameters.at(points)
        edges = np.log(self._table.edges)
        spread = parameters.spread[:, None, None]
        barriers = self.log_barriers(points, rows)
        integral = np.zeros((len(points), len(rows), len(edges)))
        for node, weight in enumerate(self._weights[rows].T):
            integral += weight[:, None] * _integral_of_phi(
                (edges - barriers[..., node, None]) / spread
            )
        beyond = np.clip(np.diff(integral) * spread / np.diff(edges), 0, 1)
        share = self.reporting_all(points, rows)[..., None]
        return self._table.covered[rows] * (share + (1 - share) * beyond)

    def at_amounts(self, points: Floats, rows: Ints, amounts: Floats) -> Floats:
        """(points, amounts): R for each amount, which was reported in that row."""
        distance = np.log(amounts)[:, None] - self.log_barriers(points, rows)
        beyond = special.ndtr(distance / Parameters.at(points).spread[:, None, None])
        share = self.reporting_all(points, rows)
        return share + (1 - share) * (beyond * self._weights[rows]).sum(axis=2)

    def reporting_all(self, points: Floats, rows: Ints) -> Floats:
        """(points, rows): the share of the accidents whose driver reports every loss."""
        parameters = Parameters.at(points)
        shift = parameters.sorting[:, None] * self._log_odds[rows]
        return special.expit(special.logit(parameters.reporting_all)[:, None] + shift)

    def log_barriers(self, points: Floats, rows: Ints) -> Floats:
        """(points, rows, nodes), interpolated between the scenarios that were solved."""
        parameters = Parameters.at(points)
        rates = len(_EXTRA_INTEREST)
        factor = parameters.log_factor[:, None] + self._table.log_base[rows]
        by_factor = np.interp(factor, self._factors, np.arange(len(self._factors)))
        by_rate = (rates - 1) * parameters.impatience[:, None]
        logs = np.zeros((*factor.shape, self._weights.shape[1]))
        for rate, rate_weight in _neighbours(by_rate, rates):
            for step, weight in _neighbours(by_factor, len(self._factors)):
                logs += (rate_weight * weight)[..., None] * self._logs[rate, step, rows]
        if (extra := self._table.extra_deductible[rows, None]).any():
            logs = np.log(np.maximum(np.exp(logs) + extra, 1e-3 * np.exp(logs)))
        # Among drivers who hold losses, those with low barriers drift to the malus classes too. The
        # odds are about linear in the barrier, which shifts a normal distribution by this much.
        drift = (parameters.spread**2 * parameters.sorting)[:, None] * self._log_odds[rows]
        return logs - drift[..., None]


def _neighbours(position: Floats, count: int) -> list[tuple[Ints, Floats]]:
    below = np.minimum(position.astype(int), count - 2)
    return [(below, below + 1 - position), (below + 1, position - below)]


def _integral_of_phi(z: Floats) -> Floats:
    result = np.maximum(z, 0)
    near = np.abs(z) < 4.5
    inner = z[near]
    result[near] = inner * special.ndtr(inner) + np.exp(-(inner**2) / 2) / math.sqrt(2 * math.pi)
    return result


def _log_barriers(scenario: Scenario, log_factors: Floats, extra_interest: float) -> Floats:
    base = scenario.scale.base_premium
    discount = scenario.driver.yearly_discount
    impatient = scenario.replace(discount=discount / (1 + discount * extra_interest))
    solutions = (solve(impatient.replace(base_premium=base * math.exp(x))) for x in log_factors)
    return np.log(
        np.clip([each.state_barriers[:, 0] for each in solutions], base * 1e-4, base * 1e6)
    )


def _clusters(
    scenario: Scenario, starts: Floats, only_claims: bool
) -> tuple[sparse.csr_array, Floats]:
    """The states in which each group has its accidents, joined into nodes of similar barriers.

    It gives a matrix that averages over the states of each node, and (groups, nodes) their weights.
    """
    model = scenario.model
    barriers = solve(scenario).state_barriers
    sources = np.zeros((1, model.size))
    sources[:, model.layers[0]] = 1
    visits = forward(of_barriers(model, barriers), sources)[0][0]
    if only_claims:  # a year's only claim is its first, and is about as likely in every period
        visits = (model.claims[: model.size].sum(axis=1) == 0).astype(float)
    logs = np.log(np.maximum(barriers[:, 0], scenario.scale.base_premium * 1e-4))
    parts = []
    for group, start in enumerate(starts):
        mass = visits * start[model.class_index[: model.size]]
        states = np.flatnonzero(mass > 1e-6 * mass.sum())
        node = _ward_clusters(logs[states], mass[states] / mass.sum())
        parts.append((np.full(len(states), group), node, states, mass[states] / mass[states].sum()))
    groups, nodes, states, shares = (np.concatenate(each) for each in zip(*parts, strict=True))
    width = nodes.max() + 1
    cells = groups * width + nodes
    weights = np.bincount(cells, shares, len(starts) * width)
    means = sparse.csr_array((shares / weights[cells], (cells, states)), (len(weights), model.size))
    return means, weights.reshape(-1, width)


def _ward_clusters(values: Floats, weights: Floats) -> Ints:
    """Each value's cluster, by Ward's method: the neighbours that add least variance are joined."""
    cluster = np.unique((values / 0.02).round(), return_inverse=True)[1]
    while cluster.max():
        mass = np.bincount(cluster, weights)
        gaps = np.diff(np.bincount(cluster, weights * values) / mass)
        costs = gaps**2 * mass[:-1] * mass[1:] / (mass[:-1] + mass[1:])
        if len(mass) <= _NODES and costs.min() > 1e-3:
            break
        cluster -= cluster > costs.argmin()
    return cluster
