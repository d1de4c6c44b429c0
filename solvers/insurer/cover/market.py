"""The insurer's take-up and margin in the long run, when each driver chooses for themselves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats, Ints, weighted
from bm_env.display import Cell, Displayed, Table
from bm_env.scenario.scenario import Scenario
from bm_env.terms.cover import Cover
from solvers.core.drivers import GAMMA_STEP, Drivers
from solvers.insurer.cover.menu import Menu, alike, on_scale, worth_of
from solvers.insurer.long_run import long_runs
from solvers.optimum.batches import batchable

_SOMEBODY = 1e-4  # the least take-up that counts. A gamma's far tail buys at any price
_PRICES = 17
_REFINEMENT = 16


@dataclass(frozen=True, eq=False, repr=False)
class PriceCurve(Displayed):
    """A cover's long-run figures at many prices, with its loading as it is.

    Attributes:
        prices, take_up, margin_change: The prices, rising, and the figures at each.
        break_even_price: The lowest price at which somebody buys and the margin does not fall. If
            there is none, it is None and `reason` says why.
    """

    prices: Floats
    take_up: Floats
    margin_change: Floats
    break_even_price: float | None
    reason: str | None

    def _tabulated(self) -> Table:
        columns = {"price": self.prices, "take_up": self.take_up}
        return Table("by_price", self.reason or "", columns | {"margin_change": self.margin_change})

    def _headline(self) -> dict[str, Cell]:
        return {"break_even_price": self.break_even_price}


class Market:
    """A driver's choice jumps as their frequency rises, which a quadrature would miss. So a gamma
    has very many nodes. Only some are solved, and more of them wherever the choice changes."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        room = limits.TYPES // (200 * max(len(scenario.population), 1))
        self._refinement = int(np.clip(room, 1, _REFINEMENT))
        everyone = Drivers.of_portfolio(scenario, GAMMA_STEP / self._refinement)
        self._types = [
            everyone[np.flatnonzero(everyone.type_index == at)]
            for at in np.unique(everyone.type_index)
        ]
        self._plain = [np.full(len(each), np.nan) for each in self._types]

    def figures(self, covers: Sequence[Cover]) -> tuple[float, float]:
        """The share of policy-years with a cover, and the change in a year's margin per driver."""
        menu = Menu(self.scenario.scale, covers)
        take_up, change = np.sum([self._of_type(menu, x) for x in range(len(self._types))], axis=0)
        return float(take_up), float(change)

    def _of_type(self, menu: Menu, at: int) -> Floats:
        drivers, plain = self._types[at], self._plain[at]
        quick = drivers.type_of(0).rational and (
            batchable(drivers.scenario_of(0)) or drivers.scenario.continuous
        )
        stride = self._refinement * (1 if quick else 4)
        solved = np.unique(np.append(np.arange(0, len(drivers), stride), len(drivers) - 1))
        choices = np.zeros((len(drivers), len(self.scenario.scale)), dtype=int)
        choices[solved] = menu.best_choices(drivers[solved])
        jumps = (choices[solved[1:]] != choices[solved[:-1]]).any(axis=1)
        jumps &= np.diff(np.cumsum(drivers.weight)[solved]) > 1e-7
        between = [
            np.arange(solved[x] + 1, solved[x + 1], 1 if quick else 4)
            for x in np.flatnonzero(jumps)
        ]
        if between and len(extra := np.concatenate(between)):
            choices[extra] = menu.best_choices(drivers[extra])
            solved = np.union1d(solved, extra)
        found = np.zeros((len(drivers), 2))
        buyers = solved[choices[solved].any(axis=1)]
        if len(unknown := buyers[np.isnan(plain[buyers])]):
            plain[unknown] = _long_run(drivers[unknown], 0 * choices[0])[:, 1]
        for choice, rows in alike(choices, buyers):
            found[rows] = _long_run(on_scale(drivers[rows], menu.chosen(choice)), choice)
        with np.errstate(invalid="ignore"):
            found[buyers, 1] = np.where(found[buyers, 0] > 0, found[buyers, 1] - plain[buyers], 0)
        every = np.arange(len(drivers))
        return np.array(
            [drivers.weight @ np.interp(every, solved, each[solved]) for each in found.T]
        )

    def curve(self, cover: Cover, progress: Callable[[float], object] | None = None) -> PriceCurve:
        from scipy.optimize import brentq  # slow to import

        seen: dict[float, tuple[float, float]] = {}

        def surplus(price: float) -> float:
            """It is negative where nobody buys."""
            if price not in seen:
                seen[price] = self.figures([replace(cover, price=price)])
                if progress:
                    progress(1)
            return seen[price][1] if seen[price][0] >= _SOMEBODY else -1.0

        scale = self.scenario.scale
        sold = cover.is_sold(scale)
        floor = -float((scale.premiums[sold] * (1 + cover.loading)).min())
        # Just below each of these prices, one more class of some type buys.
        middles = [
            x[np.array([np.cumsum(x.weight).searchsorted(x.weight.sum() / 2)])]
            for x in self._types[:20]
        ]
        most = np.array(
            [worth_of(x, cover)[sold] - cover.loading * scale.premiums[sold] for x in middles]
        )
        edges = np.unique(most[most > floor])
        step = max(float(np.abs(edges).max(initial=0)), 1e-3 * scale.base_premium)
        high = float(edges.max(initial=floor)) + step / 10
        for _ in range(30):
            surplus(high)
            if seen[high][0] < _SOMEBODY:
                break
            high += max(abs(high), step)
        low = max(min(0.0, cover.price, 1.5 * float(edges.min(initial=high))), floor)
        while low > floor and (surplus(low) >= 0 or seen[low][0] < _SOMEBODY):
            low = max(low - max(abs(low), step), floor)
        edges = edges[np.unique(np.linspace(0, len(edges) - 1, min(len(edges), 12)).astype(int))]
        sides = np.add.outer(edges, [-1e-6 * step, 1e-6 * step]).ravel()
        prices = np.union1d(np.linspace(low, high, _PRICES), sides[sides > low]).tolist()
        passing = [at for at, price in enumerate(prices) if surplus(price) >= 0]
        best, reason = None, None
        if passing and passing[0]:
            brentq(surplus, prices[passing[0] - 1], prices[passing[0]], xtol=1e-8 * step)
        if passing:
            best = min(price for price in seen if surplus(price) >= 0)
        else:
            reason = _why_not(seen)
        prices = sorted(seen)
        take_up, change = np.transpose([seen[x] for x in prices])
        return PriceCurve(np.array(prices), take_up, change, best, reason)


def _why_not(seen: dict[float, tuple[float, float]]) -> str:
    selling = [price for price, (take_up, _) in seen.items() if take_up >= _SOMEBODY]
    if not selling:
        return "nobody buys the cover in the long run, at any price"
    if np.isnan(seen[max(selling)][1]):
        return "the mean loss is infinite, so the insurer has no margin"
    return (
        "the margin falls at every price at which drivers buy. They take the cover only where it "
        "pays them, and it changes which losses they report"
    )


def _long_run(drivers: Drivers, choice: Ints) -> Floats:
    """(drivers, 2): the share of years with a cover, and a year's premiums less claims paid."""
    found: dict[int, Floats] = {}
    for group, laws, accounts in long_runs(drivers, "optimal"):
        premium, *_, paid = weighted(laws, accounts).sum(axis=2)
        figures = np.column_stack([laws @ (choice > 0), premium - paid])
        found |= dict(zip(group.node.tolist(), figures, strict=True))
    return np.array([found[node] for node in drivers.node.tolist()])
