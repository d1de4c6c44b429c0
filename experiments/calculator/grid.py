"""Barriers on a grid of base premiums, which is fine enough for linear interpolation."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

import solvers
from bm_env import InputError, Scenario, limits
from bm_env.arrays import Floats, Ints
from bm_env.errors import warn

PREMIUM_RANGE = 0.1, 100  # times the scenario's base premium
_TOLERANCE = 0.002  # at the middle of a step, before that step is halved once more
_MIN_STEP_RATIO = 1.001  # a barrier can jump, where a claim starts to lead to a better class
_MAX_POINTS = 400
_MAX_BARRIERS = 10_000_000


def barrier_grid(
    scenario: Scenario, states: Ints, progress: Callable[[float], object]
) -> tuple[Floats, Floats]:
    """The base premiums, and the barriers as a (states, kinds, base premiums) array."""
    found: dict[float, Floats] = {}

    def at(base: float) -> Floats:
        if base not in found:
            found[base] = solvers.solve(scenario.replace(base_premium=base)).state_barriers[states]
            if found[base].size * max(len(found), 20) > _MAX_BARRIERS:
                raise InputError(
                    f"The page would hold over the limit of {_MAX_BARRIERS:,} barriers. Use fewer "
                    "periods or classes."
                )
            progress(1)
        return found[base]

    low, high = (min(scenario.scale.base_premium * each, limits.MONEY) for each in PREMIUM_RANGE)
    steps = list(pairwise(np.geomspace(low, high, 10).tolist()))
    while steps and len(found) < _MAX_POINTS:
        low, high = steps.pop(0)
        middle = (low * high) ** 0.5
        share = (middle - low) / (high - low)
        exact = at(middle)
        with np.errstate(invalid="ignore"):  # a barrier may be infinite
            error = np.abs((1 - share) * at(low) + share * at(high) - exact)
        wrong = (error > _TOLERANCE * np.maximum(exact, 1e-6 * middle)) | (
            np.isinf(at(low)) != np.isinf(at(high))
        )
        if wrong.any() and high / low > _MIN_STEP_RATIO:
            steps += [(low, middle), (middle, high)]
    if steps:
        warn("The barriers change so abruptly with the premium that some may be off by over 0.5%.")
    bases = sorted(found)
    return np.array(bases), np.stack([found[base] for base in bases], axis=-1)
