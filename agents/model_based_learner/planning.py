"""Policy iteration on the problem as estimated from an `EmpiricalModel`.

With d the discount, q a state's accident probability and `next` its successor without an accident,

    V = accident-free reward + d V[next] + q * mean over kinds and losses of (d shift - extra cost)

where the shift is the value of the state that the chosen action leads to, less V[next]. A state
whose shift was not seen borrows that of the nearest states in which it was.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from agents.model_based_learner.empirical_model import END, EmpiricalModel
from bm_env.arrays import Flags, Floats, Ints, line_through

_MIN_ACCIDENTS = 20  # the accidents that a class needs for a cost curve of its own


def plan(
    empirical_model: EmpiricalModel,
    discount: float,
    bins: int,
    iterations: int,
    coordinates: Floats,
) -> Floats:
    """The barriers at `coordinates`, as (points, kinds). They are 0 until there is enough data."""
    estimates = {
        kind: _estimate_actions(empirical_model, kind, bins)
        for kind in range(empirical_model.kinds)
    }
    choices = {kind: choice for kind, choice in estimates.items() if choice is not None}
    problem = _EstimatedProblem(empirical_model, choices, discount)

    barriers = problem.greedy(np.zeros(empirical_model.size))
    for _ in range(iterations):
        values = problem.evaluate(barriers)  # policy evaluation
        previous = barriers
        barriers = problem.greedy(values)  # policy improvement
        if np.allclose(previous, barriers, rtol=1e-9, atol=0):
            break
    return problem.barriers_at(coordinates, barriers)


class _EstimatedProblem:
    """The MDP as estimated. `choices` holds the kinds for which both actions were seen."""

    def __init__(
        self, empirical_model: EmpiricalModel, choices: dict[int, "_HoldOrReport"], discount: float
    ) -> None:
        self._model = empirical_model
        self._choices = choices
        self._discount = discount
        is_known = empirical_model.has_known_future()[:-1]
        self._shares = empirical_model.shares()
        self._accident_probability = np.where(is_known, empirical_model.accident_probabilities(), 0)
        self._accident_free_rewards = np.where(is_known, empirical_model.accident_free_reward, 0)
        states = np.flatnonzero(is_known)
        self._accident_free_transitions = sparse.csr_array(
            (np.ones(len(states)), (states, empirical_model.accident_free_state[states])),
            (empirical_model.size, empirical_model.size),
        )

    def greedy(self, values: Floats) -> Floats:
        """(states, kinds): the best barriers for these values."""
        barriers = np.zeros((self._model.size, self._model.kinds))
        for kind, choice in self._choices.items():
            hold, report = choice.shifts
            barriers[:, kind] = choice.barriers(self._discount * (hold @ values - report @ values))
        return barriers

    def evaluate(self, barriers: Floats) -> Floats:
        """The values of keeping these barriers: the V with V = rewards + d P V."""
        transitions = self._accident_free_transitions
        rewards = self._accident_free_rewards
        for kind, choice in self._choices.items():
            hold, report = choice.shifts
            held, cost = choice.outcome(barriers[:, kind])
            weight = self._accident_probability * self._shares[kind]
            transitions = transitions + hold.multiply((weight * held)[:, None])
            transitions = transitions + report.multiply((weight * (1 - held))[:, None])
            rewards = rewards - weight * cost
        system = sparse.identity(self._model.size) - self._discount * transitions
        return spsolve(sparse.csc_matrix(system), rewards)

    def barriers_at(self, coordinates: Floats, barriers: Floats) -> Floats:
        """Interpolate the barriers of the states in which a report was seen."""
        found = np.zeros((len(coordinates), self._model.kinds))
        for kind, choice in self._choices.items():
            weights = _nearest_weights(self._model, choice.seen, coordinates)
            found[:, kind] = weights @ barriers[:, kind]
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
    is_known = empirical_model.has_known_future()
    shifts = []
    costs = []
    seen = is_known[:-1, None] & is_known[empirical_model.next_state[:, kind]]  # (states, actions)
    usable = (kinds == kind) & is_known[state] & (loss > 0)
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
        if not seen[:, taken].any():
            return None
        successors = empirical_model.next_state[:, kind, taken]
        shifts.append(_shift_matrix(empirical_model, successors, seen[:, taken]))
    return _HoldOrReport(edges, cdf, np.array(costs), shifts, seen[:, 1])


def _shift_matrix(
    empirical_model: EmpiricalModel, successors: Ints, seen: Flags
) -> sparse.csr_array:
    """The matrix that maps values to an action's shifts.

    The row of a state that was `seen` has +1 at the action's successor, and -1 at the accident-free
    one. The other rows are interpolated.
    """
    sources = np.flatnonzero(seen)
    targets = np.append(successors[sources], empirical_model.accident_free_state[sources])
    signs = np.repeat([1.0, -1.0], len(sources))
    shape = empirical_model.size, empirical_model.size
    known_rows = sparse.csr_array((signs, (np.tile(sources, 2), targets)), shape)
    return _nearest_weights(empirical_model, seen, empirical_model.coordinates) @ known_rows


def _cost_curves(
    empirical_model: EmpiricalModel, classes: Floats, loss: Floats, extra: Floats, edges: Floats
) -> Floats:
    """(states, edges): one curve if the cost never falls as the loss rises.

    Otherwise each class has its own.
    """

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
