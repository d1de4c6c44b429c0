"""`design`: the levels that price a portfolio's risk best, once its drivers respond to them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np

from bm_env.display import Column, Displayed, ShownCell, Table
from bm_env.errors import InputError, choice, number, warn, whole
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.scenario.scenario import Scenario
from solvers.core.drivers import COARSE_GAMMA_STEP, GAMMA_STEP, Drivers
from solvers.core.errors import ConvergenceError
from solvers.insurer.design.pricing import PricedScale, Pricing
from solvers.insurer.design.search import LevelShape, Limits, Search, ranks_of

SHAPES: tuple[LevelShape, ...] = get_args(LevelShape)

MAX_CLASSES = 1000
# The most iterations of a search, and the relative improvement at which it stops.
_COARSE_SEARCH = (20, 1e-5)
_FINAL_SEARCH = (15, 1e-8)


@dataclass(frozen=True, eq=False, repr=False)
class Design(Displayed, PricedScale):
    """The best levels that were found. Where drivers respond, they are a local optimum.

    Attributes:
        classes, levels, stationary: The class labels, their levels in per cent, and the stationary
            distribution.
        error: The mean squared distance between a driver's relative risk and level / 100.
        rescaled_error: The error after rescaling the levels to a mean of 100, with the stationary
            distribution held fixed.
        mean_level, books: The long-run mean level, and the insurer's premiums and claims.
        flat_error: The error of one level for all classes, which is the variance of the risk.
        variance_priced: The share of that variance that the levels price.
        present: The same figures for the scenario's own levels.
        promised: The figures for Norberg's levels (Tan's if `rated`) when every accident is
            reported.
        delivered: The figures for those same levels when drivers follow the policy.
        starts: The error that the search reached from each starting point, on a coarser quadrature
            of the gamma. It is inf if the search found no levels within the limits.
        scenario: The scenario with the new levels.
        converged: Whether the final search converged. If it did not, `design` also warns.
        rated: Whether the tariff was taken to price each type's frequency already.
    """

    classes: tuple[str, ...]
    flat_error: float
    present: PricedScale
    promised: PricedScale
    delivered: PricedScale
    starts: dict[str, float]
    scenario: Scenario = field(repr=False)
    converged: bool = True
    rated: bool = False

    @property
    def variance_priced(self) -> float:
        return 1 - self.error / self.flat_error

    def _tabulated(self) -> Table:
        columns: dict[str, Column] = {"class": self.classes, "present": self.present.levels}
        columns |= {"Tan" if self.rated else "Norberg": self.promised.levels, "ours": self.levels}
        columns["share under ours"] = self.stationary
        entry = self.scenario.scale.entry
        return Table("levels", "Levels, in per cent", columns, self.stationary, entry=entry)

    def _headline(self) -> dict[str, ShownCell]:
        return {name: getattr(self, name) for name in ("error", "flat_error", "converged")}


def design(
    scenario: ScenarioLike,
    policy: str = "optimal",
    *,
    shape: str = "rising",
    rated: bool = False,
    lowest: float = 1,
    highest: float | None = None,
    step: float | None = None,
    max_unreported: float | None = None,
    progress: Callable[[float], object] | None = None,
) -> Design:
    """Find the premium levels with the least pricing error and a long-run mean of 100.

    The transition rules stay as they are.

    Args:
        scenario: A scenario with a `gamma_shape` or a population. Its base premium is the mean
            premium or, if `rated`, the mean of the tariff's base premiums.
        policy: "optimal", or "always" for the textbook answer.
        shape: "rising" from the best class to the worst, "linear" in that order, or "free".
        rated: Whether the tariff already prices each type's frequency (a priori rating), so that
            the scale prices only the gamma factor.
        lowest, highest, step: Bounds on the levels, and on the step between neighbours.
        max_unreported: A cap on the long-run share of accidents that go unreported, from 0 to 1.
        progress: Called with 1 for each set of levels that is tried.
    """
    scenario = load_one_driver(scenario)
    limits = Limits(
        choice("shape", shape, SHAPES),
        number("lowest (in per cent)", lowest, 0, 100) / 100,
        math.inf if highest is None else number("highest (in per cent)", highest, 100) / 100,
        math.inf if step is None else number("step (in per cent)", step, above=True) / 100,
    )
    if 100 in (lowest, highest):
        raise InputError("With a mean of 100, a bound of 100 leaves one level for all. Widen it.")
    for name, bound in (("lowest", lowest), ("step", step or 0)):
        if 0 < bound < 1:
            warn(f"{name} is in per cent. If you mean {100 * bound:g}%, give {100 * bound:g}.")
    check_portfolio(scenario, choice("policy", policy, ("optimal", "always")), rated)
    pricing = Pricing(scenario, policy, rated, GAMMA_STEP)
    ranks = ranks_of(scenario.scale)
    textbook = replace(pricing, policy="always")
    flat = textbook.price(np.full(len(ranks), 100.0))
    promised = textbook.price(textbook.norberg(ranks))
    present = pricing.price(scenario.scale.levels)
    delivered = pricing.price(promised.levels)

    if max_unreported is not None:
        cap = _checked_cap(max_unreported, flat)
        if policy == "optimal" and scenario.responding:  # else no levels change the share
            limits = replace(limits, max_unreported=cap)

    # Rarely visited levels get a floor, as drivers who respond may visit them more.
    visits = np.bincount(ranks, flat.stationary + delivered.stationary) / 2
    search = Search(ranks, limits, 2 * pricing.importance * (visits + 1e-4), progress)
    norberg = 100 * promised.levels / promised.mean_level
    starts = {"Tan's levels" if rated else "Norberg's levels": norberg}
    if policy == "optimal":  # else the error is convex, and one start is enough
        starts |= {
            "a quarter as steep": 75 + norberg / 4,
            "twice as steep": norberg**2 / (flat.stationary @ norberg**2) * 100,
            "the present levels": 100 * present.levels / (present.mean_level or 1),
        }
    if limits.max_unreported is not None:
        # The steepest start lies far beyond most caps, and this one within them.
        del starts["twice as steep"]
        starts["nearly flat"] = 95 + norberg / 20
    coarse = replace(pricing, step=COARSE_GAMMA_STEP)  # until the best start is known
    results = {name: search.run(coarse, levels, *_COARSE_SEARCH) for name, levels in starts.items()}
    best = min(filter(None, results.values()), key=lambda result: result.error, default=None)
    iterations, tolerance = _FINAL_SEARCH
    # Without a response the error is quadratic, so its last digits cost little.
    best = best and search.run(
        pricing, best, iterations, tolerance if policy == "optimal" else 1e-11
    )
    if best is None:
        raise ConvergenceError(
            "The search found no levels of mean 100 within these limits. Widen them, or, on a "
            "short list of claims, give the losses a named distribution."
        )
    if not best.converged:
        warn(
            f"The final search did not converge in {_FINAL_SEARCH[0]} steps. These are the best "
            "levels that it found, and better ones may lie nearby. A linear shape has fewer "
            "unknowns."
        )
    if (unused := np.bincount(ranks, flat.stationary)[ranks] == 0).any():
        names = ", ".join(np.array(scenario.scale.classes)[unused][:10])
        warn(
            f"No driver is in class {names} in the long run, so the error does not settle its "
            "level. Set it by hand."
        )
    return Design(
        **vars(pricing.price(best.levels)),
        classes=scenario.scale.classes,
        flat_error=flat.error,
        present=present,
        promised=promised,
        delivered=delivered,
        converged=best.converged,
        rated=bool(rated),
        starts={
            name: math.inf if result is None else result.error for name, result in results.items()
        },
        scenario=scenario.replace(scale=replace(scenario.scale, levels=best.levels)),
    )


def _checked_cap(max_unreported: float, flat: PricedScale) -> float:
    cap = number("max_unreported (a share, such as 0.1 for 10%)", max_unreported, 0, 1, above=True)
    if cap <= (least := flat.books.unreported_accidents or 0):
        raise InputError(
            f"max_unreported is {cap:g}, but a share of {least:.4g} of the accidents lies below "
            "the deductible. Give a higher cap."
        )
    return cap


def check_portfolio(scenario: Scenario, policy: str, rated: bool) -> None:
    whole("the number of classes of a design", len(scenario.scale), 2, MAX_CLASSES)
    if scenario.driver.horizon:
        raise InputError("A design needs a stationary distribution. Leave the horizon out.")
    if scenario.continuous and policy == "optimal":
        raise InputError(
            "A design for drivers who respond needs whole periods. Give --periods 12 (key: "
            "periods), or --policy always."
        )
    frequency = Drivers.of_portfolio(scenario.replace(gamma_shape=None)).frequency
    if not np.isfinite(frequency).all() or (frequency.min() if rated else frequency.max()) == 0:
        raise InputError("A design needs frequencies that are finite and above 0. Fix them.")
    if scenario.accidents.gamma_shape is None and (rated or np.ptp(frequency) == 0):
        other = "" if rated else ", or a population of several frequencies"
        raise InputError(
            "These drivers do not differ in a risk that the scale could price. Give --gamma-shape "
            f"(key: gamma_shape){other}."
        )
