"""The transition rules that an `EmpiricalModel` shows, extended to the states that it has not seen.

Within a year a report changes only the claims so far, in the same way in every class and period. At
a renewal the next class depends only on the class and the year's claims, in the same way in every
year. So one observed step gives the transitions of many states.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from agents.model_based_learner.empirical_model import END, UNSEEN, EmpiricalModel
from agents.step_costs import StepCosts, nearest, steps_in
from bm_env.arrays import Flags, Floats, Ints

_PRIOR_STEPS = 5  # the weight of the pooled accident probability in that of one history


class TransitionRules:
    """The estimated MDP's states, and the matrices that map values to those of their successors.

    A state is a year, a count of past accidents, a period, a class and a pattern of claims so far.

    Attributes:
        is_known: By class, whether its premium and its claim-free renewal were seen. Any other
            class is taken to behave as the nearest known one.
        class_index, period, accident_probability: By state.
        accident_free, held: The matrix after no accident, and after a held one.
        reported: The matrix after a report, by kind.
    """

    def __init__(self, model: EmpiricalModel, costs: StepCosts) -> None:
        self._model = model
        self._periods = steps_in(model.part("period"))
        self._years = steps_in(1 - model.part("years_left")[1:])
        self._has_horizon = "years_left" in model.columns
        self._patterns = np.unique(model.part("claims"), axis=0)  # the first has no claims
        histories = self._years if "accidents" in model.columns else 1
        self._shape = self._years, histories, self._periods, model.classes, len(self._patterns)

        seen = self._locate(model.coordinates)
        self._read_rules(seen, costs)
        self.accident_probability = self._accident_probabilities(seen).ravel()
        self._states = np.indices(self._shape).reshape(5, -1)
        _, _, self.period, self.class_index, pattern = self._states
        self.accident_free = self._matrix(pattern, pattern, accidents=0)
        self.held = self._matrix(pattern, pattern, accidents=1)
        self.reported = [
            self._matrix(within[pattern], at_renewal[pattern], accidents=1)
            for within, at_renewal in zip(self._within_year.T, self._at_renewal.T, strict=True)
        ]

    def _locate(self, coordinates: Floats) -> Ints:
        """(5, points): the year, past accidents, period, class and pattern of each."""

        def count(shares: Floats, steps: int) -> Ints:
            return np.rint(shares.sum(axis=1) * steps).astype(int).clip(0, steps - 1)

        def part(name: str) -> Floats:
            return self._model.part(name, coordinates)

        pattern = np.zeros(len(coordinates), dtype=int)
        if self._patterns.size:
            pattern = KDTree(self._patterns).query(part("claims"))[1]
        return np.array(
            [
                count(1 - part("years_left"), self._years),
                count(part("accidents"), self._years),
                count(part("period"), self._periods),
                coordinates[:, 0].astype(int),
                pattern,
            ]
        )

    def _read_rules(self, seen: Ints, costs: StepCosts) -> None:
        model = self._model
        _, _, period, class_index, pattern = seen
        is_last = period == self._periods - 1
        patterns = len(self._patterns)

        # By pattern and kind, the pattern after a report. Where that was never seen within a year,
        # it gets a number of its own, of which only the renewal can be known.
        within = np.full((patterns, model.kinds), UNSEEN)
        after_report = model.next_state[..., 1]
        state, kind = np.nonzero((after_report > END) & ~is_last[:, None])
        within[pattern[state], kind] = pattern[after_report[state, kind]]
        own_numbers = patterns + np.arange(within.size).reshape(within.shape)
        before = np.indices(within.shape)[0]
        self._within_year = np.where(within == UNSEEN, before, within)
        self._at_renewal = np.where(within == UNSEEN, own_numbers, within)

        next_class = np.full((model.classes, patterns + within.size), UNSEEN)
        outcomes = [(model.accident_free_state, pattern)]
        for index in range(model.kinds):
            outcomes.append((after_report[:, index], self._at_renewal[pattern, index]))
            if costs.may_hold[index]:
                outcomes.append((model.next_state[:, index, 0], pattern))
        for successor, claims in outcomes:
            rows = is_last & (successor > END)
            next_class[class_index[rows], claims[rows]] = class_index[successor[rows]]

        self.is_known = costs.has_premium & (next_class[:, 0] != UNSEEN)
        one_claim_fewer = np.zeros(next_class.shape[1], dtype=int)
        is_new = self._at_renewal != before
        one_claim_fewer[self._at_renewal[is_new]] = before[is_new]
        self._renewal = _renewal_matrix(next_class, self.is_known, one_claim_fewer)

    def _accident_probabilities(self, seen: Ints) -> Floats:
        """The accident probability by state. It is pooled unless past accidents are observed."""
        model = self._model
        by_history = np.full(self._shape[:2], model.accident_probability())
        if "accidents" in model.columns:
            accidents = _PRIOR_STEPS * by_history
            visits = np.full_like(by_history, _PRIOR_STEPS)
            np.add.at(accidents, tuple(seen[:2]), model.accident_counts)
            np.add.at(visits, tuple(seen[:2]), model.visits)
            by_history = accidents / visits
        return np.broadcast_to(by_history[..., None, None, None], self._shape)

    def _matrix(self, within_year: Ints, at_renewal: Ints, accidents: int) -> sparse.csr_array:
        """The transitions to these patterns of claims, with so many more `accidents`."""
        year, history, period, class_index, _ = self._states
        history = np.minimum(history + accidents, self._shape[1] - 1)
        next_year = year + self._has_horizon
        inside = np.flatnonzero(period < self._periods - 1)
        successors = (year, history, period + 1, class_index, within_year)
        targets = np.ravel_multi_index([each[inside] for each in successors], self._shape)

        renewing = np.flatnonzero((period == self._periods - 1) & (next_year < self._years))
        moves = self._renewal[(at_renewal * self._shape[3] + class_index)[renewing]].tocoo()
        renewed = renewing[moves.row]
        next_states = next_year[renewed], history[renewed], 0, moves.col, 0
        rows = np.append(inside, renewed)
        columns = np.append(targets, np.ravel_multi_index(next_states, self._shape))
        weights = np.append(np.ones(len(inside)), moves.data)
        return sparse.csr_array((weights, (rows, columns)), (len(year), len(year)))

    def at(self, coordinates: Floats, by_state: Floats) -> Floats:
        """A figure at these coordinates. For a class that is not known, it is interpolated."""
        year, history, period, class_index, pattern = self._locate(coordinates)
        by_class = np.moveaxis(by_state.reshape(self._shape), 3, 0)
        filled = _interpolation(self.is_known) @ by_class.reshape(len(by_class), -1)
        return filled.reshape(by_class.shape)[class_index, year, history, period, pattern]


def _renewal_matrix(next_class: Ints, is_known: Flags, one_claim_fewer: Ints) -> sparse.csr_array:
    """The matrix that maps values by class to values at a renewal, by pattern and then by class.

    Where a pattern's renewal was not seen, the claims are taken to cost what they do in the nearest
    classes in which it was. If there is no such class, the last claim is taken to cost nothing.
    """
    classes = len(is_known)
    like = nearest(is_known)

    def leading_to(targets: Ints) -> sparse.csr_array:
        return sparse.csr_array((np.ones(classes), (np.arange(classes), targets)), (classes,) * 2)

    claim_free = leading_to(like[next_class[like, 0]])
    blocks = [claim_free]
    for targets, earlier in zip(next_class.T[1:], one_claim_fewer[1:], strict=True):
        was_seen = is_known & (targets != UNSEEN) & is_known[targets]
        if was_seen.any():
            shifts = leading_to(like[targets]) - claim_free
            blocks.append(claim_free + _interpolation(was_seen) @ shifts)
        else:
            blocks.append(blocks[earlier])
    return sparse.csr_array(sparse.vstack(blocks))


def _interpolation(among: Flags) -> sparse.csr_array:
    """By class, weights on the class itself if it is `among` these, or else on the nearest two."""
    classes = np.arange(len(among))
    sources = np.flatnonzero(among)
    ranks = [1, 2][: len(sources)]
    distances, found = KDTree(sources[:, None]).query(classes[:, None], k=ranks)
    weights = 1 / np.maximum(distances, 1e-12)
    weights[among, 1:] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    rows = np.repeat(classes, len(ranks))
    return sparse.csr_array((weights.ravel(), (rows, sources[found].ravel())), (len(among),) * 2)
