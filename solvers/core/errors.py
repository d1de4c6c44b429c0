"""The error of a solver that cannot guarantee its answer."""

from bm_env.policy.barriers import BarrierPolicy


class ConvergenceError(RuntimeError):
    """A solver or sampler reached its iteration limit. The message says what to change.

    After `solve`, `value_iteration` or `policy_iteration`, its `last_iterate` is the `Solution`
    that was reached, with that iterate's own `error_bound`. Otherwise it is None.
    """

    def __init__(self, *args: object, last_iterate: BarrierPolicy | None = None) -> None:
        super().__init__(*args)
        self.last_iterate = last_iterate
