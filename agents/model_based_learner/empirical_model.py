"""The empirical model of a learner on the bare track, which numbers states as it meets them."""

from collections.abc import Mapping

import numpy as np

from bm_env.arrays import Flags, Floats, Ints, Observations

END = 0  # the state after a contract's last step
UNSEEN = -1

# The distance between states, for generalising to unseen ones. Neighbouring classes are 1 apart,
# and the whole range of each column spans the distance below. So the nearest state is the same
# class at another time, and the farthest has other claims.
_DISTANCE = {"claims": 1000.0, "period": 0.5, "years_left": 0.5, "accidents": 2.0}


class EmpiricalModel:
    """Visit counts, sampled accidents, and the successor and reward of each state.

    Transition rules and premiums are deterministic, so one observation of each is enough.
    """

    def __init__(self, columns: Mapping[str, slice]) -> None:
        self.columns = columns
        self.kinds = len(_indices(columns["kind"])) if "kind" in columns else 1
        parts = [name for name in _DISTANCE if name in columns]
        self._others = [index for name in parts for index in _indices(columns[name])]
        self.parts = ["class", *(name for name in parts for _ in _indices(columns[name]))]
        self._state_indices: dict[bytes, int] = {}
        self.size = 1
        # a row for each state, a column for each of `parts`
        self.coordinates = np.zeros((1, len(self.parts)))
        self.visits = np.zeros(1)
        self.accident_counts = np.zeros(1)
        self.accident_free_state = np.array([END])
        self.accident_free_reward = np.zeros(1)
        self.next_state = np.full((1, self.kinds, 2), UNSEEN)  # by kind and action
        self._accidents: list[Floats] = [np.zeros((0, 5))]

    def coordinates_of(self, observations: Observations) -> Floats:
        """The coordinates of each observation's state, scaled so that nearby states are alike."""
        class_index = observations[:, self.columns["class"]].argmax(axis=1)
        scales = [1.0, *(_DISTANCE[name] for name in self.parts[1:])]
        return np.column_stack([class_index, observations[:, self._others]]) * scales

    def find(self, coordinates: Floats) -> Ints:
        return np.array(
            [self._state_indices.get(row.tobytes(), UNSEEN) for row in coordinates], dtype=int
        )

    def index_states(self, observations: Observations) -> Ints:
        """The state number of each observation. New states are added."""
        coordinates = self.coordinates_of(observations)
        states = self.find(coordinates)
        new: list[np.intp] = []
        for row in np.flatnonzero(states == UNSEEN):
            states[row] = self._state_indices.setdefault(
                coordinates[row].tobytes(), self.size + len(new)
            )
            if states[row] == self.size + len(new):
                new.append(row)
        if new:
            self._grow(coordinates[new])
        return states

    def _grow(self, coordinates: Floats) -> None:
        count = len(coordinates)
        self.size += count
        self.coordinates = np.concatenate([self.coordinates, coordinates])
        self.visits = np.append(self.visits, np.zeros(count))
        self.accident_counts = np.append(self.accident_counts, np.zeros(count))
        self.accident_free_state = np.append(self.accident_free_state, np.full(count, UNSEEN))
        self.accident_free_reward = np.append(self.accident_free_reward, np.full(count, np.nan))
        self.next_state = np.concatenate([self.next_state, np.full((count, self.kinds, 2), UNSEEN)])

    def kind_in(self, observations: Observations) -> Ints:
        """The kind of each observation's accident, or -1 without an accident."""
        has_accident = observations[:, self.columns["accident"].start] > 0
        kind = observations[:, self.columns["kind"]].argmax(axis=1) if self.kinds > 1 else 0
        return np.where(has_accident, kind, -1)

    def add(
        self, state: Ints, kind: Ints, loss: Floats, action: Ints, reward: Floats, reached: Ints
    ) -> None:
        has_accident = kind >= 0
        np.add.at(self.visits, state, 1)
        np.add.at(self.accident_counts, state[has_accident], 1)
        self.accident_free_state[state[~has_accident]] = reached[~has_accident]
        self.accident_free_reward[state[~has_accident]] = reward[~has_accident]
        self.next_state[state[has_accident], kind[has_accident], action[has_accident]] = reached[
            has_accident
        ]
        self._accidents.append(np.column_stack([state, kind, action, loss, reward])[has_accident])

    def accidents(self) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """The state, kind, action, loss and reward of each accident."""
        self._accidents = [np.concatenate(self._accidents)]
        state, kind, action, loss, reward = self._accidents[0].T
        return state.astype(int), kind.astype(int), action.astype(int), loss, reward

    def accident_probabilities(self) -> Floats:
        """The accident probability by state. It is pooled unless past accidents are observed."""
        pooled = self.accident_counts.sum() / max(self.visits.sum(), 1)
        if "accidents" not in self.columns:
            probabilities = np.full(self.size, pooled)
        else:
            history = np.unique(self.coordinates[:, 1:], axis=0, return_inverse=True)[1].ravel()
            accident_counts = np.bincount(history, self.accident_counts)
            visits = np.bincount(history, self.visits)
            # Shrunk to the pooled rate.
            probabilities = ((accident_counts + 5 * pooled) / (visits + 5))[history]
        probabilities[END] = 0
        return probabilities

    def shares(self) -> Floats:
        """Each kind's share of the accidents."""
        counts = np.bincount(self.accidents()[1], minlength=self.kinds)
        return counts / max(counts.sum(), 1)

    def has_known_future(self) -> Flags:
        """Flags the states whose whole claim-free future was seen. The last entry is for UNSEEN."""
        successor = np.append(self.accident_free_state, UNSEEN)
        for _ in range(self.size.bit_length()):
            successor = successor[successor]  # twice as far
        return successor != UNSEEN


def _indices(columns: slice) -> range:
    return range(columns.start, columns.stop)
