"""Groups a portfolio's drivers to solve them together, and finds their long-run figures."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints, weighted
from bm_env.policy.observation import Layout
from solvers.core.behaviour import Behaviour, of_barriers
from solvers.core.drivers import Drivers
from solvers.core.yearly import transition_probabilities_of
from solvers.grader.policies import Gradable, behaviour_of
from solvers.markov.chains import yearly_accounts
from solvers.markov.stationary import stationary_distributions
from solvers.optimum.batches import batch_rows, batchable, batches
from solvers.optimum.policy_iteration import fixed_point
from solvers.optimum.years_of_drivers import optimal_years

# the starting values for solving each batch of drivers
LastValues = dict[tuple[bytes, bytes], Floats]


class YearOfDrivers(NamedTuple):
    """What one year does to a batch of drivers, from each class."""

    group: Drivers
    targets: Ints  # (classes, outcomes): next year's class
    probabilities: Floats  # (drivers, classes, outcomes)
    accounts: Floats  # (entries of `Books`, drivers, classes)


class LongRun(NamedTuple):
    group: Drivers
    distributions: Floats  # (drivers, classes)
    accounts: Floats  # as in `YearOfDrivers`


def one_year(
    drivers: Drivers,
    policy: Gradable,
    observation: Layout | None = None,
    deterministic: bool = True,
) -> Iterator[YearOfDrivers]:
    scenario = drivers.scenario
    for own, group in _groups(drivers, policy):
        if scenario.continuous and len(group) > 1 and isinstance(own, str) and own == "optimal":
            yield from _optimal_in_continuous_time(group)
            continue
        for batch, behaviour in _behaviours(group, own, observation, deterministic, {}):
            targets = behaviour.model.within.outcomes
            probabilities = transition_probabilities_of(behaviour).reshape(-1, *targets.shape)
            accounts = yearly_accounts(behaviour).reshape(-1, len(batch), len(scenario.scale))
            yield YearOfDrivers(batch, targets, probabilities, accounts)


def long_runs(
    drivers: Drivers,
    policy: Gradable,
    observation: Layout | None = None,
    deterministic: bool = True,
) -> Iterator[LongRun]:
    entry = drivers.scenario.scale.entry
    for year in one_year(drivers, policy, observation, deterministic):
        distributions = stationary_distributions(year.targets, year.probabilities, entry)
        yield LongRun(year.group, distributions, year.accounts)


def behaviours(
    drivers: Drivers, policy: str, last_values: LastValues | None = None
) -> Iterator[tuple[Drivers, Behaviour]]:
    """Yield each batch of drivers with its behaviour.

    A search that solves the same drivers repeatedly passes `last_values`, to warm-start them.
    """
    for own, group in _groups(drivers, policy):
        yield from _behaviours(group, own, None, True, {} if last_values is None else last_values)


def _groups(drivers: Drivers, policy: Gradable) -> Iterator[tuple[Gradable, Drivers]]:
    """Group drivers who differ only in frequency and discount, with the policy that they follow."""
    groups = defaultdict(list)
    for row, factor in enumerate(drivers.premium_factor.tolist()):
        driver_type = drivers.type_of(row)
        own = policy if driver_type.rational else "always"
        name = own if isinstance(own, str) else None
        preferences = (
            (driver_type.risk_aversion, id(driver_type.utility)) if name == "optimal" else None
        )
        groups[name, preferences, id(driver_type.losses), factor].append(row)
    return ((name or policy, drivers[np.array(rows)]) for (name, *_), rows in groups.items())


def _behaviours(
    group: Drivers,
    policy: Gradable,
    observation: Layout | None,
    deterministic: bool,
    last_values: LastValues,
) -> Iterator[tuple[Drivers, Behaviour]]:
    first = group.scenario_of(0)
    name = policy if isinstance(policy, str) else None
    if name in ("always", "never"):  # these do not depend on the driver
        first = first.replace(risk_aversion=0) if not first.driver.neutral else first
        barriers = behaviour_of(first, name).barriers
        for rows in batch_rows(first.model, len(group), len(barriers)):
            batch = group[rows]
            shared = np.broadcast_to(barriers, (len(batch), *barriers.shape))
            yield batch, of_barriers(first.model, shared).at_frequency(batch.frequency)
    elif name == "optimal" and batchable(first):
        for rows, bellman in batches(first.model, group):
            batch = group[rows]
            key = batch.type_index.tobytes(), batch.node.tobytes()
            backup = fixed_point(bellman, last_values.get(key)).backup
            last_values[key] = backup.values.copy()
            yield batch, of_barriers(first.model, backup.barriers).at_frequency(batch.frequency)
    else:
        for row in range(len(group)):
            own = behaviour_of(group.scenario_of(row), policy, observation, deterministic)
            yield group[row : row + 1], own


def _optimal_in_continuous_time(group: Drivers) -> Iterator[YearOfDrivers]:
    scenario = group.scenario_of(0)
    model = scenario.model
    for batch, years in optimal_years(model, group):
        accidents = np.broadcast_to(batch.frequency[:, None], years.held.shape)
        losses = weighted(accidents, np.array(scenario.mean_loss))
        claimed = np.where(years.reported > 0, np.maximum(losses - years.held, 0), 0)
        premiums = np.broadcast_to(scenario.scale.premiums, losses.shape)
        paid = np.maximum(claimed - years.retained, 0)
        accounts = np.array(
            [premiums, accidents, years.reported, losses, years.held, claimed, paid]
        )
        yield YearOfDrivers(batch, model.within.outcomes, years.distribution, accounts)


def reports_by_state(behaviour: Behaviour) -> Floats:
    """(drivers, states, kinds): the probability that an accident is reported."""
    model = behaviour.model
    report = behaviour.report.reshape(-1, *behaviour.report.shape[-2:])
    return report[:, model.class_index[: model.size]] if behaviour.steady else report
