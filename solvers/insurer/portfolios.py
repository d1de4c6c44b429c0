"""A portfolio of drivers who differ. With w a type's weight, f its frequency and p its own
stationary law,

    law = sum of w p            relativity[class] = sum of w f p[class] / law[class] / sum of w f

which are those of Norberg (1976). Over types this is exact; over a gamma it is a quadrature, whose
error is reported.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bm_env.arrays import Floats, weighted
from bm_env.errors import InputError
from bm_env.files.loading import ScenarioLike, load_one_driver
from solvers.core.behaviour import Behaviour, of_barriers
from solvers.core.linear import sparse_matrix
from solvers.core.population import Member, members
from solvers.core.yearly import law_of
from solvers.grader.policies import Gradable, behaviour_of
from solvers.markov.chains import Books, yearly_accounts
from solvers.markov.stationary import long_run_law
from solvers.optimum.drivers import batchable, batches


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The long run of a portfolio.

    Attributes:
        relativities: Norberg's: by class, the mean frequency of its drivers over the portfolio's.
            NaN in a class that stays empty.
        quadrature_error: With a gamma, the most that a class's share moves on half the nodes.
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
    drivers, scale = members(scenario), scenario.scale
    mix, by_risk, halved = np.zeros((3, len(scale)))
    accounts = np.zeros(7)
    for group, behaviour in _behaviours(drivers, policy, observation, deterministic):
        outcomes = behaviour.model.within.outcomes
        moves = law_of(behaviour)
        moves = moves.reshape(-1, *outcomes.shape)
        by_class = yearly_accounts(behaviour).reshape(len(accounts), len(group), -1)
        for row, member in enumerate(group):
            law = member.weight * long_run_law(sparse_matrix(outcomes, moves[row]), scale.entry)[0]
            mix += law
            by_risk += min(member.frequency, 1e100) * law
            halved += (member.node % 2 == 0) * law
            accounts += weighted(law, by_class[:, row]).sum(axis=-1)
        if progress:
            progress(len(group) / len(drivers))
    with np.errstate(invalid="ignore"):
        relativities = by_risk / mix / by_risk.sum()
    error = (
        float(np.abs(halved / halved.sum() - mix).max()) if scenario.accidents.gamma_shape else 0.0
    )
    books = Books(*accounts.tolist())
    return Portfolio(scale.classes, mix, float(mix @ scale.premiums), relativities, books, error)


def _behaviours(
    drivers: list[Member], policy: Gradable, observation: str | None, deterministic: bool
) -> Iterator[tuple[list[Member], Behaviour]]:
    """Drivers who differ only in frequency and interest are handled side by side."""
    groups = defaultdict(list)
    for member in drivers:
        own = policy if member.type.rational else "always"
        name = own if isinstance(own, str) else None
        taste = (member.type.risk_aversion, id(member.type.utility)) if name == "optimal" else None
        groups[name, taste, id(member.type.losses)].append(member)
    for (name, _, _), group in groups.items():
        first, own = group[0].scenario(), name or policy
        if name in ("always", "never"):  # these take no notice of the driver's utility
            first = first.replace(risk_aversion=0)
        if not batchable(first) or name in (None, "rule"):
            for member in group:
                yield [member], behaviour_of(member.scenario(), own, observation, deterministic)
            continue
        usual = group[0].portfolio.driver.yearly_discount
        interests = (member.type.interest for member in group)
        discount = np.array([usual if rate is None else 1 / (1 + rate) for rate in interests])
        frequency = np.array([member.frequency for member in group])
        fixed = None if name == "optimal" else behaviour_of(first, own).barriers
        for rows, bellman in batches(first.model, frequency, discount):
            if fixed is None:
                barriers = bellman.optimise().sweep.barriers
            else:
                barriers = np.broadcast_to(fixed, (len(group[rows]), *fixed.shape))
            yield group[rows], of_barriers(first.model, barriers).at_frequency(frequency[rows])
