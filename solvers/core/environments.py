"""Finds the observation layout when an environment is given in place of its scenario."""

from collections.abc import Iterator
from typing import Any

import gymnasium
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper

from bm_env.errors import InputError, warn
from bm_env.files.loading import ScenarioLike
from bm_env.policy.observation import Layout, Observer
from bm_env.scenario.environments import is_environment, observer_in

_TRANSFORMING = (
    gymnasium.ObservationWrapper,
    gymnasium.ActionWrapper,
    VectorObservationWrapper,
    VectorActionWrapper,
)


def layout_in(
    source: ScenarioLike, observation: Layout | None, in_rollouts: bool = False
) -> Layout | None:
    """The layout in which a model or function is asked: the one given, or the environment's."""
    if not is_environment(source):
        return observation
    observer: Observer = observer_in(source)
    is_hidden = observer.hide_history and not in_rollouts
    if is_hidden or observer.ranges != Observer(observer.scenario).ranges:
        raise InputError(
            "This environment was made with hide_history or trained_on. Give its scenario, "
            "env.unwrapped.scenario, and give that option to grade or grade_by_rollouts."
        )
    return observation or observer.layout


def warn_of_wrappers(source: ScenarioLike) -> None:
    if not is_environment(source):
        return
    layers = list(_layers(source))
    space = getattr(source, "single_observation_space", None) or layers[0].observation_space
    if space != observer_in(source).space or any(isinstance(x, _TRANSFORMING) for x in layers):
        warn(
            "The environment has wrappers that change observations or actions, and they are not "
            "applied. If the policy needs them, use solvers.grade_by_rollouts with wrap=."
        )


def _layers(env: Any) -> Iterator[Any]:
    while env is not None:
        yield env
        env = vars(env).get("venv", vars(env).get("env"))
