"""What every agent is: settings for a scenario, and a way to learn with them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from bm_env import Policy, Scenario
from bm_env.env.dynamics import Move

Settings = dict[str, Any]  # of a learner, as JSON or as its library takes them

# Called now and then with the steps so far and a function that gives the policy as it stands.
Watch = Callable[[int, Callable[[], Policy]], object]
# Called with every step of an environment, single or vector.
WatchMoves = Callable[[Move], object]


def ignore(*_: object) -> None:
    pass


@dataclass(frozen=True)
class Watchers:
    """Whatever they return is ignored, so nothing that they work out reaches the learner."""

    policy: Watch = ignore
    moves: WatchMoves = ignore


@dataclass(frozen=True)
class Trained:
    policy: Policy  # `solvers.grade` takes it
    steps: int
    settings: Settings


class Agent(Protocol):
    """It may use what it samples, if aided the contract too, and nothing from a solver."""

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        """The recipe, with `steps` among it. It refuses `changes` that it has no use for."""
        ...

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained: ...
