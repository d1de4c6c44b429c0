"""The error of a solver that cannot guarantee its answer."""


class ConvergenceError(RuntimeError):
    """A solver or sampler reached its iteration limit. The message says what to change."""
