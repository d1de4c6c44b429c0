"""The yearly chain that a policy induces on the classes, and its indicators.

With M the transition matrix, the stationary distribution solves p = p M. A new driver's
distribution after t years is that of the entry class times M ** t. Indicators are exact sums over
those distributions, except the efficiencies, which are central differences accurate to about eight
digits. The definitions are those of Denuit, Maréchal, Pitrebois and Walhin, Actuarial Modelling of
Claim Counts (2007).
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats, weighted
from bm_env.display import Displayed, ShownCell, Table, one_row
from bm_env.errors import InputError, whole
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.policy.observation import Layout
from bm_env.scenario.scenario import Scenario
from bm_env.terms.scale import by_class
from solvers.core.behaviour import Behaviour
from solvers.core.drivers import Drivers
from solvers.core.linear import Linear, sparse_matrix
from solvers.core.passes import forward
from solvers.core.totals import total
from solvers.core.yearly import transition_probabilities_of
from solvers.grader.policies import Gradable, behaviour_of, layout_for
from solvers.markov.stationary import stationary_distribution
from solvers.optimum.years_of_drivers import nearby_transitions

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MAX_DENSE_CLASSES = 10_000
_LOG_STEP = 1e-4  # the step of the central differences, in the log of the frequency


@dataclass(frozen=True, repr=False)
class Books(Displayed):
    """The insurer's premiums and claims, as expected values for one driver and one year.

    Attributes:
        premium: The premium paid to the insurer.
        frequency, reported_frequency: The numbers of all accidents and of reported accidents.
        losses, held_losses, reported_losses: The amounts of all, held and reported losses, before
            deductibles.
        claims_paid: What the insurer pays: reported losses less deductibles.
    """

    premium: float
    frequency: float
    reported_frequency: float
    losses: float
    held_losses: float
    reported_losses: float
    claims_paid: float

    @property
    def severity(self) -> float | None:
        """The mean loss of an accident."""
        return _ratio(self.losses, self.frequency)

    @property
    def reported_severity(self) -> float | None:
        """The mean of a reported loss."""
        return _ratio(self.reported_losses, self.reported_frequency)

    @property
    def unreported_accidents(self) -> float | None:
        """The share of accidents that are never reported to the insurer."""
        return _ratio(max(self.frequency - self.reported_frequency, 0), self.frequency)

    @property
    def unreported_amount(self) -> float | None:
        """The share of the total loss amount that is never reported."""
        return (
            _ratio(self.held_losses, self.losses)
            if self.reported_losses or not self.losses
            else 1.0
        )

    def _tabulated(self) -> Table:
        return one_row("books", {key.replace("_", " "): x for key, x in asdict(self).items()})

    def _headline(self) -> dict[str, ShownCell]:
        names = "premium", "claims_paid", "unreported_accidents"
        return {name: getattr(self, name) for name in names}


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole > 0 and not part == whole == np.inf else None


def rsal_of(distribution: Floats | None, premiums: Floats) -> float | None:
    span = np.ptp(premiums)
    return (
        None
        if distribution is None or not span
        else float(distribution @ ((premiums - premiums.min()) / span))
    )


def premium_cv_of(distribution: Floats | None, premiums: Floats) -> float | None:
    if distribution is None or not (mean := distribution @ premiums):
        return None
    return float(distribution @ (premiums / mean - 1) ** 2) ** 0.5


def yearly_accounts(behaviour: Behaviour) -> Floats:
    """The expected figures of a year from each class, as (entries of `Books`, ..., classes).

    Under a horizon they are those of the contract's mean year.
    """
    scenario = behaviour.model.scenario
    reported = total(behaviour, behaviour.report, 1.0)
    if scenario.driver.horizon:
        premium = total(behaviour, np.zeros_like(behaviour.report), 1.0, scenario.scale.premiums)
        count = total(behaviour, np.ones_like(behaviour.report), 1.0)
    else:  # neither depends on what is reported within the year
        premium = np.broadcast_to(scenario.scale.premiums, reported.shape)
        steps = 1 if scenario.continuous else behaviour.model.periods
        count = np.broadcast_to(steps * behaviour.accident_probability[..., :1], reported.shape)
    held = total(behaviour, behaviour.held, 1.0)
    claimed = total(behaviour, behaviour.claimed, 1.0)
    paid = total(behaviour, np.maximum(behaviour.claimed - behaviour.retained, 0), 1.0)
    accounts = np.array([premium, count, reported, held + claimed, held, claimed, paid])
    return accounts / (scenario.driver.horizon or 1)


class Chain(Displayed):
    """The Markov chain that a policy induces on the classes. Figures are computed on first use.

    Under a horizon there is no stationary distribution, so `stationary` and the figures that need
    it are None. `matrix` is then the first year's transition matrix, and `books` (the insurer's
    premiums and claims) describes the mean year of a contract that starts in the entry class.
    """

    def __init__(self, behaviour: Behaviour, years: int, name: str | None = None) -> None:
        self._name = name  # the policy's name, if it has one
        self._behaviour = behaviour
        self._model = behaviour.model
        self.scenario = cast(Scenario, behaviour.model.scenario)  # only a Scenario has a model
        self.classes = self.scenario.scale.classes
        self._premiums = self.scenario.scale.premiums
        self._horizon = self.scenario.driver.horizon
        self._years = self._horizon or years + 1

    def _transition_matrix(self, behaviour: Behaviour, year: int = 0) -> "csr_array":
        return sparse_matrix(
            self._model.within.outcomes, transition_probabilities_of(behaviour, year)
        )

    @cached_property
    def sparse_matrix(self) -> "csr_array":
        """`matrix` as a SciPy sparse array."""
        return self._transition_matrix(self._behaviour)

    @cached_property
    def matrix(self) -> Floats:
        """The yearly transition matrix, from the row's class to the column's."""
        if len(self.classes) > _MAX_DENSE_CLASSES:
            raise InputError(
                f"matrix has a limit of {_MAX_DENSE_CLASSES:,} classes. Use sparse_matrix."
            )
        return self.sparse_matrix.toarray()

    @cached_property
    def _long_run(self) -> tuple[Floats | None, bool | None]:
        if self._horizon:
            return None, None
        return stationary_distribution(self.sparse_matrix, self.scenario.scale.entry)

    @property
    def stationary(self) -> Floats | None:
        """The stationary distribution. If it is not `unique`, the one from the entry class."""
        return self._long_run[0]

    @property
    def unique(self) -> bool | None:
        """Whether every starting class leads to the same stationary distribution."""
        return self._long_run[1]

    def _mean(self, amounts: Floats) -> float | None:
        return None if self.stationary is None else float(self.stationary @ amounts)

    @property
    def mean_premium(self) -> float | None:
        """The mean premium under the stationary distribution."""
        return self._mean(self._premiums)

    @property
    def rsal(self) -> float | None:
        """The relative stationary average level (RSAL), or None if all premiums are equal.

        It places the mean premium between the lowest premium (0) and the highest (1).
        """
        return rsal_of(self.stationary, self._premiums)

    @property
    def expected_class(self) -> float | None:
        """The mean class index, counted from 0."""
        return self._mean(np.arange(len(self.classes)))

    @property
    def premium_cv(self) -> float | None:
        """The premium's coefficient of variation."""
        return premium_cv_of(self.stationary, self._premiums)

    @cached_property
    def _frequencies(self) -> Floats:
        """Frequencies just above and just below the scenario's, for central differences."""
        return self.scenario.accidents.rate * np.exp([_LOG_STEP, -_LOG_STEP])

    @cached_property
    def _nearby_transitions(self) -> list[Floats]:
        return [
            transition_probabilities_of(self._behaviour.at_frequency(each))
            for each in self._frequencies
        ]

    def _elasticity(self, nearby: list[Floats], mean: float) -> float:
        excess = []  # the mean premium above the lowest, which stays precise at a tiny frequency
        for probabilities in nearby:
            matrix = sparse_matrix(self._model.within.outcomes, probabilities)
            stationary = stationary_distribution(matrix, self.scenario.scale.entry)[0]
            excess.append(stationary @ (self._premiums - self._premiums.min()))
        return float((excess[0] - excess[1]) / (2 * _LOG_STEP * mean))

    @cached_property
    def efficiency(self) -> float | None:
        """Loimaranta's efficiency: d log(mean premium) / d log(frequency), at fixed barriers."""
        mean = self.mean_premium
        return self._elasticity(self._nearby_transitions, mean) if mean else None

    @cached_property
    def responding_efficiency(self) -> float | None:
        """The efficiency when barriers respond to the frequency. It needs a named policy."""
        mean = self.mean_premium
        if not mean or self._name is None:
            return None
        if self._name != "optimal" or self._frequencies[0] == np.inf:
            return self.efficiency
        if self._frequencies[0] > limits.FREQUENCY:
            return None
        if self.scenario.continuous:
            drivers = Drivers.like(self.scenario, 2, frequency=self._frequencies)
            return self._elasticity(list(nearby_transitions(self._model, drivers)), mean)
        driver = self.scenario.without_portfolio()
        nearby = [driver.replace(frequency=each) for each in self._frequencies]
        return self._elasticity(
            [transition_probabilities_of(behaviour_of(each, "optimal")) for each in nearby], mean
        )

    @cached_property
    def de_pril_efficiency(self) -> Floats | None:
        """De Pril's efficiency by starting class, with the barriers held fixed.

        It is d log(discounted premiums) / d log(frequency). It is None for a driver who does not
        know their risk, and NaN where no premium is ever due.
        """
        driver = self.scenario.driver
        if driver.prior_strength is not None:
            return None
        discount = driver.yearly_discount
        if self._horizon:
            nearby = [self._behaviour.at_frequency(each) for each in self._frequencies]
            above, below = (
                total(x, np.zeros_like(x.report), discount, self._premiums) for x in nearby
            )
            rise = above - below
            mean = (above + below) / 2
        else:
            # V = P + d M V, so a change dM in the matrix changes V by (1 - d M)^-1 d dM V.
            outcomes = self._model.within.outcomes
            above, below = self._nearby_transitions
            linear = Linear(outcomes)
            probabilities = (above + below) / 2
            mean = linear.solve(probabilities, self._premiums, discount)
            change = ((above - below) * (mean[outcomes] - mean[outcomes[:, :1]])).sum(axis=1)
            rise = linear.solve(probabilities, discount * change, discount)
        with np.errstate(invalid="ignore"):
            return rise / (2 * _LOG_STEP * mean)

    @cached_property
    def law_by_year(self) -> Floats:
        """(years, classes): the class distribution of a driver who enters in year 0."""
        whole("years times classes", self._years * len(self.classes), 1, limits.SAMPLES)
        if self.scenario.driver.prior_strength:
            return self._learning_by_year()
        distributions = np.zeros((self._years, len(self.classes)))
        distributions[0, self.scenario.scale.entry] = 1
        for year in range(self._years - 1):
            varies = self._horizon and not self._behaviour.steady
            matrix = (
                self._transition_matrix(self._behaviour, year) if varies else self.sparse_matrix
            )
            distributions[year + 1] = distributions[year] @ matrix
        return distributions

    def _learning_by_year(self) -> Floats:
        """`law_by_year` for a driver who learns. It follows states, as the class is not Markov."""
        start = np.zeros(self._model.size)
        start[self.scenario.scale.entry] = 1
        mass = forward(self._behaviour, start)[0]
        classes = len(self.classes)
        return np.array([mass[layer].reshape(-1, classes).sum(0) for layer in self._model.layers])

    @property
    def premium_by_year(self) -> Floats:
        """The mean premium in each year, under the distributions in `law_by_year`."""
        return self.law_by_year @ self._premiums

    @property
    def distance_by_year(self) -> Floats | None:
        """The total variation distance to the stationary distribution in each year."""
        if self.stationary is None:
            return None
        return np.abs(self.law_by_year - self.stationary).sum(axis=1) / 2

    @cached_property
    def books(self) -> Books:
        """The insurer's yearly premiums and claims, with true and reported accidents and losses."""
        distribution = self.law_by_year[0] if self.stationary is None else self.stationary
        return Books(
            *weighted(distribution, yearly_accounts(self._behaviour)).sum(axis=-1).tolist()
        )

    def _tabulated(self) -> Table:
        scale = self.scenario.scale
        name = "stationary"
        shares = self.stationary
        if shares is None:
            name = "share in the last year"
            shares = self.law_by_year[-1]
        return Table("stationary", "", by_class(scale) | {name: shares}, shares, entry=scale.entry)

    def _headline(self) -> dict[str, ShownCell]:
        figures: dict[str, ShownCell] = {
            "scenario": self.scenario.name,
            "classes": len(self.classes),
        }
        if self._horizon:
            return figures | {"horizon": self._horizon}
        return figures | {"mean_premium": self.mean_premium}


def chain(
    scenario: ScenarioLike,
    policy: Gradable = "optimal",
    *,
    years: int = 50,
    observation: Layout | None = None,
    deterministic: bool = True,
) -> Chain:
    """The Markov chain that a policy induces on the classes of a `scenario`.

    `policy`, `observation` and `deterministic` are as in `grade`. The figures by year run from year
    0 to `years`, or over the horizon if there is one.
    """
    years = whole("years", years, 0, limits.HORIZON)
    layout = layout_for(policy, scenario, observation)
    behaviour = behaviour_of(load_one_driver(scenario), policy, layout, deterministic)
    return Chain(behaviour, years, policy if isinstance(policy, str) else None)
