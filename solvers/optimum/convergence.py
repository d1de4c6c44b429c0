"""What value and policy iteration share: when to stop, the error bound, and the iterates so far.

With d the discount, any values v have  max |T v - optimum| <= d / (1 - d) * max |T v - v|
(Puterman, 1994, theorem 6.3.1). That, plus an allowance for rounding, is each iterate's bound.
"""

from collections.abc import Callable

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats, largest
from bm_env.errors import InputError
from solvers.core.errors import ConvergenceError
from solvers.optimum.bellman import Backup, Bellman, Iterate


class NotConverged(ConvergenceError):
    """The limit of iterations is reached. `iterates` holds those that were kept."""

    iterates: list[Iterate]


class Convergence:
    """Records an iteration's backups. It keeps the last one, or with `history` all of them."""

    def __init__(
        self, bellman: Bellman, tolerance: float, max_iterations: int, history: bool = False
    ) -> None:
        self.max_iterations = max_iterations
        self._kept: list[tuple[Backup, int, float]] = []  # with its number and residual
        self._bellman = bellman
        self._history = history
        self._count = 0
        self._residual = self._previous_residual = np.inf
        discount = largest(np.asarray(bellman.discount))
        self._small_residual = max(tolerance * (1 - discount), bellman.rounding)

    def record(self, values: Floats, backup: Backup) -> None:
        self._count += 1
        self._previous_residual = self._residual
        self._residual = self._bellman.residual(values, backup)
        if not self._history:
            self._kept.clear()
        elif self._count * backup.by_state.size > limits.OBSERVED // 4:
            raise InputError(
                f"The history does not fit in memory after {self._count:,} iterations. Raise the "
                "tolerance, or leave history out."
            )
        self._kept.append((backup, self._count, self._residual))

    @property
    def iterates(self) -> list[Iterate]:
        return [Iterate(backup, count, self._bound(x)) for backup, count, x in self._kept]

    def _bound(self, residual: float) -> Floats:
        bellman = self._bellman
        change = min(bellman.relative_change(residual), 1e300)  # the discount may be 0
        return np.asarray(
            (bellman.discount * change + bellman.worst_rounding) / (1 - bellman.discount)
        )

    def is_within_tolerance(self) -> bool:
        """Whether max |T v - v| <= tolerance * (1 - d), relative to the largest value.

        A residual as small as the rounding error of a backup is always enough.
        """
        return self._residual <= self._small_residual

    def is_stalled_by_rounding(self) -> bool:
        """Whether the residual has stopped falling, within 1,000 times the rounding error."""
        return self._previous_residual <= self._residual < 1e3 * self._bellman.rounding

    def failure(self, fix: str) -> NotConverged:
        error = NotConverged(
            f"The values still change by {self._residual:.1e} (relative) after "
            f"{self.max_iterations:,} iterations. {fix}"
        )
        error.iterates = self.iterates
        return error


# The loop of value or policy iteration, from these values.
Loop = Callable[[Bellman, Floats, Convergence], None]


def converge(
    loop: Loop,
    bellman: Bellman,
    values: Floats,
    tolerance: float,
    max_iterations: int,
    history: bool = False,
) -> list[Iterate]:
    """The iterates that are kept. Under a horizon, one backup is all of backward induction."""
    if horizon := bellman.model.scenario.driver.horizon:
        error = np.array(horizon * bellman.worst_rounding)
        return [Iterate(bellman.backup(values), horizon, error)]
    convergence = Convergence(bellman, tolerance, max_iterations, history)
    loop(bellman, values, convergence)
    return convergence.iterates
