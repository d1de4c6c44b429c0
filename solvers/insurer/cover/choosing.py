"""`choose_cover`: is no-claims protection, or another excess, worth its price?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bm_env.arrays import Floats
from bm_env.display import Column, Displayed, ShownCell, Table
from bm_env.errors import InputError, shown
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.native import native_list
from bm_env.scenario.scenario import Scenario
from bm_env.terms.cover import Cover
from bm_env.terms.scale import by_class
from solvers.core.drivers import Drivers
from solvers.insurer.cover.market import Market, PriceCurve
from solvers.insurer.cover.menu import Menu, worth_of
from solvers.optimum.methods import solve


@dataclass(frozen=True, eq=False, repr=False)
class CoverChoice(Displayed):
    """What the scenario's own driver buys, and what all its drivers' choices mean for the insurer.

    Attributes:
        classes, choice: The labels, and for each class the name of the cover to buy there, or None.
        worth: By cover and then class: the most that the driver would pay for one year of the
            cover, with none later. It is NaN where the cover is not sold.
        barriers, values: By class, with the covers that the driver buys.
        scenario: An ordinary scenario whose scale has those covers' premiums, transition rules and
            deductibles.
        take_up: The long-run share of policy-years with a cover. In a portfolio, each driver
            chooses for themselves.
        margin_change: What offering the covers adds to a year's premiums less claims, per driver.
        covers: Those on offer.
        integration_error: With a `gamma_shape`, an estimate of the error in `margin_change`.
    """

    classes: tuple[str, ...]
    choice: list[str | None]
    worth: dict[str, Floats]
    barriers: Floats
    values: Floats
    scenario: Scenario
    take_up: float
    margin_change: float
    covers: tuple[Cover, ...]
    _market: Market = field(repr=False)
    integration_error: float = 0.0

    def price_curve(self, progress: Callable[[float], object] | None = None) -> PriceCurve:
        """The insurer's figures at other prices of a single cover. `progress` gets 1 for each."""
        if len(self.covers) > 1:
            raise InputError(
                "A price curve is for one cover. Call choose_cover with that one alone."
            )
        return self._market.curve(self.covers[0], progress)

    def _tabulated(self) -> Table:
        scale = self._market.scenario.scale
        amounts = {}
        for cover in self.covers:
            which = f", {cover.name}" if len(self.covers) > 1 else ""
            price = cover.price + cover.loading * scale.premiums
            amounts[f"worth{which}"] = self.worth[cover.name]
            amounts[f"price{which}"] = np.where(cover.is_sold(scale), price, np.nan)
        bought = self.choice if len(self.covers) > 1 else [x is not None for x in self.choice]
        columns: dict[str, Column] = {**by_class(scale), **amounts, "buys": bought}
        title = "The worth is the most that the driver would pay for one year of the cover."
        if any((each < 0).any() for each in self.worth.values()):
            title += " A negative worth is the smallest discount that the driver should accept."
        formats = dict.fromkeys(amounts, ",.2f")
        columns["barrier"] = self.barriers
        return Table("cover", title, columns, formats=formats, entry=scale.entry)

    def _headline(self) -> dict[str, ShownCell]:
        return {"take_up": self.take_up, "margin_change": self.margin_change}


def choose_cover(scenario: ScenarioLike, covers: Sequence[Cover]) -> CoverChoice:
    """The best choice in each class between the plain contract and these `covers`."""
    scenario = load_one_driver(scenario)
    covers = _checked(scenario, covers)
    single_driver = scenario.without_portfolio()
    menu = Menu(scenario.scale, covers)
    driver = Drivers.like(single_driver)
    choice = menu.best_choices(driver)[0]
    chosen = single_driver.replace(scale=menu.chosen(choice))
    market = Market(scenario)
    solution = solve(chosen)
    figures = market.figures(covers)
    return CoverChoice(
        classes=scenario.scale.classes,
        choice=[covers[option - 1].name if option else None for option in choice.tolist()],
        worth={cover.name: worth_of(driver, cover) for cover in covers},
        barriers=solution.barriers,
        values=solution.values,
        scenario=chosen,
        take_up=float(np.clip(figures.take_up, 0, 1)),
        margin_change=figures.margin_change,
        covers=covers,
        _market=market,
        integration_error=figures.integration_error,
    )


def _checked(scenario: Scenario, given: Sequence[Cover]) -> tuple[Cover, ...]:
    covers = tuple(native_list(given))
    if not covers or not all(isinstance(each, Cover) for each in covers):
        raise InputError(f"covers is {shown(given)}. Give a list of bm_env.Cover.")
    if len({cover.name for cover in covers}) < len(covers):
        raise InputError("Two covers have the same name. Give each its own.")
    if scenario.driver.prior_strength:
        raise InputError(
            "A cover needs a driver who knows their risk. Leave out prior_strength and the horizon."
        )
    if scenario.driver.horizon:
        raise InputError("A cover needs a contract without an end. Leave the horizon out.")
    if scenario.scale.kinds:
        raise InputError(
            "This scale counts kinds of claim separately, so it is unclear which claims a cover "
            "makes free. Use a scale with one count."
        )
    return covers
