"""The oracle: the exact action values, occupancy and returns of any policy."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bm_env import limits
from bm_env.arrays import Floats, Observations, frozen
from bm_env.display import Displayed, ShownCell, Table
from bm_env.env.dynamics import Dynamics
from bm_env.errors import InputError, shown, warn, whole
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.policy.observation import Layout, Observer
from bm_env.policy.situations import read_observations
from bm_env.terms.scale import by_class
from solvers.core.drivers import Drivers
from solvers.core.environments import layout_in
from solvers.diagnosis.critic_errors import CriticErrors, critic_errors
from solvers.diagnosis.evaluation import Evaluation
from solvers.diagnosis.quantiles import Quantiles, quantiles
from solvers.diagnosis.subjects import Batch, Subject
from solvers.grader.baselines import reference_values
from solvers.grader.black_box import as_numbers
from solvers.grader.policies import Gradable, layout_for

_RAREST_LEVEL = 1e-5


def oracle(
    scenario: ScenarioLike,
    policy: Gradable = "optimal",
    *,
    observation: Layout | None = None,
    deterministic: bool = True,
    trained_on: ScenarioLike | None = None,
) -> "Oracle":
    """The exact action values, occupancy and returns of a `policy` in the `scenario`.

    The policy is anything that `grade` takes, and `deterministic` is as there. The oracle reads the
    observations of an environment that was made with this `observation` and `trained_on`. The
    default layout is the one that `grade` would show the policy.
    """
    layout = layout_in(scenario, layout_for(policy, scenario, observation))
    scenario = load_scenario(scenario)
    Observer(scenario)  # refuses a scenario that has no environment
    return Oracle(Subject(scenario, policy, layout, deterministic, trained_on))


class Oracle(Displayed):
    """The truth about one policy, in the environment's own rewards. `oracle` makes it.

    A return whose mean is infinite is -inf. Under a context, a figure for an observation is that of
    the driver whom it shows, and the other figures are over the drivers that `grade` uses.

    Attributes:
        scenario: The scenario.
        observer: The `Observer` of the observations that it reads and draws.
    """

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self.scenario = subject.scenario
        self.observer = subject.observer
        self._quantiles: dict[bytes, Quantiles] = {}

    def q_values(self, observations: ArrayLike) -> Floats:
        """Q of holding (column 0) and of reporting (column 1) at each of the `observations`."""
        return self._by_row(observations, Batch.q_values, (2,))

    def values(self, observations: ArrayLike) -> Floats:
        """V at each of the `observations`: the policy's mean of Q."""
        return self._by_row(observations, Batch.values, ())

    def advantages(self, observations: ArrayLike) -> Floats:
        """Q - V at each of the `observations`. It is NaN where both are -inf."""
        advantages = self._by_row(observations, Batch.advantages, (2,))
        if np.isnan(advantages).any():
            warn(
                "Some advantages are undefined, and given as NaN, because Q and V are both -inf. "
                "The policy holds losses whose expected cost is infinite."
            )
        return advantages

    @cached_property
    def occupancy(self) -> Floats:
        """The share of discounted time in each class, starting from the entry class."""
        visits = self._mean_by_class([each.visits for each in self._evaluations])
        return frozen(visits / visits.sum())

    @cached_property
    def return_mean(self) -> Floats:
        """The mean of the return, by the class in which an episode starts."""
        return frozen(self._drivers.weight @ self._means)

    @cached_property
    def return_std(self) -> Floats:
        """The standard deviation of the return, by the class in which an episode starts."""
        classes = len(self.scenario.scale)
        within = np.array([each.variance[:classes] for each in self._evaluations])
        with np.errstate(invalid="ignore", over="ignore"):
            variance = self._drivers.weight @ (within + (self._means - self.return_mean) ** 2)
        return frozen(np.sqrt(np.where(np.isnan(variance), np.inf, variance)))

    @cached_property
    def regret_by_class(self) -> Floats:
        """The regret from the entry class, split by the class in which it is incurred."""
        regrets = []
        for driver, each in zip(self._drivers.scenarios, self._evaluations, strict=True):
            best = reference_values(driver).optimum.backup.by_state
            regrets.append(each.regret_by_state(each.action_values.bellman.money_by_state(best)))
        return frozen(self._mean_by_class(regrets))

    def return_quantiles(self, levels: ArrayLike) -> Floats:
        """Quantiles of the return from the entry class. Low `levels` are the bad outcomes.

        `return_quantile_errors` bounds their errors.
        """
        return self._quantiles_at(levels).values

    def return_quantile_errors(self, levels: ArrayLike) -> Floats:
        """How far the `return_quantiles` at the same `levels` can be from the true ones."""
        return self._quantiles_at(levels).errors

    def sample_observations(self, n: int, seed: int | None = None) -> Observations:
        """Draw `n` independent observations from the discounted occupancy, with this `seed`."""
        n = whole("n", n, 1, limits.OBSERVED // self.observer.size)
        rng = np.random.default_rng(None if seed is None else whole("seed", seed, 0))
        drivers = self._drivers
        visits = drivers.weight[:, None] * [each.visits for each in self._evaluations]
        drawn = rng.choice(visits.size, n, p=visits.ravel() / visits.sum())
        driver, state = np.divmod(drawn, visits.shape[1])
        accident = np.array([each.model.accident_probability for each in self._evaluations])
        hit = np.flatnonzero(rng.random(n) < accident[driver, state])
        kind, loss = Dynamics(self.scenario).draw(rng, len(hit))
        rows = self.observer.of_states(state, hit, kind, loss * drivers.loss_factor[driver[hit]])
        traits = {"frequency": drivers.frequency, "loss_factor": drivers.loss_factor}
        entries = self.observer.driver_entries({name: x[driver] for name, x in traits.items()})
        self.observer.show_drivers(rows, entries)
        return rows

    def critic_errors(self, values: Callable[[Observations], ArrayLike]) -> CriticErrors:
        """A critic's `value_bias` and `value_error` over the discounted occupancy.

        `values` maps a batch of observations to estimates of V in the environment's rewards.
        """
        return critic_errors(values, self.observer, self._drivers, self._evaluations)

    @property
    def _drivers(self) -> Drivers:
        return self._subject.drivers

    @property
    def _evaluations(self) -> list[Evaluation]:
        return self._subject.evaluations

    @property
    def _means(self) -> Floats:
        return -np.array([each.values[: len(self.scenario.scale)] for each in self._evaluations])

    def _mean_by_class(self, by_driver_and_state: list[Floats]) -> Floats:
        model = self.scenario.model
        by_state = self._drivers.weight @ np.array(by_driver_and_state)
        return np.bincount(model.class_index[: model.size], by_state, len(self.scenario.scale))

    def _quantiles_at(self, levels: ArrayLike) -> Quantiles:
        given = as_numbers(levels)
        if not (given.size and np.all(np.minimum(given, 1 - given) >= _RAREST_LEVEL * 0.999)):
            raise InputError(
                f"levels is {shown(levels)}. Give probabilities from {_RAREST_LEVEL:.5f} to "
                f"{1 - _RAREST_LEVEL}, such as [0.05, 0.5, 0.95]."
            )
        key = given.tobytes()
        if key not in self._quantiles:
            self._quantiles[key] = quantiles(self._evaluations, self._drivers, given.ravel())
        return Quantiles(*(each.reshape(given.shape).copy()[()] for each in self._quantiles[key]))

    def _by_row(
        self, observations: ArrayLike, figure: Callable[[Batch], Floats], shape: tuple[int, ...]
    ) -> Floats:
        read = read_observations(self.observer, observations)
        result = np.empty((len(read.rows), *shape))
        for batch in self._subject.batches(read):
            result[batch.rows] = figure(batch)
        return result.reshape((*read.shape, *shape))[()]

    def _tabulated(self) -> Table:
        columns = by_class(self.scenario.scale) | {
            "occupancy": self.occupancy,
            "return mean": self.return_mean,
            "return std": self.return_std,
            "regret": self.regret_by_class,
        }
        title = "Returns are by starting class. Occupancy and regret start from the entry class."
        return Table("oracle", title, columns, entry=self.scenario.scale.entry)

    def _headline(self) -> dict[str, ShownCell]:
        return {"scenario": self.scenario.name}
