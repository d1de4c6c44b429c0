"""The immediate costs of a step, as a learner can read them from the rewards that it has seen.

A reward is certain once the class, the period, the loss and the action are known. So a few steps
give the premiums, the deductibles and the cost of paying a loss, with no sampling error.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.env.rewards import REWARD_FLOOR
from bm_env.logs.packing import packed_columns

_ROUNDING = 1e-6  # the relative error of a reward or a loss that was stored in float32
_KNOTS = 4096  # of a smooth cost curve
# How far an exact fit is trusted, as a multiple of the largest loss that was paid.
_REACH = 10
_EXPONENTIAL_REACH = 2
_MIN_LOSSES = 20  # the paid losses that a class needs for a cost curve of its own


class Steps(NamedTuple):
    """Steps that a learner took or found in a log, with an entry for each."""

    class_index: Ints
    is_first_period: Flags
    kind: Ints  # of the accident, or -1
    loss: Floats
    reported: Flags
    reward: Floats


def steps_of(
    columns: Mapping[str, slice], packed: Observations, actions: Ints, rewards: Floats
) -> Steps:
    """The steps from these packed observations. Losses are in the observation's unit."""
    parts = {name: packed[:, at] for name, at in packed_columns(columns).items()}
    kind = parts.get("kind", parts["accident"]).argmax(axis=1)
    return Steps(
        class_index=parts["class"][:, 0].astype(int),
        is_first_period=parts.get("period", packed[:, :0]).sum(axis=1) == 0,
        kind=np.where(parts["accident"][:, 0] > 0, kind, -1),
        loss=np.expm1(parts["loss"][:, 0].astype(float)),
        reported=actions > 0,
        reward=rewards.astype(float),
    )


class _CostCurve(NamedTuple):
    """The cost of paying a loss, by its logarithm for each unit of loss, which is nearly linear."""

    losses: Floats
    log_unit_costs: Floats


class StepCosts:
    """What the `steps` show of the rewards. A class that they lack is taken to be the nearest one.

    Attributes:
        has_premium: By class, whether a first period without an accident was seen.
        premium_reward: By class, the reward of such a step.
        later_reward: The reward without an accident in any other period.
        of_reporting: By class, the cost of paying the deductible.
        largest: By class, the largest loss whose cost is known. No larger one should be held, since
            a risk-averse driver's cost may rise at any rate.
        may_hold, is_compulsory: By kind, whether holding was seen to differ from reporting, and
            whether it was seen not to.
        held_losses: The number of losses above the deductible that were held.
    """

    def __init__(self, steps: Steps, classes: int, kinds: int) -> None:
        accident_free = steps.kind < 0
        first = accident_free & steps.is_first_period
        premium_reward = np.full(classes, np.nan)
        premium_reward[steps.class_index[first]] = steps.reward[first]
        if not accident_free.any():  # then the cheapest accident comes nearest to none
            first = steps.is_first_period
            np.fmax.at(premium_reward, steps.class_index[first], steps.reward[first])
        self.has_premium = ~np.isnan(premium_reward)
        self.premium_reward = np.nan_to_num(premium_reward[nearest(self.has_premium)])
        later = steps.reward[accident_free & ~steps.is_first_period]
        self.later_reward = float(later[0]) if len(later) else 0.0

        in_later_period = self.later_reward if len(later) else np.nan
        baseline = np.where(
            steps.is_first_period, premium_reward[steps.class_index], in_later_period
        )
        usable = ~accident_free & ~np.isnan(baseline) & (steps.reward > REWARD_FLOOR / 2)
        class_index, _, kind, loss, reported, reward = (each[usable] for each in steps)
        cost = baseline[usable] - reward
        rounding = _ROUNDING * np.maximum(np.abs(reward), np.abs(self.premium_reward[class_index]))

        # A report costs the loss up to the deductible, so the costliest one shows the deductible.
        has_report = np.bincount(class_index[reported], minlength=classes) > 0
        deductible_cost = np.zeros(classes)
        np.maximum.at(deductible_cost, class_index[reported], cost[reported])
        like = nearest(has_report)
        excess = cost - deductible_cost[like][class_index]
        paid_deductible = np.abs(excess) <= rounding
        deductible = np.full(classes, np.inf)
        np.minimum.at(deductible, class_index[paid_deductible], loss[paid_deductible])
        # A compulsory claim is reported whatever the action, so it costs only the deductible.
        was_covered = paid_deductible & (loss > 1.001 * deductible[class_index])
        held = np.bincount(kind[~reported & (excess > rounding)], minlength=kinds)
        covered = np.bincount(kind[~reported & was_covered], minlength=kinds)
        self.may_hold = held > covered
        self.is_compulsory = covered > held
        self.held_losses = int(held[self.may_hold].sum())
        paid_in_full = (excess < -rounding) | (~reported & self.may_hold[kind])
        on_curve = paid_in_full & (cost > 1000 * rounding)
        self._fit_curves(class_index[on_curve], loss[on_curve], cost[on_curve])

        self.of_reporting = deductible_cost[like] * self._factor / self._factor[like]
        if not has_report.any():  # then a report is taken to cost as much as any loss that was held
            self.of_reporting = self.of_holding(loss.max(initial=0, keepdims=True))[:, 0]

    def _fit_curves(self, class_index: Ints, loss: Floats, cost: Floats) -> None:
        """Fit a linear or an exponential utility if one is exact, and else a curve by class."""
        classes = len(self.premium_reward)
        self._factor = np.ones(classes)
        self._curve_of_class = np.zeros(classes, dtype=int)
        premium_cost = np.abs(self.premium_reward)
        if len(np.unique(loss)) < 2:
            self._curves = [_CostCurve(np.zeros(1), np.zeros(1))]
        elif slope := _common_ratio(cost, loss):
            self._curves = [_CostCurve(_REACH * loss.max(keepdims=True), np.log([slope]))]
        elif premium_cost.all() and (
            rate := _common_ratio(np.log1p(cost / premium_cost[class_index]), loss)
        ):
            self._factor = premium_cost
            losses = np.linspace(1e-9, 1, _KNOTS) * _EXPONENTIAL_REACH * loss.max()
            self._curves = [_curve(losses, np.expm1(rate * losses))]
        else:
            counts = np.bincount(class_index, minlength=classes)
            sampled, self._curve_of_class = np.unique(
                nearest(counts >= min(_MIN_LOSSES, counts.max())), return_inverse=True
            )
            self._curves = [_curve(loss[class_index == x], cost[class_index == x]) for x in sampled]
        self.largest = np.array([each.losses[-1] for each in self._curves])[self._curve_of_class]

    def of_holding(self, losses: Floats) -> Floats:
        """(classes, losses): the cost of paying each loss. Above `largest` it is a lower bound."""
        return losses * np.exp(self.log_unit_costs(np.arange(len(self._factor))[:, None], losses))

    def log_unit_costs(self, class_index: Ints, loss: Floats) -> Floats:
        """The logarithm of that cost for each unit of loss. The arguments broadcast."""
        class_index, loss = np.broadcast_arrays(class_index, loss)
        found = np.log(self._factor)[class_index]
        for index, curve in enumerate(self._curves):
            rows = self._curve_of_class[class_index] == index
            found[rows] += np.interp(loss[rows], *curve)
        return found

    def loss_that_costs(self, class_index: Ints, cost: Floats) -> Floats:
        """The inverse of `of_holding` in each of these classes, up to `largest`."""
        found = np.zeros(len(cost))
        for index, (losses, log_unit_costs) in enumerate(self._curves):
            rows = self._curve_of_class[class_index] == index
            knots = np.linspace(0, 1, _KNOTS) ** 3 * losses[-1]
            costs = knots * np.exp(np.interp(knots, losses, log_unit_costs))
            scaled = cost[rows] / self._factor[class_index[rows]]
            found[rows] = np.interp(scaled, np.maximum.accumulate(costs), knots)
        return found


def _curve(loss: Floats, cost: Floats) -> _CostCurve:
    losses, first = np.unique(loss, return_index=True)
    return _CostCurve(losses, np.log(cost / loss)[first])


def _common_ratio(amount: Floats, loss: Floats) -> float | None:
    """The ratio of each amount to its loss, if it is the same over a range of losses."""
    ratios = amount / loss
    is_constant = np.ptp(np.log(ratios)) < 0.005 * (1 - loss.min() / loss.max())
    return float(np.median(ratios)) if is_constant else None


def nearest(known: Flags) -> Ints:
    """For each class, the nearest one that is `known`, or the class itself if none is."""
    classes = np.arange(len(known))
    sources = np.flatnonzero(known)
    if not len(sources):
        return classes
    return sources[np.searchsorted((sources[1:] + sources[:-1]) / 2, classes, "right")]


def steps_in(shares: Floats) -> int:
    """The number of equal steps from 0 to 1, of which these shares are multiples."""
    return round(1 / shares[shares > 0].min(initial=1))


def severity_bins(losses: Floats, bins: int) -> tuple[Floats, Floats]:
    """The edges of bins of these losses, from 0, and the share of losses below each edge.

    The bins are finest where losses are small enough to hold.
    """
    cdf = np.linspace(0, 1, bins + 1) ** 3
    edges = np.quantile(losses, cdf) if len(losses) else np.zeros(bins + 1)
    edges[0] = 0
    return edges, cdf
