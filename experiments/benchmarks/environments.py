"""Steps a second, through Gymnasium's `make` and `make_vec`, with random actions and resets."""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np

from experiments.benchmarks.timing import Measurement, best, versus

_ID = "bm_env:BonusMalus-v0"
_NUM_ENVS = 4096
_UNIT = "million steps/s"


def _vector(name: str, steps: int, **options: Any) -> Callable[[], None]:
    envs = gymnasium.make_vec(name, _NUM_ENVS, **options)
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(2, size=(min(steps, 50), _NUM_ENVS))

    def work() -> None:
        for step in range(steps):
            envs.step(actions[step % len(actions)])

    return work


def _single(name: str, steps: int, **options: Any) -> Callable[[], None]:
    env: Any = gymnasium.make(name, **options)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist()

    def work() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return work


def rows() -> Iterator[Measurement]:
    steps = 1001  # a whole episode, with its reset
    rng = np.random.default_rng(0)
    times = best(
        _vector(_ID, steps),
        _vector("CartPole-v1", steps, vectorization_mode="vector_entry_point"),
        lambda: [rng.random(_NUM_ENVS).size for _ in range(steps)],
        budget=4,
    )
    ours, cartpole, uniforms = (steps * _NUM_ENVS / 1e6 / time for time in times)
    work = "vector environment, spain, 4,096 in parallel"
    yield versus(work, _UNIT, ours, "native vector CartPole", cartpole, 3)
    looped = 10 * _NUM_ENVS / 1e6 / best(_vector(_ID, 10, vectorization_mode="sync"))[0]
    yield versus(work, _UNIT, ours, "SyncVectorEnv", looped)
    yield versus(work, _UNIT, ours, "one random number a step", uniforms)

    times = best(*(_vector(f"BonusMalus{name}-v0", steps) for name in ("Drivers", "Switzerland")))
    ours, plain = (steps * _NUM_ENVS / 1e6 / time for time in times)
    work = "vector environment, a different driver in each"
    yield versus(work, _UNIT, ours, "the same driver in all", plain, 1 / 3)

    times = best(_single(_ID, 20_000), _single("FrozenLake-v1", 20_000))
    yield versus(
        "single environment, spain", _UNIT, 0.02 / times[0], "FrozenLake", 0.02 / times[1], 2
    )

    large: dict[str, Any] = {"scenario": "morocco_proposed"}
    for layout in ("one-hot", "compact"):
        time = best(_vector(_ID, 50, observation=layout, **large))[0]
        yield Measurement(
            f"vector environment, 698 classes, {layout}", _UNIT, 50 * _NUM_ENVS / 1e6 / time
        )
    time = best(_single(_ID, 20_000, **large))[0]
    yield Measurement("single environment, 698 classes, one-hot", _UNIT, 0.02 / time)
