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

_MAX_DENSE_STATES = 3000
_MAX_BATCHED_STATES = 150
_MAX_BATCH_ENTRIES = 5_000_000  # entries of the matrices that are eliminated together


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
    distribution = np.zeros(matrix.shape[0])
    weights = _absorption(matrix, sets, start) if len(sets) > 1 else np.ones(1)
    for states, weight in zip(sets, weights, strict=True):
        if weight > 0:
            distribution[states] = weight * _irreducible(matrix, states)
    return distribution, len(sets) == 1


def stationary_distributions(targets: Ints, probabilities: Floats, start: int) -> Floats:
    """The stationary distributions of many chains, as (chains, states).

    Each chain's rows put `probabilities` (chains, states, successors) on `targets`.

    For speed, chains with the same possible transitions are eliminated together, if they are small
    or their transitions are short.
    """
    count, size = probabilities.shape[:2]
    distributions = np.zeros((count, size))
    unsolved = np.ones(count, dtype=bool)
    band = int(np.abs(targets - np.arange(size)[:, None]).max())
    batch_size = _MAX_BATCH_ENTRIES // size**2 if size * band <= _MAX_BATCHED_STATES**2 else 1
    while unsolved.any():
        first = int(unsolved.argmax())
        matrix = sparse_matrix(targets, probabilities[first])
        if min(batch_size, unsolved.sum()) < 2 or len(sets := closed_sets(matrix)) > 1:
            distributions[first] = stationary_distribution(matrix, start)[0]
            unsolved[first] = False
            continue
        alike = np.flatnonzero(
            unsolved & ((probabilities > 0) == (probabilities[first] > 0)).all(axis=(1, 2))
        )
        alike = alike[:batch_size]
        dense = np.zeros((size, size, len(alike)))
        for successor, reached in enumerate(targets.T):
            dense[np.arange(size), reached] += probabilities[alike, :, successor].T
        closed = dense if len(sets[0]) == size else dense[np.ix_(sets[0], sets[0])]
        distributions[np.ix_(alike, sets[0])] = _gth_dense(closed).T
        unsolved[alike] = False
    return distributions


def _absorption(matrix: "csr_array", sets: list[Ints], start: int) -> Floats:
    """The probability of absorption in each closed set.

    If every closed set led straight back to `start`, this would be its share of the visits.
    """
    from scipy.sparse import csr_array

    label = np.full(matrix.shape[0], -1)
    for number, states in enumerate(sets):
        label[states] = number
    if label[start] >= 0:
        return np.arange(len(sets)) == label[start]
    entries = matrix.tocoo()
    closed = np.flatnonzero(label >= 0)
    kept = label[entries.row] < 0
    rows = np.append(entries.row[kept], closed)
    columns = np.append(entries.col[kept], np.full_like(closed, start))
    probabilities = np.append(entries.data[kept], np.ones(len(closed)))
    looped = csr_array((probabilities, (rows, columns)), entries.shape)
    visits = np.bincount(
        label[closed], stationary_distribution(looped, start)[0][closed], len(sets)
    )
    return visits / visits.sum()


def _irreducible(matrix: "csr_array", states: Ints) -> Floats:
    if len(states) < matrix.shape[0]:
        matrix = matrix[states][:, states]
    size = len(states)
    is_sparse = size > _MAX_DENSE_STATES or (size > 150 and matrix.nnz < 20 * size)
    if is_sparse and (distribution := _gth_sparse(matrix)) is not None:
        return distribution
    return _gth_dense(matrix.toarray()) if size <= _MAX_DENSE_STATES else _power_iteration(matrix)


def _gth_dense(matrix: Floats) -> Floats:
    """GTH elimination on a dense matrix. Any axes after the first two index several chains."""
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
    distribution = np.ones(matrix.shape[1:])
    for state in range(1, size):
        distribution[state] = (distribution[:state] * matrix[:state, state]).sum(axis=0) / exits[
            state
        ]
        # The largest stays 1, so nothing overflows.
        distribution[: state + 1] /= np.maximum(distribution[state], 1)
    return distribution / distribution.sum(axis=0)


def _gth_sparse(matrix: "csr_array") -> Floats | None:
    """Sparse GTH elimination, cheapest states first. It returns None if the matrix fills in."""
    size = matrix.shape[0]
    outgoing: list[dict[int, float]] = [{} for _ in range(size)]
    incoming: list[dict[int, float]] = [{} for _ in range(size)]
    entries = matrix.tocoo()
    for source, target, probability in zip(
        *(x.tolist() for x in (entries.row, entries.col, entries.data)), strict=True
    ):
        if source != target:
            outgoing[source][target] = incoming[target][source] = probability

    eliminated: list[tuple[int, float]] = []  # each state, with its probability of leaving
    remaining = list(range(size))
    max_cost = 4
    work = 30 * matrix.nnz
    while len(remaining) > 1:
        before = remaining
        remaining = []
        for state in before:
            cost = len(outgoing[state]) * len(incoming[state])
            if cost > max_cost or len(eliminated) == size - 1:
                remaining.append(state)
                continue
            if (work := work - cost) < 0:
                return None
            leaving = outgoing[state]
            outgoing[state] = {}
            eliminated.append((state, max(sum(leaving.values()), 1e-300)))
            for target in leaving:
                del incoming[target][state]
            for source, inward in incoming[state].items():
                row = outgoing[source]
                share = inward / eliminated[-1][1]
                del row[state]
                for target, outward in leaving.items():
                    if target != source:
                        row[target] = incoming[target][source] = (
                            row.get(target, 0) + share * outward
                        )
        max_cost *= 2
    return _back_substitute(eliminated, incoming)


def _back_substitute(
    eliminated: list[tuple[int, float]], incoming: list[dict[int, float]]
) -> Floats:
    """The distribution, from the states in order of removal and the transitions into each."""
    logs = [0.0] * len(incoming)  # on a long scale the probabilities exceed a float's range
    for state, exit_probability in reversed(eliminated):
        terms = [logs[source] + math.log(x) for source, x in incoming[state].items() if x > 0]
        top = max(terms, default=-1e300)
        logs[state] = top + math.log(
            (sum(math.exp(x - top) for x in terms) or 1) / exit_probability
        )
    distribution = np.exp(np.array(logs) - max(logs))
    return distribution / distribution.sum()


def _power_iteration(matrix: "csr_array") -> Floats:
    """Power iteration. A chain whose elimination fills in is well connected, so it mixes fast."""
    backward = matrix.T.tocsr()
    distribution = np.full(matrix.shape[0], 1 / matrix.shape[0])
    for _ in range(2000):
        before = distribution
        for _ in range(50):
            # A lazy chain has no period.
            distribution = 0.1 * distribution + 0.9 * (backward @ distribution)
        distribution /= distribution.sum()
        if np.abs(distribution - before).sum() < 1e-13:
            return distribution
    raise ConvergenceError(
        "The stationary distribution did not converge in 100,000 years. "
        "Use a scale with fewer classes."
    )
