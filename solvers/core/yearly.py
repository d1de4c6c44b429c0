"""From what happens at each accident to the distribution of a year's claims.

A step brings a report of a kind with the probability

    P(accident) * share[kind] * P(report | state, kind)

and the year's distribution is that of the tally after all its steps. With `Year.outcomes` it gives
the transition matrix, as in Lemaire, Bonus-Malus Systems in Automobile Insurance (1995). It is
exact in whole periods, and in continuous time for barriers that are constant over the year.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.model.states import GRID, Model
from solvers.core.behaviour import Behaviour
from solvers.core.tallies import Tallies, poisson

FlowsAt = Callable[[Ints], Floats]


def transition_probabilities_of(behaviour: Behaviour, year: int = 0) -> Floats:
    """`transition_probabilities` of a behaviour. It never subtracts, so tiny probabilities stay precise."""
    return transition_probabilities(
        behaviour.model, behaviour.accident_probability, behaviour.report, behaviour.no_report, year
    )


def transition_probabilities(
    model: Model,
    accident_probability: Floats,
    report: Floats,
    no_report: Floats | None = None,
    year: int = 0,
) -> Floats:
    """(..., classes, tallies): the probability of each year-end tally of `model.within`.

    Args:
        chance: (..., rows): P(accident in a step); in continuous time, the frequency.
        report: (..., rows, kinds). The rows are the states, or the classes for the whole year.
        no_report: (..., rows), as in `Behaviour`. By default, what the reports leave.
    """
    steady = report.shape[-2] == len(model.scenario.scale)
    first_layer = 0 if steady else year * model.periods
    if model.periods == 1:
        return _in_one_step(model, accident_probability, report, no_report, first_layer)

    flows = _flows_of(model, accident_probability, report, no_report)
    followed, stands_for = _classes_to_follow(model, flows, first_layer, steady)
    this_year = _Flows(model, flows, followed, first_layer, steady)
    start = np.ones((1, *report.shape[:-2], len(followed)))  # no claim so far
    tallies = Tallies(model.within)
    steps = model.periods
    accidents = None
    if model.scenario.continuous:
        rate = float(accident_probability.max())
        steps = 1 if steady else GRID
        tallies = Tallies.in_time(model.within, rate)
        accidents = poisson(rate) if steady else poisson(rate / GRID, 1e-13)
    positions = this_year.positions(tallies.count)

    def flows_at(step: int, reached: int) -> Floats:
        return this_year.at(step, positions[:reached])

    (law,) = deque(tallies.through(start, flows_at, steps, accidents), maxlen=1)
    return _by_class(model, law, stands_for)


def _by_class(model: Model, law: Floats, stands_for: Ints) -> Floats:
    every_tally = np.zeros((len(model.within.tallies), *law.shape[1:]))
    every_tally[: len(law)] = law
    return np.moveaxis(every_tally, 0, -1)[..., stands_for, :]


def _in_one_step(
    model: Model, accident_probability: Floats, report: Floats, no_report: Floats | None, layer: int
) -> Floats:
    start = model.layers[layer].start
    rows = slice(start, start + len(model.scenario.scale))
    flows = accident_probability[..., rows, None] * report[..., rows, :]  # (..., classes, kinds)
    # One flat product is much quicker than a stack of small ones.
    law = flows.reshape(-1, len(model.kinds)).dot(model.first_claim).reshape(*flows.shape[:-1], -1)
    if no_report is None:
        law[..., 0] = 1 - (law[..., 1] if law.shape[-1] == 2 else law.sum(axis=-1))
    else:
        uncounted = np.where(model.within.after[0] == 0, model.shares, 0)  # kinds that are no claim
        law[..., 0] = no_report[..., rows] + flows @ uncounted
    return law


def _flows_of(
    model: Model, accident_probability: Floats, report: Floats, no_report: Floats | None
) -> FlowsAt:
    """From rows to (kinds + 1, ..., *rows): the probability of a report of each kind, and of none.

    They are per step, or in continuous time per accident of the most frequent driver. Only the
    rows that are asked for are worked out, as most of a million states are too rare to follow.
    """
    most = accident_probability.max()
    chances = np.broadcast_to(accident_probability, report.shape[:-1])

    def at(rows: Ints) -> Floats:
        struck = chances[..., rows]
        none = None if no_report is None else no_report[..., rows]
        if model.scenario.continuous:
            struck = struck / most if most else np.ones_like(struck)
            none = None if none is None else 1 - struck + struck * none
        reports = [report[..., rows, kind] * x * struck for kind, x in enumerate(model.shares)]
        return np.array([*reports, 1 - sum(reports) if none is None else none])

    return at


def _classes_to_follow(
    model: Model, flows: FlowsAt, first_layer: int, steady: bool
) -> tuple[Ints, Ints]:
    """One class from each set that behaves alike (hundreds may), and each class's set index."""
    classes = np.arange(len(model.scenario.scale))
    if not model.within.merged:
        return classes, classes
    layers = model.starts[first_layer : first_layer + (1 if steady else model.periods)]
    before_a_claim = flows(layers[:, None] + classes).reshape(-1, len(classes))
    traits = np.vstack([model.within.group, before_a_claim]).T  # a row for each class
    first_with: dict[bytes, int] = {}
    leaders = [first_with.setdefault(row.tobytes(), index) for index, row in enumerate(traits)]
    followed, stands_for = np.unique(leaders, return_inverse=True)
    return followed, stands_for


@dataclass(frozen=True)
class _Flows:
    """The flows of one year, for the classes that are followed."""

    model: Model
    by_row: FlowsAt
    followed: Ints
    first_layer: int
    steady: bool

    def positions(self, tallies: int) -> Ints:
        """(tallies, followed): where in a layer each class is, with each of the first tallies."""
        return self.model.within.position(self.followed, np.arange(tallies)[:, None])

    @cached_property
    def _all_year(self) -> Floats:
        return self.by_row(self.followed)[:, None]

    def at(self, step: int, positions: Ints) -> Floats:
        """(kinds + 1, tallies or 1, ..., followed), as `Tallies` takes them."""
        if self.steady:
            return self._all_year
        states = self.model.starts[self.first_layer + step] + positions
        return np.moveaxis(self.by_row(states), -2, 1)


class Sorts:
    """For optimal drivers in continuous time, who act alike at all positions with the same future.

    Arrays have one entry for each such sort. `rate` is a frequency, or a column of them.
    """

    def __init__(self, model: Model, rate: Floats | float) -> None:
        self._model = model
        self._rate = np.asarray(rate)
        within = model.within
        first, self.of_position = within.distinct()
        self.renewal = within.renewal[first]
        self.deductible = model.deductible[first]
        self.reported = self.of_position[within.reported[first].T]  # (kinds, sorts)
        self._tallies = Tallies.in_time(within, float(self._rate.max()))
        of_class = self.of_position[: len(model.scenario.scale)]
        _, followed, self.stands_for = np.unique(of_class, True, True)  # one class of each sort
        positions = within.position(followed, np.arange(self._tallies.count)[:, None])
        self.by_tally = self.of_position[positions]  # (tallies, followed)

    def laws(self, reports: Floats, cut: float) -> Iterator[Floats]:
        """(tallies, ..., followed) at the start and after each step of `reports`, which is (steps,
        kinds, ..., sorts). Numbers of accidents that are rarer than the `cut` are left out."""
        most = float(self._rate.max()) or 1.0
        start = np.zeros((self._tallies.count, *reports.shape[2:-1], self.by_tally.shape[1]))
        start[0] = 1
        # Drivers with less than the highest frequency skip a share of these accidents.
        shares = self._model.shares.reshape(-1, *[1] * (reports.ndim - 2)) * (self._rate / most)

        def flows_at(step: int, reached: int) -> Floats:
            flows = reports[step] * shares
            flows = np.concatenate([flows, np.maximum(1 - flows.sum(axis=0, keepdims=True), 0)])
            return np.ascontiguousarray(np.moveaxis(flows[..., self.by_tally], -2, 1))

        accidents = poisson(most / len(reports), cut)
        return self._tallies.through(start, flows_at, len(reports), accidents)

    def by_class(self, law: Floats) -> Floats:
        """(..., classes, tallies), as `transition_probabilities` gives it."""
        return _by_class(self._model, law / law.sum(axis=0), self.stands_for)
