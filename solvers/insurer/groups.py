"""A portfolio's drivers in groups that are solved side by side, and their long run."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from bm_env.arrays import Floats
from solvers.core.behaviour import Behaviour, of_barriers
from solvers.core.linear import sparse_matrix
from solvers.core.population import Member
from solvers.core.yearly import law_of
from solvers.grader.policies import Gradable, behaviour_of
from solvers.markov.stationary import long_run_law
from solvers.optimum.drivers import batchable, batches


def behaviours(
    drivers: list[Member],
    policy: Gradable,
    observation: str | None = None,
    deterministic: bool = True,
) -> Iterator[tuple[list[Member], Behaviour]]:
    """Drivers who differ only in frequency and interest are handled side by side."""
    groups = defaultdict(list)
    for member in drivers:
        own = policy if member.type.rational else "always"
        name = own if isinstance(own, str) else None
        taste = (member.type.risk_aversion, id(member.type.utility)) if name == "optimal" else None
        groups[name, taste, id(member.type.losses), id(member.portfolio)].append(member)
    for (name, *_), group in groups.items():
        first, own = group[0].scenario(), name or policy
        if name in ("always", "never"):  # these take no notice of the driver's utility
            first = first.replace(risk_aversion=0)
        if not batchable(first) or name in (None, "rule"):
            for member in group:
                yield [member], behaviour_of(member.scenario(), own, observation, deterministic)
            continue
        discount = np.array([member.discount for member in group])
        frequency = np.array([member.frequency for member in group])
        fixed = None if name == "optimal" else behaviour_of(first, own).barriers
        for rows, bellman in batches(first.model, frequency, discount):
            if fixed is None:
                barriers = bellman.optimise().sweep.barriers
            else:
                barriers = np.broadcast_to(fixed, (len(group[rows]), *fixed.shape))
            yield group[rows], of_barriers(first.model, barriers).at_frequency(frequency[rows])


def long_run_laws(behaviour: Behaviour) -> Floats:
    """(drivers, classes): of each driver, from the entry class."""
    outcomes, entry = behaviour.model.within.outcomes, behaviour.model.scenario.scale.entry
    moves = law_of(behaviour).reshape(-1, *outcomes.shape)
    return np.array([long_run_law(sparse_matrix(outcomes, each), entry)[0] for each in moves])


def reports_by_state(behaviour: Behaviour) -> Floats:
    """(drivers, states, kinds): the chance that an accident is reported."""
    model, report = behaviour.model, behaviour.report.reshape(-1, *behaviour.report.shape[-2:])
    return report[:, model.class_index[: model.size]] if behaviour.steady else report
