"""Policy iteration on the problem as estimated from a `EmpiricalModel`.

With d the discount, c a state's accident probability and q its successor without one,

    V = quiet reward + d V[q] + c * mean over kinds and losses of (d * shift - extra cost)

where the shift is the value of the state that the chosen action leads to, less V[q]. A state whose
shift was not seen borrows that of the nearest states in which it was.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from agents.model_based_learner.empirical_model import END, EmpiricalModel
from bm_env.arrays import Flags, Floats, line_through

_ENOUGH = 20  # the accidents that a class needs for a cost curve of its own


def plan(
    book: EmpiricalModel, discount: float, bins: int, iterations: int, places: Floats
) -> Floats:
    """The barriers at `places`, as (places, kinds). They are 0 until there is enough data."""
    visited = book.visited()[:-1]
    shares = book.shares()
    chance = np.where(visited, book.chances(), 0)
    choices = {kind: _choice(book, kind, bins) for kind in range(book.kinds)}
    known = {kind: choice for kind, choice in choices.items() if choice is not None}
    states = np.flatnonzero(visited)
    shape = book.size, book.size
    quiet = sparse.csr_array(
        (np.ones(len(states)), (states, book.accident_free_state[states])), shape
    )

    values = np.zeros(book.size)
    barriers = np.zeros((book.size, book.kinds))
    for iteration in range(iterations + 1):
        moves = quiet
        rewards = np.where(visited, book.accident_free_reward, 0)
        previous = barriers.copy()
        for kind, choice in known.items():
            hold, report = choice.shifts
            barriers[:, kind] = choice.barriers(discount * (hold @ values - report @ values))
            held, cost = choice.outcome(barriers[:, kind])
            weight = chance * shares[kind]
            moves = moves + hold.multiply((weight * held)[:, None])
            moves = moves + report.multiply((weight * (1 - held))[:, None])
            rewards = rewards - weight * cost
        if iteration and np.allclose(previous, barriers, rtol=1e-9, atol=0):
            break
        values = spsolve(sparse.csc_matrix(sparse.identity(book.size) - discount * moves), rewards)

    found = np.zeros((len(places), book.kinds))
    for kind, choice in known.items():
        found[:, kind] = _from_nearest(book, choice.seen, places) @ barriers[:, kind]
    return found


@dataclass(frozen=True)
class _HoldOrReport:
    """Holding or reporting a loss of one kind."""

    edges: Floats  # of bins of losses, from 0
    below: Floats  # the share of losses below each edge
    costs: Floats  # (actions, states, edges): beyond a step without an accident
    shifts: list[sparse.csr_array]  # for each action, from values to shifts
    seen: Flags  # the states in which a report's shift was seen

    def barriers(self, gaps: Floats) -> Floats:
        """The loss at which a report saves as much now as it costs later."""
        savings = np.maximum.accumulate(self.costs[0] - self.costs[1], axis=1)
        at = np.clip((savings <= gaps[:, None]).sum(axis=1) - 1, 0, len(self.edges) - 2)
        rows = np.arange(len(gaps))
        low = savings[rows, at]
        rise = savings[rows, at + 1] - savings[rows, at]
        through = np.divide(gaps - low, rise, out=np.zeros_like(gaps), where=rise > 0)
        return np.maximum(self.edges[at] + through * np.diff(self.edges)[at], 0)

    def outcome(self, barriers: Floats) -> tuple[Floats, Floats]:
        """By state: the share of losses held, and the mean extra cost of all losses."""
        bins = len(self.edges) - 1
        position = np.interp(barriers, self.edges, np.arange(bins + 1))
        held = np.clip(position[:, None] - np.arange(bins), 0, 1)  # (states, bins)
        low = self.costs[..., :-1]
        rise = np.diff(self.costs)
        holding = held * (low[0] + rise[0] * held / 2)
        reporting = (1 - held) * (low[1] + rise[1] * (1 + held) / 2)
        return held @ np.diff(self.below), (holding + reporting) @ np.diff(self.below)


def _choice(book: EmpiricalModel, kind: int, bins: int) -> _HoldOrReport | None:
    """None until the cost and the later states of both actions have been observed."""
    state, kinds, action, loss, reward = book.accidents()
    visited = book.visited()
    shifts = []
    costs = []
    seen = visited[:-1, None] & visited[book.next_state[:, kind]]  # (states, actions)
    usable = (kinds == kind) & visited[state] & (loss > 0)
    if len(set(action[usable])) < 2:
        return None
    below = np.linspace(0, 1, bins + 1) ** 3  # finest where losses are small enough to hold
    edges = np.quantile(loss[kinds == kind], below)
    edges[0] = 0
    for taken in (0, 1):
        rows = usable & (action == taken)
        extra = book.accident_free_reward[state[rows]] - reward[rows]
        costs.append(_cost_curves(book, book.places[state[rows], 0], loss[rows], extra, edges))
        sources = np.flatnonzero(seen[:, taken])
        if not len(sources):
            return None
        targets = np.append(
            book.next_state[sources, kind, taken], book.accident_free_state[sources]
        )
        signs = np.repeat([1.0, -1.0], len(sources))
        own = sparse.csr_array((signs, (np.tile(sources, 2), targets)), (book.size, book.size))
        shifts.append(_from_nearest(book, seen[:, taken], book.places) @ own)
    return _HoldOrReport(edges, below, np.array(costs), shifts, seen[:, 1])


def _cost_curves(
    book: EmpiricalModel, classes: Floats, loss: Floats, extra: Floats, edges: Floats
) -> Floats:
    """(states, edges): one shared curve if all samples lie on it, or else one for each class."""

    def curve(rows: Flags) -> Floats:
        amounts, first = np.unique(loss[rows], return_index=True)
        return _through(amounts, extra[rows][first], edges)

    rounding = 1e-12 * np.nanmax(np.abs(book.accident_free_reward))
    in_order = extra[np.lexsort((-extra, loss))]
    if (np.diff(in_order) >= -rounding).all():
        return np.tile(curve(loss > 0), (book.size, 1))
    sampled, counts = np.unique(classes, return_counts=True)
    sampled = sampled[counts >= min(_ENOUGH, counts.max())]
    nearest = KDTree(sampled[:, None]).query(book.places[:, :1])[1]
    return np.array([curve(classes == each) for each in sampled])[nearest]


def _through(amounts: Floats, costs: Floats, edges: Floats) -> Floats:
    """Interpolates the log of cost over loss, which is nearly linear even at high risk aversion."""
    if len(amounts) < 2 or costs.min() <= 0:
        return line_through(np.append(0, amounts), np.append(0, costs), edges)
    logs = line_through(amounts, np.log(costs / amounts), edges)
    return edges * np.exp(np.minimum(logs, 100))


def _from_nearest(book: EmpiricalModel, among: Flags, places: Floats) -> sparse.csr_array:
    """(places, states): weights on the two nearest states, or all weight on an exact match."""
    sources = np.flatnonzero(among)
    assert END not in sources
    ranks = [1, 2][: len(sources)]
    distances, nearest = KDTree(book.places[sources]).query(places, k=ranks)
    weights = 1 / np.maximum(distances, 1e-12)
    weights /= weights.sum(axis=1, keepdims=True)
    rows = np.repeat(np.arange(len(places)), len(ranks))
    shape = len(places), book.size
    return sparse.csr_array((weights.ravel(), (rows, sources[nearest].ravel())), shape)
