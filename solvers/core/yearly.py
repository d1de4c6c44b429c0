"""Computes the distribution of a year's claims from what happens at each accident.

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
    """A behaviour's `transition_probabilities`. It never subtracts, so tiny ones stay precise."""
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
        accident_probability: (..., rows): P(accident in a step); in continuous time, the frequency.
        report: (..., rows, kinds). The rows are the states, or the classes for the whole year.
        no_report: (..., rows), as in `Behaviour`. By default it is 1 - P(report).
    """
    steady = report.shape[-2] == len(model.scenario.scale)
    first_layer = 0 if steady else year * model.periods
    if model.periods == 1:
        return _in_one_step(model, accident_probability, report, no_report, first_layer)

    flows = _flows_of(model, accident_probability, report, no_report)
    representatives, representative_of = _representative_classes(model, flows, first_layer, steady)
    this_year = _Flows(model, flows, representatives, first_layer, steady)
    start = np.ones((1, *report.shape[:-2], len(representatives)))  # no claim so far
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

    (distribution,) = deque(tallies.through(start, flows_at, steps, accidents), maxlen=1)
    return _by_class(model, distribution, representative_of)


def _by_class(model: Model, distribution: Floats, representative_of: Ints) -> Floats:
    every_tally = np.zeros((len(model.within.tallies), *distribution.shape[1:]))
    every_tally[: len(distribution)] = distribution
    return np.moveaxis(every_tally, 0, -1)[..., representative_of, :]


def _in_one_step(
    model: Model, accident_probability: Floats, report: Floats, no_report: Floats | None, layer: int
) -> Floats:
    start = model.layers[layer].start
    rows = slice(start, start + len(model.scenario.scale))
    flows = accident_probability[..., rows, None] * report[..., rows, :]  # (..., classes, kinds)
    # One flat product is much quicker than a stack of small ones.
    distribution = (
        flows.reshape(-1, len(model.kinds)).dot(model.first_claim).reshape(*flows.shape[:-1], -1)
    )
    if no_report is None:
        distribution[..., 0] = 1.0 - (
            distribution[..., 1] if distribution.shape[-1] == 2 else distribution.sum(axis=-1)
        )
    else:
        uncounted = np.where(model.within.after[0] == 0, model.shares, 0)  # kinds that are no claim
        distribution[..., 0] = no_report[..., rows] + flows @ uncounted
    return distribution


def _flows_of(
    model: Model, accident_probability: Floats, report: Floats, no_report: Floats | None
) -> FlowsAt:
    """A function from rows to the probability of a report of each kind, and of none.

    Its result is (kinds + 1, ..., *rows). The probabilities are per step, or in continuous time per
    accident of the most frequent driver. Only the rows that are asked for are worked out, as most
    of a million states are too rare to follow.
    """
    highest_rate = accident_probability.max()
    probabilities = np.broadcast_to(accident_probability, report.shape[:-1])

    def at(rows: Ints) -> Floats:
        accident = probabilities[..., rows]
        none = None if no_report is None else no_report[..., rows]
        if model.scenario.continuous:
            accident = accident / highest_rate if highest_rate else np.ones_like(accident)
            none = None if none is None else 1 - accident + accident * none
        reports = [report[..., rows, kind] * x * accident for kind, x in enumerate(model.shares)]
        return np.array([*reports, 1 - sum(reports) if none is None else none])

    return at


def _representative_classes(
    model: Model, flows: FlowsAt, first_layer: int, steady: bool
) -> tuple[Ints, Ints]:
    """One representative of each set of classes that behave alike, and each class's set index.

    This is a shortcut for speed: hundreds of classes may behave alike.
    """
    classes = np.arange(len(model.scenario.scale))
    if not model.within.merged:
        return classes, classes
    layers = model.starts[first_layer : first_layer + (1 if steady else model.periods)]
    before_a_claim = flows(layers[:, None] + classes).reshape(-1, len(classes))
    traits = np.vstack([model.within.group, before_a_claim]).T  # a row for each class
    first_with: dict[bytes, int] = {}
    first_alike = [first_with.setdefault(row.tobytes(), index) for index, row in enumerate(traits)]
    representatives, representative_of = np.unique(first_alike, return_inverse=True)
    return representatives, representative_of


@dataclass(frozen=True)
class _Flows:
    """The report probabilities of one year, for the representative classes."""

    model: Model
    by_row: FlowsAt
    representatives: Ints
    first_layer: int
    steady: bool

    def positions(self, tallies: int) -> Ints:
        """The positions in a layer, as (tallies, representatives), for the first `tallies`."""
        return self.model.within.position(self.representatives, np.arange(tallies)[:, None])

    @cached_property
    def _all_year(self) -> Floats:
        return self.by_row(self.representatives)[:, None]

    def at(self, step: int, positions: Ints) -> Floats:
        """(kinds + 1, tallies or 1, ..., representatives), as `Tallies` takes them."""
        if self.steady:
            return self._all_year
        states = self.model.starts[self.first_layer + step] + positions
        return np.moveaxis(self.by_row(states), -2, 1)


class PositionGroups:
    """Groups of positions with the same future, in which an optimal driver acts alike.

    They are used in continuous time. Arrays have one entry for each group. `rate` is a frequency,
    or a column of them.
    """

    def __init__(self, model: Model, rate: Floats | float) -> None:
        self._model = model
        self._rate = np.asarray(rate)
        within = model.within
        first, self.of_position = within.distinct()
        self.renewal = within.renewal[first]
        self.deductible = model.deductible[first]
        self.reported = self.of_position[within.reported[first].T]  # (kinds, groups)
        self._tallies = Tallies.in_time(within, float(self._rate.max()))
        of_class = self.of_position[: len(model.scenario.scale)]
        # One class of each group.
        _, representatives, self.representative_of = np.unique(of_class, True, True)
        positions = within.position(representatives, np.arange(self._tallies.count)[:, None])
        self.by_tally = self.of_position[positions]  # (tallies, representatives)

    def tally_distributions(self, reports: Floats, cut: float) -> Iterator[Floats]:
        """Yield the distribution (tallies, ..., representatives) at the start and after each step.

        `reports` is (steps, kinds, ..., groups). Numbers of accidents that are rarer than `cut` are
        left out.
        """
        highest_rate = float(self._rate.max()) or 1.0
        start = np.zeros((self._tallies.count, *reports.shape[2:-1], self.by_tally.shape[1]))
        start[0] = 1
        # Drivers with less than the highest frequency skip a share of these accidents.
        shares = self._model.shares.reshape(-1, *[1] * (reports.ndim - 2)) * (
            self._rate / highest_rate
        )

        def flows_at(step: int, reached: int) -> Floats:
            flows = reports[step] * shares
            flows = np.concatenate([flows, np.maximum(1 - flows.sum(axis=0, keepdims=True), 0)])
            return np.ascontiguousarray(np.moveaxis(flows[..., self.by_tally], -2, 1))

        accidents = poisson(highest_rate / len(reports), cut)
        return self._tallies.through(start, flows_at, len(reports), accidents)

    def by_class(self, distribution: Floats) -> Floats:
        """(..., classes, tallies), as `transition_probabilities` gives it."""
        return _by_class(
            self._model, distribution / distribution.sum(axis=0), self.representative_of
        )
