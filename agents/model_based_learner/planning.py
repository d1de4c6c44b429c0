"""Policy iteration on the problem as estimated from an `EmpiricalModel`.

With d the discount, c a state's accident probability and q its successor without one,

    V = accident-free reward + d V[q] + c * mean over kinds and losses of (d * shift - extra cost)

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

_MIN_ACCIDENTS = 20  # the accidents that a class needs for a cost curve of its own


def plan(
    empirical_model: EmpiricalModel,
    discount: float,
    bins: int,
    iterations: int,
    coordinates: Floats,
) -> Floats:
    """The barriers at `coordinates`, as (points, kinds). They are 0 until there is enough data."""
    visited = empirical_model.visited()[:-1]
    shares = empirical_model.shares()
    accident_probability = np.where(visited, empirical_model.accident_probabilities(), 0)
    choices = {
        kind: _estimate_actions(empirical_model, kind, bins)
        for kind in range(empirical_model.kinds)
    }
    known = {kind: choice for kind, choice in choices.items() if choice is not None}
    states = np.flatnonzero(visited)
    shape = empirical_model.size, empirical_model.size
    accident_free_transitions = sparse.csr_array(
        (np.ones(len(states)), (states, empirical_model.accident_free_state[states])), shape
    )

    values = np.zeros(empirical_model.size)
    barriers = np.zeros((empirical_model.size, empirical_model.kinds))
    for iteration in range(iterations + 1):
        transition_matrix = accident_free_transitions
        rewards = np.where(visited, empirical_model.accident_free_reward, 0)
        previous = barriers.copy()
        for kind, choice in known.items():
            hold, report = choice.shifts
            barriers[:, kind] = choice.barriers(discount * (hold @ values - report @ values))
            held, cost = choice.outcome(barriers[:, kind])
            weight = accident_probability * shares[kind]
            transition_matrix = transition_matrix + hold.multiply((weight * held)[:, None])
            transition_matrix = transition_matrix + report.multiply((weight * (1 - held))[:, None])
            rewards = rewards - weight * cost
        if iteration and np.allclose(previous, barriers, rtol=1e-9, atol=0):
            break
        values = spsolve(
            sparse.csc_matrix(sparse.identity(empirical_model.size) - discount * transition_matrix),
            rewards,
        )

    found = np.zeros((len(coordinates), empirical_model.kinds))
    for kind, choice in known.items():
        found[:, kind] = (
            _nearest_weights(empirical_model, choice.seen, coordinates) @ barriers[:, kind]
        )
    return found


@dataclass(frozen=True)
class _HoldOrReport:
    """Holding or reporting a loss of one kind."""

    edges: Floats  # the edges of the loss bins, starting from 0
    cdf: Floats  # the share of losses below each edge
    costs: Floats  # (actions, states, edges): the cost beyond that of an accident-free step
    shifts: list[sparse.csr_array]  # for each action, the matrix that maps values to shifts
    seen: Flags  # the states in which a report's shift was seen

    def barriers(self, gaps: Floats) -> Floats:
        """The loss at which a report saves as much now as it costs later."""
        savings = np.maximum.accumulate(self.costs[0] - self.costs[1], axis=1)
        bin_index = np.clip((savings <= gaps[:, None]).sum(axis=1) - 1, 0, len(self.edges) - 2)
        rows = np.arange(len(gaps))
        low = savings[rows, bin_index]
        rise = savings[rows, bin_index + 1] - savings[rows, bin_index]
        fraction = np.divide(gaps - low, rise, out=np.zeros_like(gaps), where=rise > 0)
        return np.maximum(self.edges[bin_index] + fraction * np.diff(self.edges)[bin_index], 0)

    def outcome(self, barriers: Floats) -> tuple[Floats, Floats]:
        """By state: the share of losses held, and the mean extra cost of all losses."""
        bins = len(self.edges) - 1
        position = np.interp(barriers, self.edges, np.arange(bins + 1))
        held = np.clip(position[:, None] - np.arange(bins), 0, 1)  # (states, bins)
        low = self.costs[..., :-1]
        rise = np.diff(self.costs)
        holding = held * (low[0] + rise[0] * held / 2)
        reporting = (1 - held) * (low[1] + rise[1] * (1 + held) / 2)
        return held @ np.diff(self.cdf), (holding + reporting) @ np.diff(self.cdf)


def _estimate_actions(
    empirical_model: EmpiricalModel, kind: int, bins: int
) -> _HoldOrReport | None:
    """Estimate both actions for one kind, or None until their costs and successors are observed."""
    state, kinds, action, loss, reward = empirical_model.accidents()
    visited = empirical_model.visited()
    shifts = []
    costs = []
    seen = visited[:-1, None] & visited[empirical_model.next_state[:, kind]]  # (states, actions)
    usable = (kinds == kind) & visited[state] & (loss > 0)
    if len(set(action[usable])) < 2:
        return None
    cdf = np.linspace(0, 1, bins + 1) ** 3  # finest where losses are small enough to hold
    edges = np.quantile(loss[kinds == kind], cdf)
    edges[0] = 0
    for taken in (0, 1):
        rows = usable & (action == taken)
        extra = empirical_model.accident_free_reward[state[rows]] - reward[rows]
        costs.append(
            _cost_curves(
                empirical_model,
                empirical_model.coordinates[state[rows], 0],
                loss[rows],
                extra,
                edges,
            )
        )
        sources = np.flatnonzero(seen[:, taken])
        if not len(sources):
            return None
        targets = np.append(
            empirical_model.next_state[sources, kind, taken],
            empirical_model.accident_free_state[sources],
        )
        signs = np.repeat([1.0, -1.0], len(sources))
        own = sparse.csr_array(
            (signs, (np.tile(sources, 2), targets)), (empirical_model.size, empirical_model.size)
        )
        shifts.append(
            _nearest_weights(empirical_model, seen[:, taken], empirical_model.coordinates) @ own
        )
    return _HoldOrReport(edges, cdf, np.array(costs), shifts, seen[:, 1])


def _cost_curves(
    empirical_model: EmpiricalModel, classes: Floats, loss: Floats, extra: Floats, edges: Floats
) -> Floats:
    """(states, edges): one shared curve if all samples lie on it, or else one for each class."""

    def curve(rows: Flags) -> Floats:
        amounts, first = np.unique(loss[rows], return_index=True)
        return _interpolate_costs(amounts, extra[rows][first], edges)

    rounding = 1e-12 * np.nanmax(np.abs(empirical_model.accident_free_reward))
    in_order = extra[np.lexsort((-extra, loss))]
    if (np.diff(in_order) >= -rounding).all():
        return np.tile(curve(loss > 0), (empirical_model.size, 1))
    sampled, counts = np.unique(classes, return_counts=True)
    sampled = sampled[counts >= min(_MIN_ACCIDENTS, counts.max())]
    nearest = KDTree(sampled[:, None]).query(empirical_model.coordinates[:, :1])[1]
    return np.array([curve(classes == each) for each in sampled])[nearest]


def _interpolate_costs(amounts: Floats, costs: Floats, edges: Floats) -> Floats:
    """Interpolate log(cost / loss), which is nearly linear even at high risk aversion."""
    if len(amounts) < 2 or costs.min() <= 0:
        return line_through(np.append(0, amounts), np.append(0, costs), edges)
    logs = line_through(amounts, np.log(costs / amounts), edges)
    return edges * np.exp(np.minimum(logs, 100))


def _nearest_weights(
    empirical_model: EmpiricalModel, among: Flags, coordinates: Floats
) -> sparse.csr_array:
    """Interpolation weights (points, states) on the two nearest states, or on an exact match."""
    sources = np.flatnonzero(among)
    assert END not in sources
    ranks = [1, 2][: len(sources)]
    distances, nearest = KDTree(empirical_model.coordinates[sources]).query(coordinates, k=ranks)
    weights = 1 / np.maximum(distances, 1e-12)
    weights /= weights.sum(axis=1, keepdims=True)
    rows = np.repeat(np.arange(len(coordinates)), len(ranks))
    shape = len(coordinates), empirical_model.size
    return sparse.csr_array((weights.ravel(), (rows, sources[nearest].ravel())), shape)
