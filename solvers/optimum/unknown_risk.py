"""What it costs a driver not to know their own accident probability p.

    price = V[learning from a beta prior] - E[V[knowing p]]

This is Howard's value of information (1966), and is never negative. The expectation uses Gaussian
quadrature, with more nodes until the price has five digits. With fewer than three it warns.
"""

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError, warn
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.scenario.scenario import Scenario
from solvers.core.errors import ConvergenceError
from solvers.core.mixing import beta_nodes
from solvers.optimum.batches import solve_drivers
from solvers.optimum.methods import solve

_NODES = (32, 64, 128, 256, 512)  # doubled until the price converges


def price_of_not_knowing(scenario: ScenarioLike) -> Floats:
    """By class, how much more the Bayes-optimal driver pays than drivers who know their risk."""
    scenario = load_one_driver(scenario)
    if scenario.driver.prior_strength is None:
        raise InputError("This is for a driver who learns their risk. Set prior_strength.")
    learning = solve(scenario)
    if not np.isfinite(learning.values).all():  # beyond a float, and so is their difference
        return np.full(len(learning.values), np.nan)
    rounding = 10 * learning.error_bound
    price = learning.values - _value_with_known_risk(scenario, _NODES[0])
    for count in _NODES[1:]:
        previous = price
        price = learning.values - _value_with_known_risk(scenario, count)
        error = float(np.abs(price - previous).max())
        if error <= 1e-5 * price.max() + rounding:
            break
    if error > 1e-3 * price.max() + rounding:
        warn(f"The price of not knowing is only known to within {error:.2g}.")
    if price.min() < -(error + rounding):
        raise ConvergenceError(
            f"The price of not knowing came out at {price.min():.3g}, but it cannot be negative. "
            "Please report this scenario."
        )
    return np.maximum(price, 0)


def _value_with_known_risk(scenario: Scenario, nodes: int) -> Floats:
    """The mean value, over the prior, of drivers who know their risk."""
    strength = scenario.driver.prior_strength or 0
    mean = scenario.accidents.per_year
    probabilities, weights = beta_nodes(strength * mean, strength * (1 - mean), nodes)
    known = scenario.replace(prior_strength=None)
    return weights @ solve_drivers(known, frequency=-np.log1p(-probabilities)).values
