"""The random parts of the environment: starting states, and the kinds and losses of accidents."""

from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bm_env.arrays import Flags, Floats, Ints
from bm_env.env.rewards import REWARD_FLOOR, Stakes
from bm_env.env.step import Tables
from bm_env.errors import InputError, shown, warn
from bm_env.model.states import Model
from bm_env.policy.situations import smallest_losses
from bm_env.scenario.scenario import Scenario

_LARGEST_LOSS = 1e250
_EXPLORED_SHARE = 0.8  # the share of exploring starts that get a loss of the order of the barriers


Flag = TypeVar("Flag", bool, Flags)
Index = TypeVar("Index", int, Ints)
Amount = TypeVar("Amount", float, Floats)


class Move(NamedTuple, Generic[Flag, Index, Amount]):
    """A step as the environment took it, regardless of how wrappers changed action or reward.

    States are rows of `scenario.model`. A vector environment gives one entry per environment.
    """

    stepped: Flag  # False for an environment that used this step to reset
    before: Index
    after: Index
    kind: Index  # of the accident that was decided on, or -1
    loss: Amount
    reported: Flag  # whether the action was to report that accident
    reward: Amount
    frequency: Amount | None = None  # of the driver, under a context
    loss_factor: Amount | None = None


SingleMove = Move[bool, int, float]
VectorMove = Move[Flags, Ints, Floats]
AnyMove = SingleMove | VectorMove


def _start_edges(model: Model) -> Floats:
    """Cut points that divide 0..1 into each state's probability under weighted starts.

    Half of the probability is uniform. The other half is proportional to the discounted time that
    accident-free drivers from every class spend in the state.
    """
    occupancy = np.zeros(len(model.accident_free))
    occupancy[: len(model.scenario.scale)] = 1
    successor = model.accident_free
    factor = model.discount
    for _ in range(48):  # each round doubles the steps summed
        occupancy += factor * np.bincount(successor, occupancy, len(occupancy))
        occupancy[model.size :] = 0
        successor = successor[successor]
        factor = factor * factor
    shares = occupancy[: model.size] / occupancy.sum() + 1 / model.size
    return np.cumsum(shares / 2)[:-1]


class Dynamics:
    """Starts episodes and draws accidents, and holds the tables for settling them."""

    def __init__(self, scenario: Scenario, exploring_starts: bool | str = False) -> None:
        self.scenario = scenario
        self.model = model = scenario.model
        self.exploring_starts = exploring_starts
        self._start_edges = _start_edges(model) if exploring_starts == "weighted" else None
        if isinstance(exploring_starts, str) and self._start_edges is None:
            warn(
                f'exploring_starts={exploring_starts!r} is taken as True. Did you mean "weighted"?'
            )
        self.accident_probability = float(model.accident_probability[0])
        self.tables = Tables.of(model)
        self.accident_free_reward = self.tables.accident_free_reward
        self.stakes = Stakes(model)
        if self.accident_free_reward.min() <= REWARD_FLOOR:
            warn(
                f"The premiums alone take this driver's reward to its floor of {REWARD_FLOOR:g}, "
                "so no agent can learn from it. Lower risk_aversion; the solvers are not affected."
            )
        self._min_losses = smallest_losses(model)
        self._kind_edges = np.cumsum(model.shares)[:-1]

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Ints, Floats]:
        """The kinds and losses of `count` accidents."""
        if not len(self._kind_edges):
            return np.zeros(count, dtype=np.intp), self._losses(0, rng, count)
        kind = self._kind_edges.searchsorted(rng.random(count), "right")
        loss = np.empty(count)
        for index in np.bincount(kind).nonzero()[0].tolist():
            chosen = (kind == index).nonzero()[0]
            loss[chosen] = self._losses(index, rng, len(chosen))
        return kind, loss

    def _losses(self, kind: int, rng: np.random.Generator, count: int) -> Floats:
        severity = self.model.kinds[kind].severity
        if severity.discrete:
            return severity.sample(rng, count)
        # Draws may round to 0 or inf. Only a point mass may give 0, and no loss may be inf.
        return severity.sample(rng, count).clip(self._min_losses[kind], _LARGEST_LOSS)

    def start(
        self,
        rng: np.random.Generator,
        count: int,
        classes: Ints | None = None,
        driver_probability: Floats | None = None,
        loss_factor: Floats | float = 1.0,
    ) -> tuple[Ints, Ints, Floats, Floats | float]:
        """The states, kinds (-1 for none), losses and accident probabilities of new episodes.

        Under a context, `driver_probability` and `loss_factor` give each driver's accident
        probability and loss factor.
        """
        model = self.model
        prior_strength = self.scenario.driver.prior_strength
        if classes is not None or not self.exploring_starts:
            state = np.full(count, self.scenario.scale.entry if classes is None else classes)
        elif self._start_edges is not None:
            state = self._start_edges.searchsorted(rng.random(count), "right")
        else:
            state = rng.integers(model.size, size=count)
        kind = np.full(count, -1)
        loss = np.zeros(count)
        has_accident = rng.random(count) < (
            model.accident_probability[state] if driver_probability is None else driver_probability
        )
        if has_accident.any():
            kind[has_accident], loss[has_accident] = self.draw(rng, int(has_accident.sum()))
            loss *= loss_factor
        if self.exploring_starts:
            explored = np.flatnonzero(rng.random(count) < _EXPLORED_SHARE)
            kind[explored] = rng.integers(len(model.kinds), size=len(explored))
            loss[explored] = self.stakes.explored_loss(1 - rng.random(len(explored)))
        if prior_strength is None:
            known = self.accident_probability if driver_probability is None else driver_probability
            return state, kind, loss, known
        # Draw the hidden probability from its posterior given the first observation. At the start
        # of a contract, this equals drawing it from the prior and then drawing the first accident.
        accidents = model.accidents[state] + (kind >= 0)
        accident_free_years = model.year[state] + 1 - accidents
        hidden_probability = rng.beta(
            prior_strength * self.accident_probability + accidents,
            prior_strength * (1 - self.accident_probability) + accident_free_years,
        )
        return state, kind, loss, hidden_probability

    def start_class(self, options: Mapping[str, object] | None, count: int) -> Ints | None:
        """The class indices that `reset`'s options ask for."""
        for key in options or {}:
            if key != "class":
                raise InputError(
                    f'reset has no option {shown(key)}. Use options={{"class": index}}, or the '
                    "name of a range in the scenario's context."
                )
        if not options:
            return None
        index = np.asarray(options["class"])
        classes = len(self.scenario.scale)
        fits = index.dtype.kind in "iu" and index.shape in ((), (count,))
        if not fits or index.min() < 0 or index.max() >= classes:
            raise InputError(
                f'options["class"] is {shown(options["class"])}. '
                f"Give a class index from 0 to {classes - 1}, not a label."
            )
        return index.astype(np.intp)
