"""Quantiles of the return, with bounds on their error.

The return is that of the cheapest possible path, less a sum X of discounted increments that are
never negative. The joint distribution of the state and of X so far is moved forward step by step,
on a grid of X: categorical dynamic programming (Bellemare, Dabney and Rowland, 2023). X only grows,
so what leaves the top of the grid never comes back, and a heavy tail does no harm.

Adding an increment is a convolution, and so a product of Fourier transforms. An exponential tilt
keeps the transform from wrapping round.

The bound adds up what was rounded or left out. An increment is taken at the middle of its bin of
losses, and is then shared between two grid points so that its mean is kept. Chernoff's inequality
bounds the sum of those errors. Rare states, rare losses and the far future are left out, with a
probability that shifts the level by at most a stated slack.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Flags, Floats, Ints
from bm_env.env.rewards import Stakes, reward_of
from bm_env.errors import InputError
from bm_env.model.states import Model
from solvers.core.behaviour import cells_of
from solvers.core.drivers import Drivers, context_error
from solvers.core.passes import forward
from solvers.diagnosis.evaluation import Evaluation, successors
from solvers.diagnosis.loss_bins import CostGrid, loss_edges, most_paid, outcomes, worst_given_up

_PILOT_POINTS = 128  # of the grids that find the range of X
_POINTS = (32768, 16384, 8192, 4096, 2048, 1024)  # the finest that the work allows is used
_USUAL_WORK = 150_000_000  # transitions times grid points, over all steps
_MAX_WORK = 4_000_000_000
_MAX_INCREMENTS = 1_000_000_000
_MAX_STEPS = 200_000
_MAX_ENTRIES = 30_000_000  # in one array
_TILT = 20.0  # over the whole grid
_USED = 0.75  # the share of the grid in which undoing the tilt loses few digits
_TRANSFORM_ERROR = 2e-8  # in probability, from wrapping round and from undoing the tilt


class Quantiles(NamedTuple):
    values: Floats
    errors: Floats


def quantiles(evaluations: Sequence[Evaluation], drivers: Drivers, levels: Floats) -> Quantiles:
    """Quantiles of the return from the entry class, over drivers who share one contract."""
    model = evaluations[0].model
    cheapest = _cheapest_costs(model)
    best_return = -cheapest[model.scenario.scale.entry]
    cost_levels = 1 - levels
    neglected = 1e-3 * min(levels.min(), cost_levels.min())  # for each of four causes
    slack = 4 * neglected + _TRANSFORM_ERROR

    smallest_top = 1e-9 * (abs(best_return) or 1)  # reached if no accident affects the quantiles
    top = 8 * Stakes(model).largest
    points = _PILOT_POINTS
    while True:
        grid = CostGrid(top / (_USED * points), points)
        plans = [_Plan.of(each, cheapest, grid, neglected) for each in evaluations]
        transitions = sum(plan.transitions for plan in plans)
        if transitions * _POINTS[-1] > _MAX_WORK:
            raise _out_of_reach(f"{transitions:,} transitions")
        by_driver, roundings = zip(*(plan.distribution() for plan in plans), strict=True)
        cdf = drivers.weight @ np.array(by_driver)
        needed = int(cdf.searchsorted(cost_levels.max() + 2 * slack))
        if needed == len(cdf):
            top *= 8 if points == _PILOT_POINTS else 1.5
        elif points > _PILOT_POINTS or top <= smallest_top:
            break
        else:
            is_resolved = needed > len(cdf) / 8
            top = max(1.1 * (needed + 2) * grid.width, smallest_top)
            if is_resolved:
                points = next((n for n in _POINTS if n * transitions <= _USUAL_WORK), _POINTS[-1])

    index = cdf.searchsorted(cost_levels)
    if len(drivers) > 1:  # the mean over a context's drivers has an error too
        slack += np.array([context_error(drivers, np.array(by_driver)[:, at]) for at in index])
    low, high = (cdf.searchsorted(cost_levels + shift) for shift in (-slack, slack))
    spread = np.where(high < len(cdf), np.maximum(high - index, index - low), np.inf)
    absolute, relative = np.max(roundings, axis=0)
    rounding = absolute * (1 + relative) + relative * high * grid.width
    return Quantiles(best_return - index * grid.width, spread * grid.width + rounding)


def _out_of_reach(work: str) -> InputError:
    return InputError(
        f"The quantiles of this scenario are out of reach, since they need {work}. Use fewer "
        "periods or classes, a higher interest rate or a horizon, or simulate episodes."
    )


def _cheapest_costs(model: Model) -> Floats:
    """By state: the discounted cost of the cheapest path, if every loss were negligible."""
    costs = -Stakes(model).accident_free
    now = -reward_of(model, model.premium[: model.size])
    targets = successors(model)
    while True:  # this ends at once, unless a claim can lead to lower premiums
        lower = now + model.discount * costs[targets].min(axis=0)
        if (costs[: model.size] - lower).max() <= 1e-13 * np.abs(costs).max():
            return costs
        costs[: model.size] = lower


class _Rounding(NamedTuple):
    """A bound on an error: an amount, plus a share of the value."""

    absolute: float
    relative: float


class _Increments(NamedTuple):
    """The transitions from one layer of states, each with the distribution of its increment."""

    source: Ints  # by transition, within the layer
    target: Ints  # by transition, within the next layer
    transition: Ints  # by increment
    probability: Floats
    amount: Floats


@dataclass(frozen=True)
class _Plan:
    """The steps and the states that one driver's distribution needs, on one grid."""

    evaluation: Evaluation
    offsets: Floats  # (branches, states): the increments if nothing is paid for the loss
    grid: CostGrid
    neglected: float
    steps: int
    kept: Flags  # by state

    @classmethod
    def of(
        cls, evaluation: Evaluation, cheapest: Floats, grid: CostGrid, neglected: float
    ) -> "_Plan":
        model = evaluation.model
        offsets = model.discount * cheapest[successors(model)] - cheapest[: model.size]
        offsets -= reward_of(model, model.premium[: model.size])
        offsets[offsets < 1e-12 * np.abs(cheapest).max()] = 0
        years = _years(evaluation, float(offsets.max()), grid.width, neglected)
        if years * model.periods > _MAX_STEPS:
            raise _out_of_reach(f"{years * model.periods:,} steps")
        kept = _likely_states(evaluation, years, neglected)
        return cls(evaluation, offsets, grid, neglected, years * model.periods, kept)

    @property
    def transitions(self) -> int:
        model = self.evaluation.model
        rounds = self.steps / len(model.layers)
        return int(rounds * self.kept.sum() * (1 + len(model.kinds)))

    def distribution(self) -> tuple[Floats, _Rounding]:
        """The distribution function of X on the grid, and a bound on how far X was rounded."""
        from scipy import fft
        from scipy.sparse import csr_array

        model = self.evaluation.model
        width, points = self.grid
        layers, bin_error = self._increments()
        increments = self.steps * sum(len(layer.amount) for layer in layers) // len(layers)
        if increments > _MAX_INCREMENTS:  # an extremely heavy tail needs many bins for many years
            raise _out_of_reach(f"{increments:,} bins of losses over all steps")
        tilt = np.exp(-_TILT * np.arange(points) / points)
        # A row for each kept state of the current layer. At first, only the entry class has mass.
        states = np.flatnonzero(self.kept[model.layers[0]])
        transform = np.outer(states == model.scenario.scale.entry, np.ones(points // 2 + 1))
        rows = max(int(self.kept[layer].sum()) for layer in model.layers)
        adders = [  # each adds up a layer's transitions by their targets
            csr_array((np.ones(n := len(x.target)), (x.target, np.arange(n))), (rows, n))
            for x in layers
        ]
        for step in range(self.steps):
            layer = layers[step % len(layers)]
            position = np.minimum(layer.amount * (model.discount**step / width), points)
            below = position.astype(int)
            above = (position - below) * layer.probability
            taps = int(below.max()) + 2
            cells = layer.transition * taps + below
            size = len(layer.source) * taps
            kernels = np.bincount(cells, layer.probability - above, size)
            kernels[1:] += np.bincount(cells, above, size)[:-1]
            kernels = kernels.reshape(-1, taps)[:, :points] * tilt[:taps]
            moved = fft.rfft(kernels, points)
            moved *= transform[layer.source]
            transform = (adders[step % len(layers)] @ moved.view(float)).view(complex)
        masses = fft.irfft(transform.sum(axis=0), points) / tilt
        cdf = np.maximum.accumulate(np.cumsum(masses[: int(_USED * points)]))
        return cdf, _Rounding(self._rounding(layers, bin_error.absolute), bin_error.relative)

    def _increments(self) -> tuple[list[_Increments], _Rounding]:
        """The increments of each layer, and the largest error that their bins cause."""
        model = self.evaluation.model
        all_cells = cells_of(self.evaluation.behaviour)
        tail = np.array([self.neglected / self.steps])
        edges = [
            loss_edges(model, min(kind.severity.exceeded(tail)[0], most_paid(model, c)), self.grid)
            for kind, c in zip(model.kinds, all_cells, strict=True)
        ]
        if self.kept.sum() * sum(map(len, edges)) > _MAX_ENTRIES:
            raise _out_of_reach(f"{sum(map(len, edges)):,} bins of losses in every state")
        # Each kept state's row in its layer. The states after a horizon share one row.
        row = np.zeros(len(model.position), dtype=int)
        for layer in model.layers:
            row[layer] = np.cumsum(self.kept[layer]) - 1
        is_kept = np.append(self.kept, np.ones(len(row) - model.size, dtype=bool))
        targets = successors(model)

        layers = []
        absolute = relative = 0.0
        for layer in model.layers:
            parts = []
            for state in layer.start + np.flatnonzero(self.kept[layer]):
                branch, probability, least, most = outcomes(model, all_cells, edges, state)
                target = targets[branch, state]
                occurs = (probability > 0) & is_kept[target]
                amount = (least + most) / 2 + self.offsets[branch, state]
                error = np.where(occurs, (most - least) / 2, 0)
                is_large = amount > self.grid.knee
                absolute = max(absolute, error[~is_large].max(initial=0))
                relative = max(relative, (error[is_large] / amount[is_large]).max(initial=0))
                pair = row[state] * len(row) + row[target]
                parts.append((pair[occurs], probability[occurs], amount[occurs]))
            pair, probability, amount = map(np.concatenate, zip(*parts, strict=True))
            pairs, transition = np.unique(pair, return_inverse=True)
            if len(pairs) * self.grid.points > _MAX_ENTRIES:
                raise _out_of_reach(f"{len(pairs):,} transitions in one step")
            layers.append(_Increments(*np.divmod(pairs, len(row)), transition, probability, amount))
        return layers, _Rounding(absolute, relative)

    def _rounding(self, layers: list[_Increments], bin_error: float) -> float:
        """An amount that the sum of rounding errors exceeds with the probability `neglected`."""
        model = self.evaluation.model
        width = self.grid.width
        probability = max(
            np.bincount(x.source[x.transition], x.probability * (x.amount > 0)).max()
            for x in layers
        )
        rates = np.geomspace(1e-3, 8, 40)[:, None] / max(width, bin_error)
        # Hoeffding's lemma bounds the exponential moment of one step's error.
        exponents = (
            rates * bin_error * model.discount ** np.arange(self.steps) + (rates * width) ** 2 / 8
        )
        log_moments = np.log1p(probability * np.expm1(exponents)).sum(axis=1)
        chernoff = ((log_moments - math.log(self.neglected)) / rates[:, 0]).min()
        return float(chernoff) + width  # the years that were left out add at most `width`


def _years(evaluation: Evaluation, largest_offset: float, width: float, neglected: float) -> int:
    """The years after which X grows by over `width` only with the probability `neglected`."""
    model = evaluation.model
    discount = model.scenario.driver.yearly_discount
    if model.scenario.driver.horizon or not discount:
        return model.scenario.driver.horizon or 1
    # Later years get a smaller share of that probability, and so a larger cap on their losses.
    year = np.unique(np.geomspace(1, 1 + 100 / -math.log(discount), 200).astype(int)).astype(float)
    following = np.append(year[1:], year[-1] + 1)
    tails = neglected / (model.periods * following * (following + 1))
    caps = [
        np.minimum(kind.severity.exceeded(tails), most_paid(model, cells))
        for kind, cells in zip(model.kinds, cells_of(evaluation.behaviour), strict=True)
    ]
    yearly = model.periods * (largest_offset + worst_given_up(model, np.max(caps, axis=0)))
    rest = float((discount ** (year - 1) * (following - year)) @ yearly)
    if not math.isfinite(rest):
        raise _out_of_reach("losses that are too large for a float")
    return max(math.ceil(math.log(width / max(rest, width)) / math.log(discount)), 1)


def _likely_states(evaluation: Evaluation, years: int, neglected: float) -> Flags:
    """All states but the rarest, which together are reached with the probability `neglected`."""
    model = evaluation.model
    scale = model.scenario.scale
    sources = np.zeros(model.size)
    sources[scale.entry] = 1
    visits = np.zeros(model.size)
    for _ in range(1 if model.scenario.driver.horizon else years):
        passing, arriving = forward(evaluation.behaviour, sources)
        visits += passing
        sources[: len(scale)] = arriving[: len(scale)]
    if not model.scenario.driver.horizon:
        visits += sources  # where the last step leads
    order = np.argsort(visits)
    kept = np.ones(model.size, dtype=bool)
    kept[order[np.cumsum(visits[order]) <= neglected]] = False
    return kept
