"""What is random: how episodes start, and what an accident is."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.env.rewards import REWARD_FLOOR, Stakes
from bm_env.env.step import Tables
from bm_env.errors import InputError, shown, warn
from bm_env.model.states import Model
from bm_env.scenario.scenario import Scenario

_SMALLEST_LOSS, _LARGEST_LOSS = 1e-300, 1e250
_EXPLORED = 0.8  # the share of exploring starts that are given a loss worth thinking about


class Move(NamedTuple):
    """A step as the environment took it, whatever wrappers made of its action and reward.

    States are rows of `scenario.model`. A vector environment gives arrays, by copy.
    """

    stepped: Any  # False for a copy that spent this step on its restart
    before: Any
    after: Any
    kind: Any  # of the accident that was decided on, or -1
    loss: Any
    reported: Any  # whether the action was to report that accident
    reward: Any
    frequency: Any = None  # of the driver, under a context
    loss_factor: Any = None


def _start_edges(model: Model) -> Floats:
    """They cut 0..1 into the states' shares of weighted starts: half even, and half by the
    discounted time that drivers from every class spend there if they have no accident."""
    time = np.zeros(len(model.quiet))
    time[: len(model.scenario.scale)] = 1
    ahead, factor = model.quiet, model.discount
    for _ in range(48):  # each round doubles the steps summed
        time += factor * np.bincount(ahead, time, len(time))
        time[model.size :] = 0
        ahead, factor = ahead[ahead], factor * factor
    shares = time[: model.size] / time.sum() + 1 / model.size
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
        self.chance = float(model.chance[0])
        self.tables = Tables.of(model)
        self.quiet_reward = self.tables.quiet_reward
        self.stakes = Stakes(model)
        if self.quiet_reward.min() <= REWARD_FLOOR:
            warn(
                f"The premiums alone take this driver's reward to its floor of {REWARD_FLOOR:g}, "
                "so no agent can learn from it. Lower risk_aversion; the solvers are not affected."
            )
        self._smallest = [0 if 0 in x.law.point_masses else _SMALLEST_LOSS for x in model.kinds]
        self._kind_edges = np.cumsum(model.shares)[:-1]

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Ints, Floats]:
        """The kinds and losses of so many accidents."""
        if not len(self._kind_edges):
            return np.zeros(count, dtype=np.intp), self._losses(0, rng, count)
        kind = self._kind_edges.searchsorted(rng.random(count), "right")
        loss = np.empty(count)
        for index in np.bincount(kind).nonzero()[0].tolist():
            chosen = (kind == index).nonzero()[0]
            loss[chosen] = self._losses(index, rng, len(chosen))
        return kind, loss

    def _losses(self, kind: int, rng: np.random.Generator, count: int) -> Floats:
        law = self.model.kinds[kind].law
        if law.discrete:
            return law.sample(rng, count)
        # Only a point mass is a loss of 0, and none is inf, though other draws may round to them.
        return law.sample(rng, count).clip(self._smallest[kind], _LARGEST_LOSS)

    def start(
        self,
        rng: np.random.Generator,
        count: int,
        classes: Ints | None = None,
        chance: Floats | None = None,
        loss_factor: Floats | float = 1.0,
    ) -> tuple[Ints, Ints, Floats, Floats | float]:
        """New episodes: their states, kinds (-1 for no accident), losses and accident chances.

        Under a context, `chance` and `loss_factor` are those of their drivers.
        """
        model, strength = self.model, self.scenario.driver.prior_strength
        if classes is not None or not self.exploring_starts:
            state = np.full(count, self.scenario.scale.entry if classes is None else classes)
        elif self._start_edges is not None:
            state = self._start_edges.searchsorted(rng.random(count), "right")
        else:
            state = rng.integers(model.size, size=count)
        kind, loss = np.full(count, -1), np.zeros(count)
        hit = rng.random(count) < (model.chance[state] if chance is None else chance)
        if hit.any():
            kind[hit], loss[hit] = self.draw(rng, int(hit.sum()))
            loss *= loss_factor
        if self.exploring_starts:
            explored = np.flatnonzero(rng.random(count) < _EXPLORED)
            kind[explored] = rng.integers(len(model.kinds), size=len(explored))
            loss[explored] = self.stakes.explored_loss(1 - rng.random(len(explored)))
        if strength is None:
            return state, kind, loss, self.chance if chance is None else chance
        # The hidden chance given all that the first observation shows. At the start of a
        # contract that is the same as drawing it from the prior and then the first accident.
        accidents = model.accidents[state] + (kind >= 0)
        quiet_years = model.year[state] + 1 - accidents
        hidden = rng.beta(
            strength * self.chance + accidents, strength * (1 - self.chance) + quiet_years
        )
        return state, kind, loss, hidden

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
        index, classes = np.asarray(options["class"]), len(self.scenario.scale)
        fits = index.dtype.kind in "iu" and index.shape in ((), (count,))
        if not fits or index.min() < 0 or index.max() >= classes:
            raise InputError(
                f'options["class"] is {shown(options["class"])}. '
                f"Give a class index from 0 to {classes - 1}, not a label."
            )
        return index.astype(np.intp)
