"""A driver who must learn their own accident probability."""

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError
from bm_env.loading import ScenarioLike, load_scenario
from solvers.mixing import beta_nodes
from solvers.solution import solve


def price_of_not_knowing(scenario: ScenarioLike) -> Floats:
    """By class, the Bayes-optimal driver's cost above that of drivers who are told their risk."""
    scenario = load_scenario(scenario)
    if scenario.driver.prior_strength is None:
        raise InputError("This is for a driver who learns their risk. Set prior_strength.")
    strength, mean = scenario.driver.prior_strength or 0, scenario.accidents.per_year
    chances, weights = beta_nodes(strength * mean, strength * (1 - mean), 1 / 32)
    told = [
        solve(scenario.replace(probability=chance, prior_strength=None)).values
        for chance in np.nan_to_num(chances, nan=mean)
    ]
    with np.errstate(invalid="ignore"):
        return np.maximum(solve(scenario).values - weights @ told, 0)
