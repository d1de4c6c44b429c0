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

from bm_env.arrays import Floats, Ints, log_difference
from bm_env.errors import warn
from bm_env.losses.distribution import LossLaw
from bm_env.model.states import Model
from bm_env.terms.parts import TIMINGS
from solvers.core.behaviour import Behaviour, Cells
from solvers.core.linear import Linear, can_reach
from solvers.optimum.bellman import EPSILON, Backup, Bellman, Iterate
from solvers.optimum.utilities import AnyUtility, ExponentialUtility


@dataclass(frozen=True)
class _LogYear:
    """Logs of a year's cost by state, and of its discounted transitions (states, 2 + kinds)."""

    cost: Floats
    moves: Floats


class RiskAverseBellman(Bellman):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        driver = model.scenario.driver
        # At a discount of 0 the barriers are the limit of small ones, where logs can take it.
        step = max(model.discount, 1e-200) if driver.utility is None else model.discount
        form = ExponentialUtility if driver.utility is None else AnyUtility
        self.utility = form(model, step ** TIMINGS[driver.loss_timing])
        self._log_step = math.log(step) if step else -math.inf
        self._targets = np.column_stack([model.accident_free, model.held, *model.reported])[
            : model.size
        ]
        largest = driver.risk_aversion * float((model.premium + model.deductible).max())
        self.rounding = EPSILON * (256 + 8 * largest) * (1 if driver.utility is None else 16)

    @cached_property
    def linear(self) -> Linear:
        return Linear(self._targets)

    def error_bound(self, iterate: Iterate) -> float:
        hidden = abs(self.money(self.start())[0])  # a negative baseline hides part of the size
        size = np.abs(self.money(iterate.backup.values)).max() + hidden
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

    def from_money(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values - self.money(self.start()), 0))

    def residual(self, values: Floats, backup: Backup) -> float:
        """Relative to each class's own value, as they may lie many powers of ten apart."""
        moved = backup.values != values
        before, after = values[moved], backup.values[moved]
        # A value that rises from nothing changes by all of itself.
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
            year = self._of_barriers(layer, barriers[layer])
            state[layer] = _back_up(year, state[self._targets[layer]])
        return Backup(state[: len(values)], barriers, state, year.moves, year.cost)

    def _barriers(self, layer: slice, reported: Floats, held: Floats, slack: float = 0) -> Floats:
        with np.errstate(invalid="ignore"):
            noise = 16 * EPSILON * np.maximum(np.abs(np.where(held > -np.inf, held, 0)), 1)
            rise = reported - held + slack * noise
        gap = np.where(rise > noise, log_difference(reported + slack * noise, held), -np.inf)
        premium = self.model.premium[layer]
        deductible = self.model.deductible[layer]
        barriers = self.utility.barrier(premium, deductible, self._log_step + gap)
        return np.where(rise < -noise, 0.0, barriers)

    def stake(self, best: Backup, state: Ints, kind: Ints, loss: Floats) -> Floats:
        model = self.model
        values = best.by_state
        premium = model.premium[state]
        kept = np.minimum(loss, model.deductible[state])
        reported = values[model.reported[kind, state]]
        held = values[model.held[state]]
        # Logs of what each action costs beyond the other: holding now, and either one later.
        now = log_difference(*(self.utility.log_extra(premium, paid) for paid in (loss, kept)))
        holding = np.logaddexp(now, self._log_step + log_difference(held, reported))
        reporting = self._log_step + log_difference(reported, held)
        apart = log_difference(np.maximum(holding, reporting), np.minimum(holding, reporting))
        with np.errstate(over="ignore"):
            return np.exp(apart)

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
                unsure = shifted - found > 1e-6 * (found + model.premium)
            unsure &= (reported != model.held) & (not kind.compulsory)
            if unsure.any():
                label = model.scenario.scale.classes[unsure.argmax()]
                warn(
                    f"At this risk aversion, rounding makes the barrier of class {label!r} "
                    f"uncertain: it may be {found[unsure][0]:.7g} or up to "
                    f"{shifted[unsure][0]:.7g}."
                )

    def evaluate(self, values: Floats, backup: Backup) -> Floats:
        assert backup.costs is not None
        return self._for_ever(_LogYear(backup.costs, backup.transitions))

    def value_of(self, behaviour: Behaviour) -> Floats:
        model = self.model
        everywhere = slice(self.model.size)
        if behaviour.cells is None:
            year = self._of_barriers(everywhere, behaviour.barriers)
        else:
            pairs = zip(model.kinds, behaviour.cells, strict=True)
            year = self._year(everywhere, [self._of_cells(k.severity, cells) for k, cells in pairs])
        if model.scenario.driver.horizon is None:
            return self._for_ever(year)
        state = np.full(len(model.position), -np.inf)
        for layer in reversed(model.layers):
            part = _LogYear(year.cost[layer], year.moves[layer])
            state[layer] = _back_up(part, state[self._targets[layer]])
        return state[: len(model.scenario.scale)]

    def _of_barriers(self, layer: slice, barriers: Floats) -> _LogYear:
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

    def _of_cells(self, law: LossLaw, cells: Cells) -> tuple[Floats, Floats]:
        """By state, logs of an accident's extra cost and of P(report): sums over its cells."""
        premium = self.model.premium[cells.state]
        deductible = self.model.deductible[cells.state]
        ends = np.array([cells.high, cells.low])  # (2, cells)
        whole, within_deductible = self.utility.log_partial(
            law, premium, np.array([ends, ends.clip(max=deductible)])
        )
        if_held = np.where(np.isposinf(whole[0]), np.inf, log_difference(whole[0], whole[1]))
        above_high, above_low = law.log_survival(np.maximum(ends, deductible))
        capped = log_difference(above_low, above_high) + self.utility.log_extra(premium, deductible)
        if_reported = np.logaddexp(log_difference(*within_deductible), capped)

        with np.errstate(divide="ignore"):
            report, hold = np.log(cells.probability), np.log1p(-cells.probability)
        cost = np.logaddexp(_times(hold, if_held), report + if_reported)
        above_high, above_low = law.log_survival(ends)
        reported = report + log_difference(above_low, above_high)
        firsts = np.searchsorted(cells.state, np.arange(self.model.size))
        return np.logaddexp.reduceat(cost, firsts), np.logaddexp.reduceat(reported, firsts)

    def _year(self, layer: slice, kinds: list[tuple[Floats, Floats]]) -> _LogYear:
        """From each kind's logs of cost and of P(report), per accident."""
        chance = self.model.accident_probability[layer]
        costs, reports = np.transpose(kinds, (1, 2, 0))
        with np.errstate(divide="ignore"):
            shares = np.log(chance[:, None] * self.model.shares)
            held = np.log(chance * (-np.expm1(np.minimum(reports, 0)) @ self.model.shares))
            moves = np.column_stack(
                [np.log(self.model.no_accident_probability[layer]), held, shares + reports]
            )
        losses = np.logaddexp.reduce(_times(shares, costs), axis=1)
        cost = np.logaddexp(self.utility.log_premium(self.model.premium[layer]), losses)
        return _LogYear(cost, moves + self._log_step)

    def _for_ever(self, year: _LogYear) -> Floats:
        """Logs of the V that solves V = cost + M V, whose entries may differ by any factor."""
        targets = self._targets
        infinite = can_reach(year.cost == np.inf, targets, year.moves > -np.inf)
        cost = np.where(infinite, -np.inf, year.cost)
        # Solve for each value divided by a first guess, so that all unknowns are of moderate size.
        guess = self._dearest_paths(cost, year.moves)
        for _ in range(3):
            shift = np.where(guess > -np.inf, guess, 0)
            weights = np.exp(year.moves + guess[targets] - shift[:, None])
            ratio = self.linear.solve(weights, np.exp(cost - shift), 1.0, stochastic=False)
            guess = guess + np.log(np.maximum(ratio, 1e-3))
            if ratio.max() < 1e3:
                break
        return np.where(infinite, np.inf, guess)

    def _dearest_paths(self, cost: Floats, moves: Floats) -> Floats:
        """By state, the log of the largest single term of its value."""
        dearest = cost
        while True:
            further = np.maximum(cost, (moves + dearest[self._targets]).max(axis=1))
            if np.array_equal(further, dearest):
                return dearest
            dearest = further


def _times(log_weight: Floats, log_amount: Floats) -> Floats:
    """A product in logs, where a zero weight gives zero even on an infinite amount."""
    return log_weight + np.where(log_weight > -np.inf, log_amount, 0)


def _back_up(year: _LogYear, ahead: Floats) -> Floats:
    return np.logaddexp(year.cost, np.logaddexp.reduce(_times(year.moves, ahead), axis=1))
