"""Solves x = cost + discount * M x, where row i of M puts weights[i] on the columns targets[i].

M is stochastic and the discount is below 1, so the diagonal dominates and elimination is stable.
If a scale is too large and unordered for elimination, its costs are summed year by year to a
relative error of 1e-14, using the bounds of MacQueen (1966).
"""

import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack

from bm_env.arrays import Flags, Floats, Ints
from bm_env.model.year import Year

if TYPE_CHECKING:  # it is slow to import, and a plain solve does not need it
    from scipy.sparse import csr_array

# A solver maps costs (..., drivers, rows), and whether M is transposed, to x.
Solver = Callable[[Floats, bool], Floats]

_SMALL_SIZE = 64  # below this a dense solve beats any set-up
_MANY_DRIVERS = 128  # with this many drivers, one joint elimination beats a dense solve for each
_MAX_DENSE_EACH = 400  # up to this, a dense solve for each driver beats one sparse solve for all
_MAX_DENSE = 1500
_MAX_BAND_ENTRIES = 100_000_000


class Linear:
    """Picks a method once, from the sparsity pattern: dense, banded or iterative."""

    def __init__(self, targets: Ints) -> None:
        self.targets = targets
        self.size = size = len(targets)
        rows = np.arange(size)[:, None]
        self.band = None
        if size > _SMALL_SIZE:
            below = max(int((rows[:, 0] - targets.min(axis=1)).max()), 0)
            above = max(int((targets.max(axis=1) - rows[:, 0]).max()), 0)
            height = 2 * below + above + 1  # LAPACK's layout, with room for pivoting
            if height < min(size / 4, 400) and height * size <= _MAX_BAND_ENTRIES:
                self.band = below, above, height
                self._cells = (targets * height + (below + above + rows - targets)).ravel()
        if self.band is None and size <= _MAX_DENSE:
            self._cells = (targets * size + rows).ravel()  # LAPACK stores columns

    def solve(
        self, weights: Floats, cost: Floats, discount: Floats | float, stochastic: bool = True
    ) -> Floats:
        """Leading axes count drivers. `stochastic` says that each row of weights sums to 1."""
        size = self.size
        if cost.ndim > 1:
            return self._stacked(weights, cost, np.asarray(discount))
        if self.band is not None:
            below, above, height = self.band
            band = np.bincount(self._cells, weights.ravel() * -discount, height * size)
            band[below + above :: height] += 1
            return lapack.dgbsv(
                below, above, band.reshape(size, height).T, cost, overwrite_ab=True
            )[2]
        if size <= _MAX_DENSE:
            matrix = np.bincount(self._cells, weights.ravel() * -discount, size * size)
            diagonal = matrix[:: size + 1]
            diagonal += 1
            return lapack.dgesv(matrix.reshape(size, size).T, cost, overwrite_a=True)[2]
        matrix = sparse_matrix(self.targets, weights * discount)
        return _iterate(matrix, cost, float(discount)) if stochastic else _factorise(matrix, cost)

    def factorised(self, weights: Floats) -> Solver:
        """A solver for many costs, from a few drivers' discounted (drivers, rows, targets)."""
        count, size, width = weights.shape
        if size <= _SMALL_SIZE:
            cells = np.arange(count)[:, None] * size**2 + self._cells
            discounted = np.bincount(cells.ravel(), weights.ravel(), count * size**2)
            transposes = np.eye(size) - discounted.reshape(count, size, size)
            return lambda cost, transposed: np.linalg.solve(
                transposes if transposed else transposes.swapaxes(1, 2), cost[..., None]
            )[..., 0]

        # All drivers' matrices are factorised together, as one block-diagonal matrix.
        if self.band is not None:
            below, above, height = self.band
            cells = np.arange(count)[:, None] * height * size + self._cells
            band = -np.bincount(cells.ravel(), weights.ravel(), count * size * height)
            band[below + above :: height] += 1
            factors, pivots, _ = lapack.dgbtrf(
                band.reshape(-1, height).T, below, above, overwrite_ab=True
            )

            def solve(columns: Floats, transposed: bool) -> Floats:
                return lapack.dgbtrs(factors, below, above, columns, pivots, trans=transposed)[0]
        elif size <= _MAX_DENSE_EACH:
            matrices = np.stack([np.bincount(self._cells, -x.ravel(), size**2) for x in weights])
            matrices[:, :: size + 1] += 1
            own = [lapack.dgetrf(x.reshape(size, size).T, overwrite_a=True)[:2] for x in matrices]

            def solve(columns: Floats, transposed: bool) -> Floats:
                blocks = zip(own, np.split(columns, count), strict=True)
                return np.concatenate([lapack.dgetrs(*x, y, transposed)[0] for x, y in blocks])
        else:
            from scipy.sparse import identity
            from scipy.sparse.linalg import splu

            targets = (np.arange(count)[:, None, None] * size + self.targets).reshape(-1, width)
            discounted = sparse_matrix(targets, weights.reshape(-1, width))
            # The transpose's columns have a dominant diagonal, so it needs no pivoting.
            sparse = splu(
                (identity(count * size, format="csr") - discounted).T.tocsc(), diag_pivot_thresh=0
            )

            def solve(columns: Floats, transposed: bool) -> Floats:
                return sparse.solve(columns, "N" if transposed else "T")

        return lambda cost, transposed: solve(
            cost.reshape(-1, count * size).T, transposed
        ).T.reshape(cost.shape)

    def _stacked(self, weights: Floats, cost: Floats, discount: Floats) -> Floats:
        count, size = cost.shape
        if self.band is None and size > _MAX_DENSE:
            problems = zip(weights, cost, discount.ravel(), strict=True)
            return np.array([self.solve(*problem) for problem in problems])
        if size > _SMALL_SIZE or count < _MANY_DRIVERS:
            return self.factorised(weights * discount[..., None])(cost, False)
        # Gaussian elimination for all drivers at once, on the entries that can be nonzero. The
        # diagonal dominates, so it needs no pivoting.
        states = np.arange(size)
        result = cost.T.copy()
        matrix = np.zeros((size, size, count))
        filled = np.eye(size, dtype=bool)
        matrix[states, states] = 1
        for targets, probabilities in zip(
            self.targets.T, (weights * discount[..., None]).T, strict=True
        ):
            matrix[states, targets] -= probabilities
            filled[states, targets] = True
        for pivot in range(size):
            rows = pivot + 1 + filled[pivot + 1 :, pivot].nonzero()[0]
            columns = pivot + 1 + filled[pivot, pivot + 1 :].nonzero()[0]
            factors = matrix[rows, pivot] / matrix[pivot, pivot]
            matrix[rows[:, None], columns] -= factors[:, None] * matrix[pivot, columns]
            filled[rows[:, None], columns] = True
            result[rows] -= factors * result[pivot]
        for pivot in reversed(range(size)):
            known = pivot + 1 + filled[pivot, pivot + 1 :].nonzero()[0]
            result[pivot] -= (matrix[pivot, known] * result[known]).sum(axis=0)
            result[pivot] /= matrix[pivot, pivot]
        return result.T


_BY_YEAR: "weakref.WeakKeyDictionary[Year, Linear]" = weakref.WeakKeyDictionary()


def linear_for(year: Year) -> Linear:
    """The solver for a year's transitions between classes, which every policy shares."""
    linear = _BY_YEAR.get(year)
    if linear is None:
        linear = _BY_YEAR[year] = Linear(year.outcomes)
    return linear


def sparse_matrix(targets: Ints, weights: Floats) -> "csr_array":
    from scipy.sparse import csr_array

    size, width = weights.shape
    starts = np.arange(size + 1) * width
    matrix = csr_array((weights.flatten(), targets[:, :width].flatten(), starts), (size, size))
    matrix.eliminate_zeros()  # first, for speed: zeros may be most of the entries to sort
    matrix.sum_duplicates()
    return matrix


def _iterate(matrix: "csr_array", cost: Floats, discount: float) -> Floats:
    """Sum the costs year by year, as the factors of a large, unordered scale would fill memory.

    The rest is summed as a geometric series once a year costs the same from every class (MacQueen's
    bounds).
    """
    total = cost.copy()
    year = cost
    tail_factor = discount / (1 - discount)
    tolerance = 1e-14 * np.abs(cost).max()
    for _ in range(100_000):
        for _ in range(8):
            year = matrix @ year
            total += year
        low, high = year.min(), year.max()
        if discount * (high - low) <= tolerance:
            return total + tail_factor * (low + high) / 2
    return _factorise(matrix, cost)


def _factorise(matrix: "csr_array", cost: Floats) -> Floats:
    from scipy.sparse import identity
    from scipy.sparse.linalg import spsolve

    return spsolve((identity(len(cost), format="csr") - matrix).tocsc(), cost)


def can_reach(marked: Flags, targets: Ints, possible: Flags) -> Flags:
    """The rows from which possible transitions lead to a marked one."""
    while True:
        more = marked | (marked[targets] & possible).any(axis=1)
        if np.array_equal(more, marked):
            return marked
        marked = more
