"""An environment given in place of its scenario."""

from collections.abc import Iterator
from typing import Any, Protocol

import gymnasium
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper

from bm_env.errors import InputError, warn
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.policy.observation import Observer
from bm_env.scenario.scenario import Scenario

_TRANSFORMING = (
    gymnasium.ObservationWrapper,
    gymnasium.ActionWrapper,
    VectorObservationWrapper,
    VectorActionWrapper,
)


class Environment(Protocol):
    """One of ours: single or vector, of Gymnasium or Stable-Baselines3, with any wrappers."""

    @property
    def unwrapped(self) -> Any: ...


def scenario_of(source: ScenarioLike | Environment) -> Scenario:
    return _observer(source).scenario if hasattr(source, "unwrapped") else load_scenario(source)


def layout_in(source: ScenarioLike | Environment, observation: str | None) -> str | None:
    """The layout in which a model or function is asked: the one given, or the environment's."""
    if not hasattr(source, "unwrapped"):
        return observation
    observer, layers = _observer(source), list(_layers(source))
    if observer.hide_history or observer.ranges != Observer(observer.scenario).ranges:
        raise InputError(
            "This environment was made with hide_history or trained_on. Give its scenario, "
            "env.unwrapped.scenario, and give that option to grade or grade_by_rollouts."
        )
    space = getattr(source, "single_observation_space", None) or layers[0].observation_space
    if space != observer.space or any(isinstance(each, _TRANSFORMING) for each in layers):
        warn(
            "The environment has wrappers that change observations or actions, and they are not "
            "applied. If the policy needs them, use solvers.grade_by_rollouts with wrap=."
        )
    return observation or observer.layout


def _layers(env: Any) -> Iterator[Any]:
    while env is not None:
        yield env
        env = vars(env).get("venv", vars(env).get("env"))


def _observer(env: Any) -> Observer:
    base = env.unwrapped
    try:
        observers = base.get_attr("observer") if hasattr(base, "get_attr") else [base.observer]
    except AttributeError:
        observers = [None]
    if not all(isinstance(each, Observer) for each in observers):
        raise InputError(
            f"{type(base).__name__} shows no scenario. Give a BonusMalus environment or a scenario."
        )
    first, *others = {id(each): each for each in observers}.values()
    if any(each.scenario.to_dict() != first.scenario.to_dict() for each in others):
        raise InputError("The parallel environments have different scenarios. Give one of them.")
    return first
