"""The agent interface: default hyperparameters for a scenario, and a method that learns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from numpy.typing import ArrayLike

from agents.critics import Critic
from bm_env import InputError, Policy, Scenario
from bm_env.arrays import Floats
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
    sb3_callback: object = None  # the user's own. Unlike the others, it may stop the training


@dataclass(frozen=True)
class Trained:
    """The result of `train`: the `policy`, the `steps` that it used, and its `settings`.

    `scenario` is the one that it was trained on.
    """

    policy: Policy  # `solvers.grade` takes it
    steps: int
    settings: Settings
    scenario: Scenario | None = field(default=None, repr=False, compare=False)

    @property
    def critic(self) -> Critic:
        """The policy's value estimates. An agent without them raises an `InputError`."""
        if self.scenario is None:
            raise InputError("This result has no scenario. Use Critic(policy, scenario).")
        return Critic(self.policy, self.scenario)

    def values(self, observations: ArrayLike) -> Floats:
        """The critic's estimates of V at the `observations`, in the environment's own rewards."""
        return self.critic.values(observations)

    def q_values(self, observations: ArrayLike) -> Floats:
        """The critic's estimates of Q at the `observations`: of holding, and of reporting."""
        return self.critic.q_values(observations)


class Agent(Protocol):
    """An agent may use its samples and, on the aided track, the contract, but never a solver."""

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        """The default hyperparameters, including `steps`. Refuses unknown keys in `changes`."""
        ...

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained: ...
