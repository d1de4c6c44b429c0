"""The types of policy that can be graded."""

from collections.abc import Callable
from typing import Any, Protocol

from numpy.typing import ArrayLike

from bm_env.arrays import Observations
from bm_env.policy.barriers import BarrierPolicy


class Predictor(Protocol):
    """A model of any library. `predict` gives actions, or the pair (actions, state)."""

    def predict(self, observations: Observations, /) -> Any: ...


# For each observation of a batch, an action or a probability of reporting: an array or a tensor.
PolicyFunction = Callable[[Observations], Any]

Policy = str | ArrayLike | BarrierPolicy | Predictor | PolicyFunction
"""Any policy that can be graded.

A policy may be a name: "optimal", "rule" (the myopic baseline), "always", "never" or "blind" (the
context-free baseline). It may also be an array of barriers by class, or by class and kind, which
apply all year; a `BarrierPolicy`; any object with `predict`; or a function from a batch of
observations to actions or probabilities of reporting.
"""
