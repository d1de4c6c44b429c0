"""The insurer's take-up and margin in the long run, when each driver chooses for themselves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.display import Displayed, ShownCell, Table
from bm_env.scenario.scenario import Scenario
from bm_env.terms.cover import Cover
from solvers.core.drivers import GAMMA_STEP, Drivers
from solvers.insurer.cover.buyers import buyers_among
from solvers.insurer.cover.integration import integrate
from solvers.insurer.cover.menu import worth_of
from solvers.optimum.batches import batchable

_MIN_TAKE_UP = 1e-4  # the least take-up that counts, as a gamma's far tail buys at any price
_PRICES = 17
_REFINEMENT = 16
# The time to solve a driver is proportional to the number of states, plus this much for each class.
_EFFORT_OF_CLASS = 30
_WORK = 1_500_000  # the budget for one answer, in states
_WORK_OF_A_PRICE = 300_000  # the budget for one point of a price curve
_MIN_NODES = 8
_MAX_NODES = 300


@dataclass(frozen=True, eq=False, repr=False)
class PriceCurve(Displayed):
    """A cover's long-run figures at many prices, with its loading as it is.

    Attributes:
        prices, take_up, margin_change: The prices, rising, and the figures at each.
        break_even_price: The lowest price at which somebody buys and the margin does not fall. If
            there is none, it is None and `reason` says why.
        integration_error: With a `gamma_shape`, an estimate of the largest error in a margin.
    """

    prices: Floats
    take_up: Floats
    margin_change: Floats
    break_even_price: float | None
    reason: str | None
    integration_error: float = 0.0

    def _tabulated(self) -> Table:
        columns = {"price": self.prices, "take_up": self.take_up}
        return Table("by_price", self.reason or "", columns | {"margin_change": self.margin_change})

    def _headline(self) -> dict[str, ShownCell]:
        return {"break_even_price": self.break_even_price}


class MarketFigures(NamedTuple):
    take_up: float  # the share of policy-years with a cover
    margin_change: float  # per driver and year
    integration_error: float  # an estimate, for the margin


class Market:
    """The long-run take-up and margin of covers, over all of a scenario's drivers.

    A driver's choice jumps as their frequency rises, which a coarse quadrature would miss. So a
    gamma gets very many nodes. Only some are solved, and more of them wherever the figures change.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        max_refinement = limits.TYPES // (200 * max(len(scenario.population), 1))
        everyone = Drivers.of_portfolio(
            scenario, GAMMA_STEP / int(np.clip(max_refinement, 1, _REFINEMENT))
        )
        self._types = [
            everyone[np.flatnonzero(everyone.type_index == at)]
            for at in np.unique(everyone.type_index)
        ]
        self._buyers = [buyers_among(drivers) for drivers in self._types]

    def figures(self, covers: Sequence[Cover], work: float = _WORK) -> MarketFigures:
        """`work` limits the number of drivers that are solved, on a large scale."""
        by_type = [
            integrate(drivers, partial(buyers.figures, covers), self._nodes(drivers, work))
            for drivers, buyers in zip(self._types, self._buyers, strict=True)
        ]
        (take_up, change), (_, error) = np.sum(by_type, axis=0).tolist()
        return MarketFigures(take_up, change, error)

    def _nodes(self, drivers: Drivers, work: float) -> int:
        first = drivers.scenario_of(0)
        is_quick = drivers.type_of(0).rational and (batchable(first) or first.continuous)
        effort = first.model.size * len(first.model.kinds) + _EFFORT_OF_CLASS * len(first.scale)
        affordable = work / effort / len(self._types)
        return int(np.clip(affordable, _MIN_NODES, _MAX_NODES if is_quick else _MAX_NODES / 5))

    def curve(self, cover: Cover, progress: Callable[[float], object] | None = None) -> PriceCurve:
        from scipy.optimize import brentq  # slow to import

        seen: dict[float, MarketFigures] = {}
        is_smooth = self.scenario.accidents.gamma_shape is not None

        def surplus(price: float) -> float:
            """The change in the margin at this price, or -1 if nobody buys."""
            if price not in seen:
                seen[price] = self.figures([replace(cover, price=price)], _WORK_OF_A_PRICE)
                if progress:
                    progress(1)
            return seen[price].margin_change if seen[price].take_up >= _MIN_TAKE_UP else -1.0

        scale = self.scenario.scale
        sold = cover.is_sold(scale)
        floor = -float((scale.premiums[sold] * (1 + cover.loading)).min())
        # Just below each of these prices, one more class of some type buys.
        median_drivers = [
            x[np.array([np.cumsum(x.weight).searchsorted(x.weight.sum() / 2)])]
            for x in self._types[:20]
        ]
        highest_prices = np.array(
            [
                worth_of(x, cover)[sold] - cover.loading * scale.premiums[sold]
                for x in median_drivers
            ]
        )
        edges = np.unique(highest_prices[highest_prices > floor])
        step = max(float(np.abs(edges).max(initial=0)), 1e-3 * scale.base_premium)
        high = float(edges.max(initial=floor)) + step / 10
        for _ in range(30):
            surplus(high)
            if seen[high].take_up < _MIN_TAKE_UP:
                break
            high += max(abs(high), step)
        low = max(min(0.0, cover.price, 1.5 * float(edges.min(initial=high))), floor)
        while low > floor and (surplus(low) >= 0 or seen[low].take_up < _MIN_TAKE_UP):
            low = max(low - max(abs(low), step), floor)
        # Without a gamma the figures jump at an edge, so both its sides are priced.
        count, offsets = (4, [0.0]) if is_smooth else (12, [-1e-6 * step, 1e-6 * step])
        edges = edges[np.unique(np.linspace(0, len(edges) - 1, min(len(edges), count)).astype(int))]
        sides = np.add.outer(edges, offsets).ravel()
        prices = np.union1d(np.linspace(low, high, _PRICES), sides[sides > low]).tolist()
        profitable = [at for at, price in enumerate(prices) if surplus(price) >= 0]
        best = None
        reason = None
        if profitable and profitable[0]:
            ends = prices[profitable[0] - 1], prices[profitable[0]]
            # No price is known more precisely than the margins that it rests on.
            noise = min(seen[price].integration_error for price in ends)
            brentq(surplus, *ends, xtol=max(1e-8 * step, noise / 2))
        if profitable:
            best = min(price for price in seen if surplus(price) >= 0)
        else:
            reason = _reason_for_no_break_even(seen)
        prices = sorted(seen)
        take_up, change, error = np.transpose([seen[x] for x in prices])
        return PriceCurve(np.array(prices), take_up, change, best, reason, float(error.max()))


def _reason_for_no_break_even(seen: dict[float, MarketFigures]) -> str:
    selling = [price for price, figures in seen.items() if figures.take_up >= _MIN_TAKE_UP]
    if not selling:
        return "nobody buys the cover in the long run, at any price"
    if np.isnan(seen[max(selling)].margin_change):
        return "the mean loss is infinite, so the insurer has no margin"
    return (
        "the margin falls at every price at which drivers buy. They take the cover only where it "
        "pays them, and any who hold losses may then report more of them"
    )
