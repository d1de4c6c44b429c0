"""A portfolio's drivers in groups that are solved side by side, and their long run."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, weighted
from bm_env.model.states import Model
from bm_env.scenario.scenario import Scenario
from solvers.core.behaviour import Behaviour, of_barriers
from solvers.core.population import Member
from solvers.core.yearly import law_of
from solvers.grader.policies import Gradable, behaviour_of
from solvers.markov.chains import yearly_accounts
from solvers.markov.stationary import long_run_laws
from solvers.optimum.drivers import batch_rows, batchable, batches
from solvers.optimum.many_in_time import optimal_years


class LongRun(NamedTuple):
    group: list[Member]
    laws: Floats  # (drivers, classes)
    accounts: Floats  # (entries of `Books`, drivers, classes): a year from each class


def long_runs(
    drivers: list[Member],
    policy: Gradable,
    observation: str | None = None,
    deterministic: bool = True,
) -> Iterator[LongRun]:
    for own, group in _alike(drivers, policy):
        first = group[0].scenario()
        if first.continuous and len(group) > 1 and isinstance(own, str) and own == "optimal":
            yield from _optimal_in_time(first.model, group)
            continue
        for some, behaviour in _behaviours(first, group, own, observation, deterministic):
            accounts = yearly_accounts(behaviour).reshape(-1, len(some), len(first.scale))
            yield LongRun(some, laws_under(behaviour), accounts)


def behaviours(drivers: list[Member], policy: str) -> Iterator[tuple[list[Member], Behaviour]]:
    for own, group in _alike(drivers, policy):
        yield from _behaviours(group[0].scenario(), group, own, None, True)


def _alike(drivers: list[Member], policy: Gradable) -> Iterator[tuple[Gradable, list[Member]]]:
    """Drivers who differ only in frequency and interest, with the policy that they follow."""
    groups = defaultdict(list)
    for member in drivers:
        own = policy if member.type.rational else "always"
        name = own if isinstance(own, str) else None
        taste = (member.type.risk_aversion, id(member.type.utility)) if name == "optimal" else None
        groups[name, taste, id(member.type.losses), id(member.portfolio)].append(member)
    return ((name or policy, group) for (name, *_), group in groups.items())


def _behaviours(
    first: Scenario,
    group: list[Member],
    policy: Gradable,
    observation: str | None,
    deterministic: bool,
) -> Iterator[tuple[list[Member], Behaviour]]:
    """`first` is the scenario of the group's first driver."""
    name = policy if isinstance(policy, str) else None
    frequency = np.array([member.frequency for member in group])
    if name in ("always", "never"):  # these take no notice of the driver
        first = first.replace(risk_aversion=0) if not first.driver.neutral else first
        barriers = behaviour_of(first, name).barriers
        for rows in batch_rows(first.model, len(group), len(barriers)):
            shared = np.broadcast_to(barriers, (len(group[rows]), *barriers.shape))
            yield group[rows], of_barriers(first.model, shared).at_frequency(frequency[rows])
    elif name == "optimal" and batchable(first):
        discount = np.array([member.discount for member in group])
        for rows, bellman in batches(first.model, frequency, discount):
            barriers = bellman.optimise().sweep.barriers
            yield group[rows], of_barriers(first.model, barriers).at_frequency(frequency[rows])
    else:
        for member in group:
            yield [member], behaviour_of(member.scenario(), policy, observation, deterministic)


def _optimal_in_time(model: Model, group: list[Member]) -> Iterator[LongRun]:
    scenario = model.scenario
    frequency, discount = np.array([(each.frequency, each.discount) for each in group]).T
    for rows, years in optimal_years(model, frequency, discount):
        accidents = np.broadcast_to(frequency[rows, None], years.held.shape)
        losses = weighted(accidents, np.array(scenario.mean_loss))
        claimed = np.where(years.reported > 0, np.maximum(losses - years.held, 0), 0)
        premiums = np.broadcast_to(scenario.scale.premiums, losses.shape)
        paid = np.maximum(claimed - years.retained, 0)
        accounts = np.array(
            [premiums, accidents, years.reported, losses, years.held, claimed, paid]
        )
        laws = long_run_laws(model.within.outcomes, years.law, scenario.scale.entry)
        yield LongRun([group[row] for row in rows], laws, accounts)


def laws_under(behaviour: Behaviour) -> Floats:
    """(drivers, classes): the long-run law of each driver, from the entry class."""
    outcomes, entry = behaviour.model.within.outcomes, behaviour.model.scenario.scale.entry
    return long_run_laws(outcomes, law_of(behaviour).reshape(-1, *outcomes.shape), entry)


def reports_by_state(behaviour: Behaviour) -> Floats:
    """(drivers, states, kinds): the chance that an accident is reported."""
    model, report = behaviour.model, behaviour.report.reshape(-1, *behaviour.report.shape[-2:])
    return report[:, model.class_index[: model.size]] if behaviour.steady else report
