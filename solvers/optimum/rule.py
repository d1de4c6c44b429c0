"""The myopic baseline ("rule"): the best barriers of a driver who expects no further accident.

For a risk-neutral driver, with d the discount of a step and w the weight of a unit paid for a loss,

    barrier = deductible + sum over steps t >= 1 of d^t (premium if reported - premium if held) / w

along the two claim-free paths. It needs only the contract, so a learner should beat it. It is
computed exactly as the optimum at frequency 0, which also defines it for every other driver.
"""

import numpy as np

from bm_env.policy.barriers import BarrierPolicy
from bm_env.scenario.scenario import Scenario
from solvers.optimum.operators import bellman_operator
from solvers.optimum.policy_iteration import optimum_of


def rule(scenario: Scenario) -> BarrierPolicy:
    accident_free = scenario.without_portfolio().replace(frequency=0, prior_strength=None)
    barriers = optimum_of(bellman_operator(accident_free.model)).backup.barriers
    if scenario.driver.prior_strength is None:
        return BarrierPolicy(scenario, barriers)
    # This baseline has no belief: states that differ only in past accidents share a barrier.
    model = scenario.model
    no_accidents = np.zeros_like(model.accidents)
    matching_states = accident_free.model.find(
        model.class_index, model.claims, model.period, model.year, no_accidents
    )
    return BarrierPolicy(scenario, barriers[matching_states[: model.size]])
