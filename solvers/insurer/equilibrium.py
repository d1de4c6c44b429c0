"""Amounts at which the insurer's premiums and claims balance.

Both are roots in one unknown, a factor on the losses or the base premium, of

    premium income - claims = 0

in the long run, to about eleven digits. If the difference jumps across 0, the result says so.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from bm_env.display import Displayed, ShownCell, Table, table_of
from bm_env.errors import InputError
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.policy.barriers import BarrierPolicy
from bm_env.policy.types import Policy
from bm_env.scenario.scenario import Scenario
from solvers.core.errors import ConvergenceError
from solvers.grader.black_box import as_numbers
from solvers.insurer.portfolios import portfolio
from solvers.markov.chains import Books, chain


def equilibrium_losses(scenario: ScenarioLike) -> Scenario:
    """The `scenario` with its losses scaled to actuarial equilibrium.

    As in Charpentier, David and Elie, this means that with every accident reported, the stationary
    mean premium equals a year's mean loss.
    """
    scenario = load_one_driver(scenario)
    if scenario.driver.horizon:
        raise InputError(
            "Actuarial equilibrium needs a stationary distribution. Leave the horizon out."
        )
    for _ in range(200):  # once is enough, unless scaling moves losses between bands
        books = chain(scenario, np.zeros(len(scenario.scale))).books
        if not (0 < books.losses < math.inf and books.premium > 0):
            raise InputError(
                "Actuarial equilibrium needs premiums, accidents and a finite mean loss. "
                "Change the severity distribution or the frequency."
            )
        factor = books.premium / books.losses
        if abs(factor - 1) < 1e-12:
            return scenario
        scenario = scenario.with_losses_scaled(factor)
    raise ConvergenceError("No mean loss is in equilibrium with these bands. Set it by hand.")


@dataclass(frozen=True, repr=False)
class Balance(Displayed):
    """The break-even `base_premium`, at which premium income equals claims paid.

    `books` holds the insurer's premiums and claims at that premium. If there is no such premium,
    both are None and `reason` says why.
    """

    base_premium: float | None
    books: Books | None
    reason: str = ""

    def _tabulated(self) -> Table:
        books = {} if self.books is None else table_of(self.books).columns
        return Table("balance", self.reason, {"base premium": [self.base_premium], **books})

    def _headline(self) -> dict[str, ShownCell]:
        return {"base_premium": self.base_premium}


def balance(
    scenario: ScenarioLike,
    policy: Policy = "optimal",
    *,
    progress: Callable[[float], object] | None = None,
) -> Balance:
    """The base premium at which premiums equal claims, once drivers respond to it by a `policy`.

    Barriers change with the premium, so this is a fixed point. The search starts from the premium
    that would cover today's claims. `progress` is called with each base premium that is tried.
    """
    from scipy.optimize import brentq

    scenario = load_one_driver(scenario)
    if not (isinstance(policy, str | BarrierPolicy) or as_numbers(policy).ndim):
        # Observations measure losses in premiums, so a network would see other losses.
        raise InputError("balance takes barriers or a named policy. Pass the grade's barriers.")

    @cache
    def books(base: float) -> Books:
        if progress:
            progress(base)
        return portfolio(scenario.replace(base_premium=base), policy).books

    def surplus(base: float) -> float:
        return books(base).premium - books(base).claims_paid

    base = scenario.scale.base_premium
    current = books(base)
    if current.claims_paid == math.inf:
        return Balance(None, None, "the claims paid have an infinite mean")
    if current.claims_paid > 0 and current.premium > 0:
        base *= min(max(current.claims_paid / current.premium, 1e-6), 1e6)
    is_short = surplus(base) < 0
    factor = 1.1
    for _ in range(12):
        other = base * factor if is_short else base / factor
        if (surplus(other) < 0) != is_short:
            break
        base = other
        factor = min(factor**2, 1e3)
    else:
        side = "fall short of" if is_short else "cover"
        return Balance(None, None, f"premiums {side} the claims paid at every base premium tried")
    root = float(brentq(surplus, base, other, xtol=1e-11 * min(base, other), rtol=1e-11))
    if not books(root).premium or abs(surplus(root)) > 1e-7 * books(root).premium:
        return Balance(
            None,
            None,
            f"premiums less claims jump from loss to profit at a base premium of {root:.7g}, "
            "where a barrier crosses an observed amount",
        )
    return Balance(root, books(root))
