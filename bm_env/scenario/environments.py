"""An environment given in place of its scenario."""

from typing import Any, Protocol

from bm_env.errors import InputError
from bm_env.scenario.scenario import Scenario


class Environment(Protocol):
    """A BonusMalus environment, single or vector, with any wrappers.

    It may be Gymnasium's or Stable-Baselines3's.
    """

    @property
    def unwrapped(self) -> Any: ...


def is_environment(source: object) -> bool:
    return hasattr(source, "unwrapped")


def observer_in(env: Any) -> Any:
    """The `Observer` of an environment, which holds its scenario."""
    base = env.unwrapped
    try:
        observers = base.get_attr("observer") if hasattr(base, "get_attr") else [base.observer]
    except AttributeError:
        observers = [None]
    if not all(isinstance(getattr(each, "scenario", None), Scenario) for each in observers):
        raise InputError(
            f"{type(base).__name__} shows no scenario. Give a BonusMalus environment or a scenario."
        )
    first, *others = {id(each): each for each in observers}.values()
    if any(each.scenario.to_dict() != first.scenario.to_dict() for each in others):
        raise InputError("The parallel environments have different scenarios. Give one of them.")
    return first
