"""The empirical model of a learner on the bare track, which numbers states as it meets them."""

from collections.abc import Mapping

import numpy as np

from agents.step_costs import Steps
from bm_env.arrays import Floats, Ints, Observations

END = 0  # the state after a contract's last step
UNSEEN = -1

_PARTS = "claims", "period", "years_left", "accidents"  # those of a state besides its class


class EmpiricalModel:
    """Visit counts, sampled accidents, and the successor and reward of each state.

    Transition rules and premiums are deterministic, so one observation of each is enough.
    """

    def __init__(self, columns: Mapping[str, slice]) -> None:
        self.columns = columns
        self.classes = columns["class"].stop
        self.kinds = len(_indices(columns["kind"])) if "kind" in columns else 1
        parts = [name for name in _PARTS if name in columns]
        self._others = [index for name in parts for index in _indices(columns[name])]
        self._parts = ["class", *(name for name in parts for _ in _indices(columns[name]))]
        self._state_indices: dict[bytes, int] = {}
        self.size = 1
        # a row for each state, a column for each of `_parts`
        self.coordinates = np.zeros((1, len(self._parts)))
        self.visits = np.zeros(1)
        self.accident_counts = np.zeros(1)
        self.accident_free_state = np.array([END])
        self.accident_free_reward = np.zeros(1)
        self.next_state = np.full((1, self.kinds, 2), UNSEEN)  # by kind and action
        self._kind_counts = np.zeros(self.kinds)
        self._accidents: list[Floats] = [np.zeros((0, 5))]

    def coordinates_of(self, observations: Observations) -> Floats:
        """The coordinates of each observation's state: its class index, and its other parts."""
        class_index = observations[:, self.columns["class"]].argmax(axis=1)
        return np.column_stack([class_index, observations[:, self._others]]).astype(float)

    def part(self, name: str, coordinates: Floats | None = None) -> Floats:
        """The columns of one part of these coordinates, or of all states. There may be none."""
        rows = self.coordinates if coordinates is None else coordinates
        return rows[:, [each == name for each in self._parts]]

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
        action = action * (loss > 0)  # a loss of 0 makes no claim
        np.add.at(self.visits, state, 1)
        np.add.at(self.accident_counts, state[has_accident], 1)
        self._kind_counts += np.bincount(kind[has_accident], minlength=self.kinds)
        self.accident_free_state[state[~has_accident]] = reached[~has_accident]
        self.accident_free_reward[state[~has_accident]] = reward[~has_accident]
        self.next_state[state[has_accident], kind[has_accident], action[has_accident]] = reached[
            has_accident
        ]
        self._accidents.append(np.column_stack([state, kind, action, loss, reward])[has_accident])

    def steps(self) -> Steps:
        """Every accident, and one step without an accident from each state that had any."""
        self._accidents = [np.concatenate(self._accidents)]
        state, kind, action, loss, reward = self._accidents[0].T
        accident_free = np.flatnonzero(self.accident_free_state != UNSEEN)[1:]
        padding = 0, len(accident_free)
        states = np.append(state.astype(int), accident_free)
        return Steps(
            class_index=self.coordinates[states, 0].astype(int),
            is_first_period=self.part("period")[states].sum(axis=1) == 0,
            kind=np.pad(kind.astype(int), padding, constant_values=-1),
            loss=np.pad(loss, padding),
            reported=np.pad(action > 0, padding),
            reward=np.append(reward, self.accident_free_reward[accident_free]),
        )

    def accident_probability(self) -> float:
        return float(self.accident_counts.sum() / max(self.visits.sum(), 1))

    def shares(self) -> Floats:
        """Each kind's share of the accidents."""
        return self._kind_counts / max(self._kind_counts.sum(), 1)


def _indices(columns: slice) -> range:
    return range(columns.start, columns.stop)
