"""What results.json holds: cases, runs and failures. docs/outputs.md describes it for users.

A field that is added needs a default, since stored runs lack it.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from agents.training import track_of
from bm_env.arrays import Floats, Ints
from experiments.records.as_json import OMIT_DEFAULT, Json
from experiments.records.assumed import Assumed
from experiments.records.diagnosis import QCurves
from experiments.records.indicators import ChainRecord

FORMAT = 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Identity:
    """Which run this is."""

    id: str
    scenario: str  # the label of its case
    parameters: Json
    agent: str
    label: str
    plain: bool
    seed: int
    settings: Json


@dataclass(frozen=True, kw_only=True, eq=False)
class Failure(Identity):
    error: str


@dataclass(frozen=True)
class Checkpoint:
    steps: int
    regret: float


@dataclass(frozen=True)
class RunCode:
    """What a run of a user's own agent was made with."""

    files: dict[str, str]  # the user's files that the run loaded, with their hashes
    function: str  # the hash of a function that was sent by value, or else empty


@dataclass(frozen=True, kw_only=True, eq=False)
class FinishedRun(Identity):
    """What a folder needs to know of any finished run, to keep it and to reuse it."""

    track: str | None = field(default=None, metadata=OMIT_DEFAULT)  # read it as `on_track`
    seconds: float
    versions: dict[str, str]
    warnings: list[str] | None = field(default=None, metadata=OMIT_DEFAULT)
    code: RunCode | None = field(default=None, metadata=OMIT_DEFAULT)  # None where it is not known
    # The hashes of the agent's files within our own packages. None where they are not known.
    package_files: dict[str, str] | None = field(default=None, metadata=OMIT_DEFAULT)
    policy: str | None = None  # its file, within the folder

    @property
    def on_track(self) -> str:
        return self.track or track_of(None, self.plain)


@dataclass(frozen=True, eq=False)
class RunDrivers:
    """A row for each of the case's drivers."""

    regret: Floats
    barriers: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class CaseDrivers:
    """A row for each driver at which a context is graded, as in `solvers.DriverGrades`."""

    frequency: Floats
    loss_factor: Floats
    weight: Floats
    gain: Floats
    barriers: Floats
    blind_regret: Floats
    blind_barriers: Floats  # by class only, since all drivers share them

    @property
    def left_by_blind(self) -> float:
        return float(self.weight @ self.blind_regret)


@dataclass(frozen=True, kw_only=True, eq=False)
class Run(FinishedRun):
    barriers: Floats
    regret: float
    gain_captured: float | None  # None if the case has no gain, or the cost is unbounded
    # None as above. NaN means that a stored run lacks the field, and it is not written back.
    gain_beyond_rule: float | None = field(default=np.nan, metadata=OMIT_DEFAULT)
    gain_captured_from_entry: float | None = field(default=np.nan, metadata=OMIT_DEFAULT)
    # Set if the scores are estimates from rollouts: the 95% interval of `gain_captured`. Such a
    # policy has memory or samples, so it has no barriers, chain or probabilities of reporting.
    gain_captured_interval: list[float | None] | None = field(default=None, metadata=OMIT_DEFAULT)
    # The cumulative regret of training. None means unbounded, and NaN means not measured.
    cost_of_learning: float | None = field(default=np.nan, metadata=OMIT_DEFAULT)
    # In the suite: for each budget of steps, the score of a separate training run. That is the gain
    # captured, which on a generated task is taken from the entry class.
    gain_at: dict[str, float | None] | None = field(default=None, metadata=OMIT_DEFAULT)
    integration_error: float
    barrier_error: float
    deterministic: bool | None = field(default=None, metadata=OMIT_DEFAULT)
    # Whether the grader checked its assumptions about the policy. None means it did not.
    checked: bool | None = field(default=None, metadata=OMIT_DEFAULT)
    steps: int
    curve: list[Checkpoint]
    chain: ChainRecord | None
    reporting: Floats  # the probability of a report at the classes and losses of `map_axes`
    # Set under a context. Barriers, chain and reporting then describe its middle driver.
    worst_tenth: float | None = field(default=np.nan, metadata=OMIT_DEFAULT)
    gain_beyond_blind: float | None = field(default=np.nan, metadata=OMIT_DEFAULT)
    drivers: RunDrivers | None = field(default=None, metadata=OMIT_DEFAULT)
    # The fields of a `Diagnosis`. In the two figures None means unbounded, and NaN not measured.
    regret_by_class: Floats | None = field(default=None, metadata=OMIT_DEFAULT)
    value_bias: float | None = field(default=np.nan, metadata=OMIT_DEFAULT)
    value_error: float | None = field(default=np.nan, metadata=OMIT_DEFAULT)
    q_curves: list[QCurves] | None = field(default=None, metadata=OMIT_DEFAULT)

    @property
    def critic_errors(self) -> dict[str, float]:
        """`value_bias` and `value_error` by name, or nothing if the agent has no critic."""
        if self.q_curves is None:
            return {}
        figures = {"value_bias": self.value_bias, "value_error": self.value_error}
        return {name: np.inf if figure is None else figure for name, figure in figures.items()}

    @property
    def margin(self) -> float | None:
        """Half the width of an estimated score's interval. An exact score has None."""
        if self.gain_captured_interval is None:
            return None
        low, high = self.gain_captured_interval
        return np.inf if low is None or high is None else (high - low) / 2


@dataclass(frozen=True, kw_only=True, eq=False)
class SolvedCase:
    """A scenario at one point of the grid, and what its runs are measured against."""

    label: str
    parameters: Json
    definition: Json
    assumed: Assumed
    classes: list[str]
    levels: Floats
    premiums: Floats
    more_barriers: bool  # whether there is more than one barrier for each class
    barriers: Floats
    values: Floats
    gain: float
    rule_regret: float
    always: ChainRecord
    optimal: ChainRecord
    price_of_not_knowing: list[float | None] | None = field(default=None, metadata=OMIT_DEFAULT)
    # With runs on the offline track: the gain that its logging policy captures.
    logging_gain_captured: float | None = field(default=None, metadata=OMIT_DEFAULT)
    # The gain that this policy and the myopic baseline capture from the entry class.
    logging_from_entry: float | None = field(default=None, metadata=OMIT_DEFAULT)
    rule_from_entry: float | None = field(default=None, metadata=OMIT_DEFAULT)
    # Under a context, `gain` and `rule_regret` are pooled, and the rest is for its middle driver.
    drivers: CaseDrivers | None = field(default=None, metadata=OMIT_DEFAULT)

    @property
    def left_by_rule(self) -> float:
        """The regret of the myopic baseline or of always reporting, whichever is lower."""
        return min(self.rule_regret, self.gain)


@dataclass(frozen=True, kw_only=True, eq=False)
class Results:
    format: int = FORMAT
    scenarios: list[SolvedCase]
    runs: list[Run]
    failures: list[Failure]


def warnings_of(runs: Sequence[FinishedRun]) -> list[str]:
    """Each warning once for each agent and scenario, with the seeds that gave it."""
    seeds: dict[tuple[str, str, str], list[str]] = defaultdict(list)
    for run in runs:
        for warning in run.warnings or []:
            seeds[run.scenario, run.label, warning].append(str(run.seed))
    return [
        f"{scenario}, {label}, seed {', '.join(each)}: {warning}"
        for (scenario, label, warning), each in seeds.items()
    ]


def map_axes(optimal_barriers: Floats) -> tuple[Ints, Floats]:
    """The classes and losses at which a policy is drawn."""
    classes = np.unique(np.linspace(0, len(optimal_barriers) - 1, 200).round().astype(int))
    top = 2 * optimal_barriers[np.isfinite(optimal_barriers)].max(initial=0) or 1
    return classes, (np.arange(80) + 0.5) * top / 80
