"""What may be graded."""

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

# The names are "optimal", "rule", "always" and "never". An array holds barriers by class, or by
# class and kind, which are used all year.
Policy = str | ArrayLike | BarrierPolicy | Predictor | PolicyFunction
