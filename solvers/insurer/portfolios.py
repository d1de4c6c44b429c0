"""A portfolio of drivers who differ. With w a type's weight, f its frequency and p its own
stationary law,

    law = sum of w p            relativity[class] = sum of w f p[class] / law[class] / sum of w f

which are those of Norberg (1976). Over types this is exact; over a gamma it is a quadrature, whose
error is reported.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bm_env.arrays import Floats, weighted
from bm_env.errors import InputError
from bm_env.files.loading import ScenarioLike, load_one_driver
from solvers.core.drivers import Drivers
from solvers.grader.policies import Gradable
from solvers.insurer.long_run import long_runs
from solvers.markov.chains import Books


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The long run of a portfolio.

    Attributes:
        relativities: Norberg's: by class, the mean frequency of its drivers over the portfolio's.
            NaN in a class that stays empty.
        quadrature_error: With a gamma, the most that a class's share moves on half the nodes.
        classes, stationary: The labels, and the share of drivers in each.
        mean_premium, books: For each driver and year.
    """

    classes: tuple[str, ...]
    stationary: Floats
    mean_premium: float
    relativities: Floats
    books: Books
    quadrature_error: float


def portfolio(
    scenario: ScenarioLike,
    policy: Gradable = "optimal",
    *,
    observation: str | None = None,
    deterministic: bool = True,
    progress: Callable[[float], object] | None = None,
) -> Portfolio:
    """The portfolio when its rational types follow `policy`: by default, each its own optimum.

    "always" gives the portfolio without bonus hunger. `observation` and `deterministic` are as in
    `grade`. `progress` gets each new share of the work.
    """
    scenario = load_one_driver(scenario)
    if scenario.driver.horizon:
        raise InputError("A portfolio needs a stationary law. Leave the horizon out.")
    drivers, scale = Drivers.of_portfolio(scenario), scenario.scale
    mix, by_risk, halved = np.zeros((3, len(scale)))
    accounts = np.zeros(7)
    for group, laws, by_class in long_runs(drivers, policy, observation, deterministic):
        shares = group.weight[:, None] * laws
        mix += shares.sum(axis=0)
        by_risk += np.minimum(group.frequency, 1e100) @ shares
        halved += shares[group.node % 2 == 0].sum(axis=0)
        accounts += weighted(shares, by_class).sum(axis=(1, 2))
        if progress:
            progress(len(group) / len(drivers))
    with np.errstate(invalid="ignore"):
        relativities = by_risk / mix / by_risk.sum()
    error = (
        float(np.abs(halved / halved.sum() - mix).max()) if scenario.accidents.gamma_shape else 0.0
    )
    books = Books(*accounts.tolist())
    return Portfolio(scale.classes, mix, float(mix @ scale.premiums), relativities, books, error)
