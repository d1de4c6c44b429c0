"""The Bellman step of a driver with a utility. With u(cost) = -utility(-cost), the barrier solves

    u(P + w * barrier) - u(P + w * D) = discount * (V[after a claim] - V[after holding])

and V = E[u(P + w * paid)] + discount * E[V[next]]. See "Optimal Reporting Strategy in Insurance"
(2025). Values are kept as logs of their excess over a year at the lowest premium (see `utilities`),
so the barriers stay finite and precise at any amounts. If they cannot, it warns.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bm_env.arrays import Floats, Ints, log_difference, weighted
from bm_env.errors import warn
from bm_env.losses.distribution import LossLaw
from bm_env.model.states import Model
from bm_env.terms.parts import TIMINGS
from solvers.core.behaviour import Behaviour, Cells
from solvers.core.linear import Linear, can_reach
from solvers.optimum.bellman import EPSILON, Backup, Bellman, Iterate
from solvers.optimum.utilities import log_payments, utility_of


@dataclass(frozen=True)
class _LogYear:
    """Logs of a year's cost by state, and of its discounted transitions (states, 2 + kinds)."""

    cost: Floats
    transitions: Floats


class RiskAverseBellman(Bellman):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        driver = model.scenario.driver
        # A discount of 0 has no log, so a tiny one stands in. The barriers are continuous there.
        step = max(model.discount, 1e-200) if driver.utility is None else model.discount
        self.utility = utility_of(model, step ** TIMINGS[driver.loss_timing])
        self._log_step = math.log(step) if step else -math.inf
        self._targets = np.ascontiguousarray(model.successors().T[: model.size])
        largest = driver.risk_aversion * float((model.premium + model.deductible).max())
        self.rounding = EPSILON * (256 + 8 * largest) * (1 if driver.utility is None else 16)

    @cached_property
    def linear(self) -> Linear:
        return Linear(self._targets)

    def error_bound(self, iterate: Iterate) -> float:
        # a negative baseline cancels part of the values' size
        offset = abs(self.money(self.start())[0])
        size = np.abs(self.money(iterate.backup.values)).max() + offset
        with np.errstate(over="ignore"):
            return float(iterate.error * size)

    def relative_change(self, residual: float) -> float:
        """The residual is a difference of logs. A value may have fallen by that factor."""
        return math.expm1(min(residual, 700))

    def mean(self, values: Floats, reference: Floats) -> float:
        log_unit = special.logsumexp(reference) if reference.max() > -np.inf else 0.0
        with np.errstate(over="ignore"):
            return float(np.mean(np.exp(values - log_unit)))

    def excess(self, values: Floats, lower: Floats) -> float:
        with np.errstate(over="ignore"):
            log_excess = log_difference(special.logsumexp(values), special.logsumexp(lower))
            return float(np.exp(log_excess) / len(values))

    def start(self) -> Floats:
        return np.full(len(self.model.scenario.scale), -np.inf)

    def money(self, values: Floats) -> Floats:
        horizon = self.model.scenario.driver.horizon
        years = (self.discount ** np.arange(horizon)).sum() if horizon else 1 / (1 - self.discount)
        with np.errstate(over="ignore"):
            return np.exp(values) + self.utility.baseline * years

    def money_by_state(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(values) + weighted(self.model.annuity(), np.array(self.utility.baseline))

    def from_money(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values - self.money(self.start()), 0))

    def residual(self, values: Floats, backup: Backup) -> float:
        """The residual relative to each class's own value, as values may differ hugely."""
        changed = backup.values != values
        before, after = values[changed], backup.values[changed]
        # A value that rises from 0 has a relative change of 1.
        return float(np.where(before > -np.inf, np.abs(after - before), 1).max(initial=0))

    def backup(self, values: Floats) -> Backup:
        model = self.model
        state = np.full(len(model.position), -np.inf)
        state[: len(values)] = values
        barriers = np.zeros((model.size, len(model.kinds)))
        for layer in reversed(model.layers):
            for index, kind in enumerate(model.kinds):
                if not kind.compulsory:
                    after = state[model.reported[index, layer]]
                    barriers[layer, index] = self._barriers(layer, after, state[model.held[layer]])
            year = self._year_from_barriers(layer, barriers[layer])
            state[layer] = _log_backup(year, state[self._targets[layer]])
        return Backup(state[: len(values)], barriers, state, year.transitions, year.cost)

    def _barriers(self, layer: slice, reported: Floats, held: Floats, slack: float = 0) -> Floats:
        with np.errstate(invalid="ignore"):
            noise = 16 * EPSILON * np.maximum(np.abs(np.where(held > -np.inf, held, 0)), 1)
            rise = reported - held + slack * noise
        gap = np.where(rise > noise, log_difference(reported + slack * noise, held), -np.inf)
        premium = self.model.premium[layer]
        deductible = self.model.deductible[layer]
        barriers = self.utility.barrier(premium, deductible, self._log_step + gap)
        return np.where(rise < -noise, 0.0, barriers)

    def report_saving(self, state: Ints, loss: Floats, held: Floats, reported: Floats) -> Floats:
        model = self.model
        premium = model.premium[state]
        retained = np.minimum(loss, model.deductible[state])
        # Logs of what each action costs beyond the other: holding now, and either one later.
        now = log_difference(*(self.utility.log_extra(premium, paid) for paid in (loss, retained)))
        holding = np.logaddexp(now, self._log_step + log_difference(held, reported))
        reporting = self._log_step + log_difference(reported, held)
        log_gap = log_difference(np.maximum(holding, reporting), np.minimum(holding, reporting))
        with np.errstate(over="ignore"):
            return np.where(holding < reporting, -1, 1) * np.exp(log_gap)

    def saving(self, best: Backup, state: int, kind: int, loss: float) -> float | None:
        """A report is as bad as holding a loss of the barrier's size."""
        model = self.model
        barrier = best.barriers[state, kind]
        later = best.by_state[[model.reported[kind, state], model.held[state]]]
        if barrier == 0 and later[0] < later[1]:
            return None
        deductible = model.deductible[state]
        return float(model.weight * abs(max(loss, deductible) - barrier))

    def warn_of_rounding(self, values: Floats) -> None:
        """Warn if two classes share a cost so large that their difference is lost to rounding."""
        model = self.model
        layer = self.model.layers[0]
        if model.scenario.driver.horizon:
            return
        for kind, reported in zip(model.kinds, model.reported, strict=True):
            pair = values[reported], values[model.held]
            found = self._barriers(layer, *pair)
            shifted = self._barriers(layer, *pair, slack=2)
            with np.errstate(invalid="ignore"):
                uncertain = shifted - found > 1e-6 * (found + model.premium)
            uncertain &= (reported != model.held) & (not kind.compulsory)
            if uncertain.any():
                label = model.scenario.scale.classes[uncertain.argmax()]
                warn(
                    f"At this risk aversion, rounding makes the barrier of class {label!r} "
                    f"uncertain: it may be {found[uncertain][0]:.7g} or up to "
                    f"{shifted[uncertain][0]:.7g}."
                )

    def evaluate(self, values: Floats, backup: Backup) -> Floats:
        assert backup.costs is not None
        return self._infinite_horizon_values(_LogYear(backup.costs, backup.transitions))

    def value_of(self, behaviour: Behaviour) -> Floats:
        return self.value_by_state(behaviour)[: len(self.model.scenario.scale)]

    def value_by_state(self, behaviour: Behaviour) -> Floats:
        model = self.model
        all_states = slice(self.model.size)
        if behaviour.cells is None:
            year = self._year_from_barriers(all_states, behaviour.barriers)
        else:
            pairs = zip(model.kinds, behaviour.cells, strict=True)
            year = self._year(
                all_states, [self._sum_over_cells(k.severity, cells) for k, cells in pairs]
            )
        if model.scenario.driver.horizon is None:
            return self._infinite_horizon_values(year)
        state = np.full(len(model.position), -np.inf)
        for layer in reversed(model.layers):
            part = _LogYear(year.cost[layer], year.transitions[layer])
            state[layer] = _log_backup(part, state[self._targets[layer]])
        return state

    def _year_from_barriers(self, layer: slice, barriers: Floats) -> _LogYear:
        premium = self.model.premium[layer]
        deductible = self.model.deductible[layer]
        kinds = []
        for kind, barrier in zip(self.model.kinds, barriers.T, strict=True):
            limit = np.maximum(barrier, deductible)
            cost = np.logaddexp(
                self.utility.log_partial(kind.severity, premium, limit),
                self.utility.log_extra(premium, deductible) + kind.severity.log_survival(limit),
            )
            kinds.append((cost, kind.severity.log_survival(barrier)))
        return self._year(layer, kinds)

    def _sum_over_cells(self, severity: LossLaw, cells: Cells) -> tuple[Floats, Floats]:
        """By state, the logs of an accident's extra cost and of P(report), summed over cells."""
        if_held, if_reported = log_payments(self.utility, severity, self.model, cells)
        with np.errstate(divide="ignore"):
            report, hold = np.log(cells.probability), np.log1p(-cells.probability)
        cost = np.logaddexp(_times(hold, if_held), report + if_reported)
        above_high, above_low = severity.log_survival(np.array([cells.high, cells.low]))
        reported = report + log_difference(above_low, above_high)
        firsts = np.searchsorted(cells.state, np.arange(self.model.size))
        return np.logaddexp.reduceat(cost, firsts), np.logaddexp.reduceat(reported, firsts)

    def _year(self, layer: slice, kinds: list[tuple[Floats, Floats]]) -> _LogYear:
        """Build a year's costs and transitions from each kind's log cost and log P(report).

        Both are given per accident.
        """
        accident_probability = self.model.accident_probability[layer]
        costs, reports = np.transpose(kinds, (1, 2, 0))
        with np.errstate(divide="ignore"):
            shares = np.log(accident_probability[:, None] * self.model.shares)
            held = np.log(
                accident_probability * (-np.expm1(np.minimum(reports, 0)) @ self.model.shares)
            )
            transitions = np.column_stack(
                [np.log(self.model.no_accident_probability[layer]), held, shares + reports]
            )
        losses = np.logaddexp.reduce(_times(shares, costs), axis=1)
        cost = np.logaddexp(self.utility.log_premium(self.model.premium[layer]), losses)
        return _LogYear(cost, transitions + self._log_step)

    def _infinite_horizon_values(self, year: _LogYear) -> Floats:
        """Logs of the V that solves V = cost + M V, whose entries may differ by any factor."""
        targets = self._targets
        infinite = can_reach(year.cost == np.inf, targets, year.transitions > -np.inf)
        cost = np.where(infinite, -np.inf, year.cost)
        # Solve for each value divided by a first guess, so that all unknowns are of moderate size.
        guess = self._largest_terms(cost, year.transitions)
        for _ in range(3):
            shift = np.where(guess > -np.inf, guess, 0)
            weights = np.exp(year.transitions + guess[targets] - shift[:, None])
            ratio = self.linear.solve(weights, np.exp(cost - shift), 1.0, stochastic=False)
            guess = guess + np.log(np.maximum(ratio, 1e-3))
            if ratio.max() < 1e3:
                break
        return np.where(infinite, np.inf, guess)

    def _largest_terms(self, cost: Floats, transitions: Floats) -> Floats:
        """By state, the log of the largest single term of its value."""
        largest = cost
        while True:
            further = np.maximum(cost, (transitions + largest[self._targets]).max(axis=1))
            if np.array_equal(further, largest):
                return largest
            largest = further


def _times(log_weight: Floats, log_amount: Floats) -> Floats:
    """A product in logs, where a zero weight gives zero even on an infinite amount."""
    return log_weight + np.where(log_weight > -np.inf, log_amount, 0)


def _log_backup(year: _LogYear, next_values: Floats) -> Floats:
    return np.logaddexp(
        year.cost, np.logaddexp.reduce(_times(year.transitions, next_values), axis=1)
    )
