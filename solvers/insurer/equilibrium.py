"""Amounts at which the insurer's books balance.

Both are roots in one unknown, a factor on the losses or the base premium, of

    premium income - claims = 0

in the long run, to about eleven digits. Where the books jump across 0, it says so.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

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
    """The scenario with its losses scaled to actuarial equilibrium, as in Charpentier, David and
    Elie: with every accident reported, the stationary mean premium equals a year's mean loss."""
    scenario = load_one_driver(scenario)
    if scenario.driver.horizon:
        raise InputError("Actuarial equilibrium needs a stationary law. Leave the horizon out.")
    for _ in range(200):  # once is enough, unless scaling moves losses between bands
        books = chain(scenario, np.zeros(len(scenario.scale))).books
        if not (0 < books.losses < math.inf and books.premium > 0):
            raise InputError(
                "Actuarial equilibrium needs premiums, accidents and a finite mean loss. "
                "Change the loss law or the frequency."
            )
        factor = books.premium / books.losses
        if abs(factor - 1) < 1e-12:
            return scenario
        scenario = scenario.with_losses_scaled(factor)
    raise ConvergenceError("No mean loss is in equilibrium with these bands. Set it by hand.")


@dataclass(frozen=True)
class Balance:
    """A `base_premium` at which income equals claims paid, and its `books`; or None, and the
    `reason`.
    """

    base_premium: float | None
    books: Books | None
    reason: str = ""


def balance(
    scenario: ScenarioLike,
    policy: Policy = "optimal",
    *,
    progress: Callable[[float], object] | None = None,
) -> Balance:
    """The base premium that balances the books once drivers have responded to it by a `policy`.

    Barriers move with the premium, so this is a fixed point. The search starts from the premium
    that would balance today's claims. `progress` gets each base premium that is tried.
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
    today = books(base)
    if today.claims_paid == math.inf:
        return Balance(None, None, "the claims paid have an infinite mean")
    if today.claims_paid > 0 and today.premium > 0:
        base *= min(max(today.claims_paid / today.premium, 1e-6), 1e6)
    short, factor = surplus(base) < 0, 1.1
    for _ in range(12):
        other = base * factor if short else base / factor
        if (surplus(other) < 0) != short:
            break
        base, factor = other, min(factor**2, 1e3)
    else:
        side = "fall short of" if short else "cover"
        return Balance(None, None, f"premiums {side} the claims paid at every base premium tried")
    root = float(brentq(surplus, base, other, xtol=1e-11 * min(base, other), rtol=1e-11))
    if not books(root).premium or abs(surplus(root)) > 1e-7 * books(root).premium:
        return Balance(
            None,
            None,
            f"the books jump from loss to profit at a base premium of {root:.7g}, "
            "where a barrier crosses an observed amount",
        )
    return Balance(root, books(root))
