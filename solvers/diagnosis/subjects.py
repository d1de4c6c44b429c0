"""The policy that an oracle describes: its values and its decisions, for any of the drivers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints, weighted
from bm_env.env.arguments import observer_of
from bm_env.env.rewards import REWARD_FLOOR
from bm_env.errors import InputError, warn
from bm_env.files.loading import ScenarioLike
from bm_env.policy.observation import Layout, Observer
from bm_env.policy.situations import ReadObservations, Situations
from bm_env.scenario.scenario import Scenario
from solvers.core.drivers import Drivers
from solvers.diagnosis.evaluation import Evaluation
from solvers.grader.action_values import ActionValues, is_decision
from solvers.grader.baselines import baselines, for_all_drivers
from solvers.grader.black_box import BlackBox
from solvers.grader.layouts import TrainingRecords
from solvers.grader.policies import Gradable, examine
from solvers.optimum.batches import batches
from solvers.optimum.policy_iteration import optimum_of

_MANY_DRIVERS = 5_000  # evaluating this many one by one takes long enough to warn of it
_MAX_CACHED_ROWS = 4_000_000  # states and cells, over all the drivers whose values are kept
_CHUNK = 1 << 15  # rows, few enough to stay in cache


@dataclass(frozen=True)
class Batch:
    """Some `rows` of a batch of observations, with the values of the drivers who face them."""

    rows: Ints | slice
    at: Situations
    action_values: ActionValues
    driver: Ints  # for each row, its row in the `action_values`
    policy: Callable[[Situations, Ints], Floats]  # P(report), from decisions and their drivers

    def q_values(self) -> Floats:
        return self.action_values.q_values(self.at, self.driver)

    def values(self) -> Floats:
        return self._mean_of(self.q_values())

    def _mean_of(self, q_values: Floats) -> Floats:
        values = q_values[:, 0].copy()
        rows, report = self._decisions
        values[rows] = weighted(np.column_stack([1 - report, report]), q_values[rows]).sum(axis=1)
        return values

    def advantages(self) -> Floats:
        q_values = self.q_values()
        rows, report = self._decisions
        with np.errstate(invalid="ignore"):
            advantages = q_values - self._mean_of(q_values)[:, None]
            gaps = self.action_values.gaps(self.at.only(rows), self.driver[rows])
        # The gap keeps more digits than that difference, but knows nothing of the reward's floor.
        usual = (q_values[rows] > REWARD_FLOOR).all(axis=1)
        advantages[rows[usual]] = np.column_stack([-report, 1 - report])[usual] * gaps[usual, None]
        return advantages + 0.0  # which turns -0.0 into 0.0

    @cached_property
    def _decisions(self) -> tuple[Ints, Floats]:
        """The rows at which the action matters, and the probability of reporting there."""
        rows = np.flatnonzero(is_decision(self.action_values.bellman.model, self.at))
        if not len(rows):  # a user's function need not take an empty batch
            return rows, np.zeros(0)
        return rows, self.policy(self.at.only(rows), self.driver[rows])


class _EvaluatedDriver(NamedTuple):
    evaluation: Evaluation
    observer: Observer | None  # through which a model or function sees this driver


class Subject:
    """A policy in a scenario. The arguments are those of `oracle`."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Gradable,
        layout: Layout | None,
        deterministic: bool,
        trained_on: ScenarioLike | None,
    ) -> None:
        self.scenario = scenario
        self.drivers = baselines(scenario).drivers
        self._policy = for_all_drivers(scenario, policy, deterministic)
        self._layout = layout
        self._records = TrainingRecords.of(scenario, trained_on)
        self._by_traits: dict[tuple[float, float], _EvaluatedDriver] = {}
        # The middle driver is examined at once, so that a policy without a grade is refused now.
        self._middle = self._evaluated(self.drivers.scenario_of(len(self.drivers) // 2))
        layout = self._middle.observer.layout if self._middle.observer else layout or "one-hot"
        self.observer = observer_of(scenario, layout, False, trained_on)

    @cached_property
    def evaluations(self) -> list[Evaluation]:
        """One for each of the `drivers`."""
        if len(self.drivers) == 1:
            return [self._middle.evaluation]
        return [self._driver(self.drivers, row).evaluation for row in range(len(self.drivers))]

    def batches(self, read: ReadObservations) -> Iterator[Batch]:
        """Split observations into batches, each with the values of its drivers."""
        if self.scenario.context is None:
            for start in range(0, len(read.rows), _CHUNK):
                yield self._batch(read, slice(start, start + _CHUNK), self._middle)
            return
        drivers, driver_of = self._drivers_in(read)
        order = np.argsort(driver_of, kind="stable")
        starts = driver_of[order].searchsorted(np.arange(len(drivers) + 1))
        if isinstance(self._policy, str) and self._policy == "optimal":  # solved together
            for some, bellman in batches(self.scenario.model, drivers):
                rows = order[starts[some.start] : starts[min(some.stop, len(drivers))]]
                best = optimum_of(bellman).backup
                values = ActionValues(self._middle.evaluation.action_values.bellman, best.by_state)
                policy = partial(_above_barriers, self.observer, best.barriers)
                driver = driver_of[rows] - some.start
                yield Batch(rows, read.situations.only(rows), values, driver, policy)
            return
        if len(drivers) > _MANY_DRIVERS:
            warn(
                f"These observations show {len(drivers):,} different drivers. The policy is "
                "evaluated for each in turn, which may take minutes. Observations from "
                "sample_observations, or from longer episodes, show fewer drivers."
            )
        for row in range(len(drivers)):
            rows = order[starts[row] : starts[row + 1]]
            yield self._batch(read, rows, self._driver(drivers, row))

    def _drivers_in(self, read: ReadObservations) -> tuple[Drivers, Ints]:
        """The distinct drivers that observations show, and the index of each row's driver."""
        assert self.scenario.context is not None
        traits = {name: np.full(len(read.rows), x) for name, x in self.scenario.traits.items()}
        for name, span in self.scenario.context.ranges.items():
            if name in read.traits:
                traits[name] = read.traits[name].clip(span.low, span.high)
            elif span.low < span.high:
                raise InputError(
                    f"With this trained_on, the observations do not show the driver's {name}, so "
                    "they have no one value. Leave trained_on out."
                )
        pairs, driver_of = np.unique(
            traits["frequency"] + 1j * traits["loss_factor"], return_inverse=True
        )
        shared = self.drivers.scenario
        drivers = Drivers.like(shared, len(pairs), frequency=pairs.real, loss_factor=pairs.imag)
        return drivers, driver_of

    def _evaluated(self, driver: Scenario) -> _EvaluatedDriver:
        share = 1 / len(self.drivers)
        examined = examine(driver, self._policy, self._layout, self._records, share)
        return _EvaluatedDriver(Evaluation.of(examined.behaviour), examined.observer)

    def _driver(self, drivers: Drivers, row: int) -> _EvaluatedDriver:
        traits = float(drivers.frequency[row]), float(drivers.loss_factor[row])
        if traits not in self._by_traits:
            behaviour = self._middle.evaluation.behaviour
            size = behaviour.model.size + sum(len(cells.state) for cells in behaviour.cells or ())
            if len(self._by_traits) * (size + 200) > _MAX_CACHED_ROWS:
                self._by_traits.clear()
            self._by_traits[traits] = self._evaluated(drivers.scenario_of(row))
        return self._by_traits[traits]

    def _batch(self, read: ReadObservations, rows: Ints | slice, driver: _EvaluatedDriver) -> Batch:
        evaluation, observer = driver

        def policy(at: Situations, drivers: Ints) -> Floats:
            behaviour = evaluation.behaviour
            if behaviour.cells is None:
                return _above_barriers(self.observer, behaviour.barriers[None], at, drivers)
            if observer is None:  # the policy was given as a grade's behaviour
                return evaluation.report_probabilities(at)
            assert isinstance(self._policy, BlackBox)
            shown = observer.of_states(at.state, np.arange(len(at.state)), at.kind, at.loss)
            return self._policy.ask(shown, len(shown))[0]

        at = read.situations.only(rows)
        return Batch(rows, at, evaluation.action_values, np.zeros_like(at.state), policy)


def _above_barriers(observer: Observer, barriers: Floats, at: Situations, driver: Ints) -> Floats:
    barrier = barriers[driver, at.state, at.kind]
    above = observer.as_shown(at.loss) > observer.as_shown(barrier)
    return (above | (barrier == 0)).astype(float)
