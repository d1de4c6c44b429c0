"""The agent interface: default hyperparameters for a scenario, and a method that learns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from bm_env import Policy, Scenario
from bm_env.env.dynamics import AnyMove

Info = dict[str, Any]  # the info of an environment's step
Settings = dict[str, Any]  # a learner's hyperparameters, as JSON or as its library takes them

# Called periodically with the steps so far and a function that returns the current policy.
PolicyWatcher = Callable[[int, Callable[[], Policy]], object]
# Called with every step of an environment, single or vector.
StepWatcher = Callable[[AnyMove], object]


def ignore(*_: object) -> None:
    pass


@dataclass(frozen=True)
class Watchers:
    """Callbacks on training. Their results are ignored, so nothing leaks to the learner."""

    policy: PolicyWatcher = ignore
    moves: StepWatcher = ignore


@dataclass(frozen=True)
class Trained:
    policy: Policy  # `solvers.grade` takes it
    steps: int
    settings: Settings


class Agent(Protocol):
    """An agent may use its samples and, on the aided track, the contract, but never a solver."""

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        """The default hyperparameters, including `steps`. Refuses unknown keys in `changes`."""
        ...

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained: ...
