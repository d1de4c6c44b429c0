"""What a learner on the bare track has seen. It numbers the states as it meets them."""

from collections.abc import Mapping

import numpy as np

from bm_env.arrays import Flags, Floats, Ints, Observations

END = 0  # the state after a contract's last step
UNSEEN = -1

# The distance that the whole range of each column spans, where neighbouring classes are 1 apart. So
# the nearest state is the same class at another time, and the farthest has other claims.
_DISTANCE = {"claims": 1000.0, "period": 0.5, "years_left": 0.5, "accidents": 2.0}


class EmpiricalModel:
    """Transition rules and premiums are deterministic, so one observation of each is enough."""

    def __init__(self, columns: Mapping[str, slice]) -> None:
        self.columns = columns
        self.kinds = len(_indices(columns["kind"])) if "kind" in columns else 1
        parts = [name for name in _DISTANCE if name in columns]
        self._others = [index for name in parts for index in _indices(columns[name])]
        self.parts = ["class", *(name for name in parts for _ in _indices(columns[name]))]
        self._numbers: dict[bytes, int] = {}
        self.size = 1
        self.places = np.zeros((1, len(self.parts)))  # of each state: a column for each of `parts`
        self.visits = np.zeros(1)
        self.hits = np.zeros(1)
        self.accident_free_state = np.array([END])
        self.accident_free_reward = np.zeros(1)
        self.next_state = np.full((1, self.kinds, 2), UNSEEN)  # by kind and action
        self._accidents: list[Floats] = [np.zeros((0, 5))]

    def place(self, observations: Observations) -> Floats:
        """The coordinates of each observation's state, scaled so that nearby states are alike."""
        class_index = observations[:, self.columns["class"]].argmax(axis=1)
        scales = [1.0, *(_DISTANCE[name] for name in self.parts[1:])]
        return np.column_stack([class_index, observations[:, self._others]]) * scales

    def find(self, places: Floats) -> Ints:
        return np.array([self._numbers.get(row.tobytes(), UNSEEN) for row in places], dtype=int)

    def number(self, observations: Observations) -> Ints:
        """The state number of each observation. New states are added."""
        places = self.place(observations)
        states = self.find(places)
        new: list[np.intp] = []
        for row in np.flatnonzero(states == UNSEEN):
            states[row] = self._numbers.setdefault(places[row].tobytes(), self.size + len(new))
            if states[row] == self.size + len(new):
                new.append(row)
        if new:
            self._grow(places[new])
        return states

    def _grow(self, places: Floats) -> None:
        count = len(places)
        self.size += count
        self.places = np.concatenate([self.places, places])
        self.visits = np.append(self.visits, np.zeros(count))
        self.hits = np.append(self.hits, np.zeros(count))
        self.accident_free_state = np.append(self.accident_free_state, np.full(count, UNSEEN))
        self.accident_free_reward = np.append(self.accident_free_reward, np.full(count, np.nan))
        self.next_state = np.concatenate([self.next_state, np.full((count, self.kinds, 2), UNSEEN)])

    def kind_in(self, observations: Observations) -> Ints:
        """The kind of each observation's accident, or -1 without an accident."""
        hit = observations[:, self.columns["accident"].start] > 0
        kind = observations[:, self.columns["kind"]].argmax(axis=1) if self.kinds > 1 else 0
        return np.where(hit, kind, -1)

    def add(
        self, state: Ints, kind: Ints, loss: Floats, action: Ints, reward: Floats, reached: Ints
    ) -> None:
        hit = kind >= 0
        np.add.at(self.visits, state, 1)
        np.add.at(self.hits, state[hit], 1)
        self.accident_free_state[state[~hit]] = reached[~hit]
        self.accident_free_reward[state[~hit]] = reward[~hit]
        self.next_state[state[hit], kind[hit], action[hit]] = reached[hit]
        self._accidents.append(np.column_stack([state, kind, action, loss, reward])[hit])

    def accidents(self) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """The state, kind, action, loss and reward of each accident."""
        self._accidents = [np.concatenate(self._accidents)]
        state, kind, action, loss, reward = self._accidents[0].T
        return state.astype(int), kind.astype(int), action.astype(int), loss, reward

    def chances(self) -> Floats:
        """The accident probability by state. It is pooled unless past accidents are observed."""
        pooled = self.hits.sum() / max(self.visits.sum(), 1)
        if "accidents" not in self.columns:
            chances = np.full(self.size, pooled)
        else:
            history = np.unique(self.places[:, 1:], axis=0, return_inverse=True)[1].ravel()
            hits = np.bincount(history, self.hits)
            visits = np.bincount(history, self.visits)
            chances = ((hits + 5 * pooled) / (visits + 5))[history]  # shrunk to the pooled rate
        chances[END] = 0
        return chances

    def shares(self) -> Floats:
        """Each kind's share of the accidents."""
        counts = np.bincount(self.accidents()[1], minlength=self.kinds)
        return counts / max(counts.sum(), 1)

    def visited(self) -> Flags:
        """Flags the states whose whole claim-free future was seen. The last entry is for UNSEEN."""
        ahead = np.append(self.accident_free_state, UNSEEN)
        for _ in range(self.size.bit_length()):
            ahead = ahead[ahead]  # twice as far
        return ahead != UNSEEN


def _indices(columns: slice) -> range:
    return range(columns.start, columns.stop)
