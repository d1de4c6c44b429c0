"""The stationary distribution of a Markov chain, by GTH elimination.

The method (Grassmann, Taksar and Heyman, 1985) never subtracts, so even a probability of 1e-100 has
a small relative error. It removes one state k at a time, by

    M[i, j] += M[i, k] M[k, j] / P(leaving k)

and then recovers the distribution by back substitution.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from bm_env.arrays import Floats, Ints
from solvers.core.errors import ConvergenceError
from solvers.core.linear import sparse_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DENSE = 3000
_SIDE_BY_SIDE = 150
_CELLS = 5_000_000  # of the matrices that are eliminated together


def closed_sets(matrix: "csr_array") -> list[Ints]:
    """The sets of states that the chain never leaves."""
    from scipy.sparse.csgraph import connected_components

    count, label = connected_components(matrix, connection="strong")
    if count == 1:
        return [np.arange(len(label))]
    source = np.repeat(label, np.diff(matrix.indptr))
    closed = np.flatnonzero(~np.isin(label, source[source != label[matrix.indices]]))
    closed = closed[np.argsort(label[closed], kind="stable")]
    return np.split(closed, np.flatnonzero(np.diff(label[closed])) + 1)


def period(matrix: "csr_array", states: Ints) -> int:
    """The period of a closed set: the greatest common divisor of its cycles' lengths."""
    from scipy.sparse.csgraph import dijkstra

    inner = matrix[states][:, states]
    if inner.diagonal().any():
        return 1
    # Before SciPy 1.15 it takes 32-bit indices only.
    inner.indices = inner.indices.astype(np.int32)
    inner.indptr = inner.indptr.astype(np.int32)
    depth = dijkstra(inner, indices=0, unweighted=True).astype(int)
    source, target = inner.nonzero()
    return int(np.gcd.reduce(depth[source] + 1 - depth[target]))


def stationary_distribution(matrix: "csr_array", start: int) -> tuple[Floats, bool]:
    """The share of time spent in each state from `start`, and whether any start gives the same."""
    sets = closed_sets(matrix)
    law = np.zeros(matrix.shape[0])
    weights = _absorption(matrix, sets, start) if len(sets) > 1 else np.ones(1)
    for states, weight in zip(sets, weights, strict=True):
        if weight > 0:
            law[states] = weight * _irreducible(matrix, states)
    return law, len(sets) == 1


def stationary_distributions(targets: Ints, chances: Floats, start: int) -> Floats:
    """(chains, states), of chains whose rows put `chances` (chains, states, moves) on `targets`.

    Chains with the same possible transitions are eliminated side by side, if they are small or
    their transitions are short.
    """
    count, size = chances.shape[:2]
    laws = np.zeros((count, size))
    left = np.ones(count, dtype=bool)
    band = int(np.abs(targets - np.arange(size)[:, None]).max())
    together = _CELLS // size**2 if size * band <= _SIDE_BY_SIDE**2 else 1
    while left.any():
        first = int(left.argmax())
        matrix = sparse_matrix(targets, chances[first])
        if min(together, left.sum()) < 2 or len(sets := closed_sets(matrix)) > 1:
            laws[first] = stationary_distribution(matrix, start)[0]
            left[first] = False
            continue
        alike = np.flatnonzero(left & ((chances > 0) == (chances[first] > 0)).all(axis=(1, 2)))
        alike = alike[:together]
        dense = np.zeros((size, size, len(alike)))
        for move, reached in enumerate(targets.T):
            dense[np.arange(size), reached] += chances[alike, :, move].T
        closed = dense if len(sets[0]) == size else dense[np.ix_(sets[0], sets[0])]
        laws[np.ix_(alike, sets[0])] = _dense(closed).T
        left[alike] = False
    return laws


def _absorption(matrix: "csr_array", sets: list[Ints], start: int) -> Floats:
    """The probability of ending in each closed set, from its visits if all lead back to `start`."""
    from scipy.sparse import csr_array

    label = np.full(matrix.shape[0], -1)
    for number, states in enumerate(sets):
        label[states] = number
    if label[start] >= 0:
        return np.arange(len(sets)) == label[start]
    moves = matrix.tocoo()
    closed = np.flatnonzero(label >= 0)
    kept = label[moves.row] < 0
    rows = np.append(moves.row[kept], closed)
    columns = np.append(moves.col[kept], np.full_like(closed, start))
    chances = np.append(moves.data[kept], np.ones(len(closed)))
    looped = csr_array((chances, (rows, columns)), moves.shape)
    visits = np.bincount(
        label[closed], stationary_distribution(looped, start)[0][closed], len(sets)
    )
    return visits / visits.sum()


def _irreducible(matrix: "csr_array", states: Ints) -> Floats:
    if len(states) < matrix.shape[0]:
        matrix = matrix[states][:, states]
    size = len(states)
    thin = size > _DENSE or (size > 150 and matrix.nnz < 20 * size)
    if thin and (law := _sparse(matrix)) is not None:
        return law
    return _dense(matrix.toarray()) if size <= _DENSE else _by_iteration(matrix)


def _dense(matrix: Floats) -> Floats:
    """Further axes after the two of the matrix count chains."""
    size = len(matrix)
    exits = np.ones(matrix.shape[1:])
    for last in range(size - 1, 0, -1):
        row = matrix[last, :last]
        exits[last] = np.maximum(row.sum(axis=0), 1e-300)
        if matrix[:last, :last].size < 10_000:
            matrix[:last, :last] += matrix[:last, last, None] * (row / exits[last])
        else:
            sources = np.flatnonzero(matrix[:last, last].reshape(last, -1).any(axis=1))
            first = row.reshape(last, -1).any(axis=1).argmax()
            matrix[sources, first:last] += matrix[sources, last, None] * (row[first:] / exits[last])
    law = np.ones(matrix.shape[1:])
    for state in range(1, size):
        law[state] = (law[:state] * matrix[:state, state]).sum(axis=0) / exits[state]
        law[: state + 1] /= np.maximum(law[state], 1)  # the largest stays 1, so nothing overflows
    return law / law.sum(axis=0)


def _sparse(matrix: "csr_array") -> Floats | None:
    """The same on dictionaries, cheapest states first. It gives up if the matrix fills."""
    size = matrix.shape[0]
    out: list[dict[int, float]] = [{} for _ in range(size)]
    into: list[dict[int, float]] = [{} for _ in range(size)]
    moves = matrix.tocoo()
    for source, target, chance in zip(
        *(x.tolist() for x in (moves.row, moves.col, moves.data)), strict=True
    ):
        if source != target:
            out[source][target] = into[target][source] = chance

    gone: list[tuple[int, float]] = []  # each with its probability of leaving
    left = list(range(size))
    cheap = 4
    work = 30 * matrix.nnz
    while len(left) > 1:
        before = left
        left = []
        for state in before:
            cost = len(out[state]) * len(into[state])
            if cost > cheap or len(gone) == size - 1:
                left.append(state)
                continue
            if (work := work - cost) < 0:
                return None
            leaving = out[state]
            out[state] = {}
            gone.append((state, max(sum(leaving.values()), 1e-300)))
            for target in leaving:
                del into[target][state]
            for source, inward in into[state].items():
                row = out[source]
                share = inward / gone[-1][1]
                del row[state]
                for target, outward in leaving.items():
                    if target != source:
                        row[target] = into[target][source] = row.get(target, 0) + share * outward
        cheap *= 2
    return _read_back(gone, into)


def _read_back(gone: list[tuple[int, float]], into: list[dict[int, float]]) -> Floats:
    """The distribution, from the states in order of removal and the transitions into each."""
    logs = [0.0] * len(into)  # on a long scale the probabilities exceed a float's range
    for state, leaves in reversed(gone):
        terms = [logs[source] + math.log(x) for source, x in into[state].items() if x > 0]
        top = max(terms, default=-1e300)
        logs[state] = top + math.log((sum(math.exp(x - top) for x in terms) or 1) / leaves)
    law = np.exp(np.array(logs) - max(logs))
    return law / law.sum()


def _by_iteration(matrix: "csr_array") -> Floats:
    """A chain whose elimination fills up is well connected, and so it mixes fast."""
    backward = matrix.T.tocsr()
    law = np.full(matrix.shape[0], 1 / matrix.shape[0])
    for _ in range(2000):
        before = law
        for _ in range(50):
            law = 0.1 * law + 0.9 * (backward @ law)  # standing still at times breaks a period
        law /= law.sum()
        if np.abs(law - before).sum() < 1e-13:
            return law
    raise ConvergenceError(
        "The stationary distribution did not converge in 100,000 years. "
        "Use a scale with fewer classes."
    )
