"""Transitions for the NumPy learners, who know of a scenario only what they observe."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bm_env import Scenario, VectorShapedReward
from bm_env.arrays import Flags, Floats, Ints
from bm_env.dynamics import Dynamics
from bm_env.errors import whole
from bm_env.vector_env import BonusMalusVectorEnv

# Called now and then with the steps so far and a function that gives the policy as it stands.
# Whatever it returns is ignored, so nothing that it learns of the policy reaches the learner.
Watch = Callable[[int, Callable[[], Any]], object]

MOST_STATES = 200_000


@dataclass(frozen=True)
class Situations:
    state: Ints
    kind: Ints  # -1 without an accident
    loss: Floats


@dataclass(frozen=True)
class Transitions:
    """`after` is never an exploring start, so its losses follow the true law."""

    before: Situations
    action: Ints
    reward: Floats
    after: Situations
    terminated: Flags


def table_size(scenario: Scenario) -> int:
    """The number of states, if a table learner can keep them."""
    key = "the number of states that a table learner can keep"
    return whole(key, scenario.model.size, 1, MOST_STATES)


def explore(
    scenario: Scenario, steps: int, seed: int, copies: int, episode_steps: int, shaped: bool
) -> Iterator[Transitions]:
    """Batches of steps with random actions, from exploring starts."""
    copies = min(copies, steps)
    env: Any = BonusMalusVectorEnv(
        copies,
        scenario,
        observation="compact",
        exploring_starts=True,
        max_episode_steps=episode_steps,
        autoreset_mode="SameStep",
    )
    observer, env = env.observer, VectorShapedReward(env) if shaped else env

    def situations(observations: Any, info: dict[str, Any]) -> Situations:
        seen = observer.decode(observations)
        return Situations(observer.states(seen), seen.kind, info["loss"])

    rng = np.random.default_rng([seed, 1])
    now = situations(*env.reset(seed=seed))
    for _ in range(steps // copies):
        action = rng.integers(2, size=copies)
        observations, reward, terminated, _, info = env.step(action)
        before, now = now, situations(observations, info)
        after = situations(info["final_obs"], info["final_info"]) if "final_obs" in info else now
        yield Transitions(before, action, reward, after, terminated)


def loss_edges(scenario: Scenario, bins: int) -> Floats:
    """Edges from 0 of bins that exploring starts fill evenly."""
    return Dynamics(scenario).explored_loss(np.linspace(0, 1, bins + 1))
