"""A portfolio of drivers who differ.

With w a type's weight, f its frequency and p its own stationary distribution, the portfolio's
distribution and relativities are

    share = sum of w p        relativity[class] = sum of w f p[class] / share[class] / sum of w f

as in Norberg (1976). Over types this is exact. Over a gamma distribution it is a quadrature, whose
error is reported.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bm_env.arrays import Floats, weighted
from bm_env.display import Displayed, ShownCell, Table
from bm_env.errors import InputError
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.policy.observation import Layout
from bm_env.terms.scale import Scale, by_class
from solvers.core.drivers import Drivers
from solvers.grader.policies import Gradable, layout_for
from solvers.insurer.long_run import long_runs
from solvers.markov.chains import Books


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio(Displayed):
    """The long-run figures of a portfolio.

    Attributes:
        relativities: Norberg's relativities: the mean frequency of the drivers in each class,
            divided by that of the portfolio. A class that stays empty has NaN.
        quadrature_error: With a gamma distribution, the largest change in a class's share when only
            half the quadrature nodes are used.
        scale, classes, stationary: The scale, its labels, and the share of drivers in each class.
        mean_premium, books: The mean premium, and the insurer's premiums and claims, for one driver
            and one year.
    """

    classes: tuple[str, ...]
    stationary: Floats
    mean_premium: float
    relativities: Floats
    books: Books
    quadrature_error: float
    scale: Scale | None = None

    def _tabulated(self) -> Table:
        columns = {"class": self.classes} if self.scale is None else by_class(self.scale)
        figures = {"share": self.stationary, "relativity": self.relativities}
        return Table("portfolio", "", {**columns, **figures}, self.stationary)

    def _headline(self) -> dict[str, ShownCell]:
        unreported = self.books.unreported_accidents
        return {"mean_premium": self.mean_premium, "unreported_accidents": unreported}


def portfolio(
    scenario: ScenarioLike,
    policy: Gradable = "optimal",
    *,
    observation: Layout | None = None,
    deterministic: bool = True,
    progress: Callable[[float], object] | None = None,
) -> Portfolio:
    """The long-run figures of a portfolio whose rational types follow `policy`.

    By default each type follows its own optimal policy. "always" gives the portfolio without bonus
    hunger. `observation` and `deterministic` are as in `grade`. `progress` is called with each
    newly completed share of the work.
    """
    observation = layout_for(policy, scenario, observation)
    scenario = load_one_driver(scenario)
    if scenario.driver.horizon:
        raise InputError("A portfolio needs a stationary distribution. Leave the horizon out.")
    drivers = Drivers.of_portfolio(scenario)
    scale = scenario.scale
    stationary, by_risk, on_half_nodes = np.zeros((3, len(scale)))
    accounts = np.zeros(7)
    for group, distributions, of_classes in long_runs(drivers, policy, observation, deterministic):
        shares = group.weight[:, None] * distributions
        stationary += shares.sum(axis=0)
        by_risk += np.minimum(group.frequency, 1e100) @ shares
        on_half_nodes += shares[group.node % 2 == 0].sum(axis=0)
        accounts += weighted(shares, of_classes).sum(axis=(1, 2))
        if progress:
            progress(len(group) / len(drivers))
    with np.errstate(invalid="ignore"):
        relativities = by_risk / stationary / by_risk.sum()
    error = (
        float(np.abs(on_half_nodes / on_half_nodes.sum() - stationary).max())
        if scenario.accidents.gamma_shape
        else 0.0
    )
    books = Books(*accounts.tolist())
    return Portfolio(
        scale.classes,
        stationary,
        float(stationary @ scale.premiums),
        relativities,
        books,
        error,
        scale,
    )
