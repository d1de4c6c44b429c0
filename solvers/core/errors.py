"""The error of a solver that cannot vouch for its answer."""


class ConvergenceError(RuntimeError):
    """A solver or sampler reached its cap. The message says what to change."""
