"""Wraps a user's model or function as a `BlackBox`. No other module calls it directly."""

import inspect
from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np

from bm_env.arrays import Flags, Floats, unmasked
from bm_env.errors import InputError, shown
from bm_env.policy.training_record import TrainedOn, may_be_outdated, normaliser_of
from bm_env.policy.types import PolicyFunction, Predictor
from solvers.grader import sb3_models

ADAPTER = (
    "For a torch network give lambda x: net(torch.as_tensor(x)).argmax(1), or, if its actions are "
    "drawn from logits, lambda x: net(torch.as_tensor(x)).softmax(1)[:, 1]. For an agent that "
    "takes one observation give lambda x: [agent.act(row) for row in x]."
)
BY_ROLLOUTS = "solvers.grade_by_rollouts (bm-env grade --rollouts)"


class NeedsRollouts(InputError):
    """This policy cannot be graded exactly, but rollouts may be able to grade it."""


def is_black_box(policy: object) -> TypeGuard[Predictor | PolicyFunction]:
    return hasattr(policy, "predict") or callable(policy)


class BlackBox:
    """A user's model or function. `ask` returns report probabilities, or raises a clear error.

    The policy's attributes are read once. A model under `VecNormalize` is asked through its
    statistics, unless the caller's observations are `wrapped` already.

    Attributes:
        deterministic: None if the policy offers no such choice.
        shape, bounds: Those of its `observation_space`, if it has one.
        record: What it was trained on, as far as is known.
        names_layout: Whether that record is ours, and so settles the layout.
        may_be_outdated: Whether it may have gone on learning since the record was made.
        signs: The evidence that it was trained on transformed observations.
    """

    def __init__(
        self, policy: Predictor | PolicyFunction, deterministic: bool, wrapped: bool = False
    ) -> None:
        if not isinstance(deterministic, bool | np.bool_):
            raise InputError(f"deterministic is {shown(deterministic)}. Give True or False.")
        self._policy: Any = policy  # its signature is another library's
        self._statistics = None if wrapped else normaliser_of(policy)
        self._keywords = _keywords(policy.predict) if hasattr(policy, "predict") else set()
        self.deterministic = bool(deterministic) if "deterministic" in self._keywords else None
        space: Any = getattr(policy, "observation_space", None)
        shape = getattr(space, "shape", None)
        self.shape = None if shape is None else tuple(shape)
        self.bounds = (space.low, space.high) if hasattr(space, "low") else None
        self.record = TrainedOn.of_model(policy)
        self.names_layout = TrainedOn.kept_by(policy) is not None
        self.may_be_outdated = may_be_outdated(policy)
        self.evidence = sb3_models.training_evidence(policy)

    def ask(
        self, observations: Any, count: int, memory: Any = None, starts: Flags | None = None
    ) -> tuple[Floats, Any]:
        """The probabilities for `count` observations, and the memory that the policy hands back."""
        try:
            answer, memory = self._call(observations, memory, starts)
        except (InputError, MemoryError, Warning):
            raise
        except Exception as error:  # another library's code fails in any number of ways
            raise InputError(
                f"The policy failed on a NumPy batch of shape {np.shape(observations)}, with "
                f"{type(error).__name__}: {str(error).strip()[:200]}. Check the scenario and the "
                f"layout (observation=), and give a function of such a batch. {ADAPTER}"
            ) from error
        return _checked_probabilities(answer, count), memory

    def _call(self, observations: Any, memory: Any, starts: Flags | None) -> tuple[Any, Any]:
        policy = self._policy
        if not hasattr(policy, "predict"):
            return policy(observations), None
        if self._statistics is not None:
            observations = self._statistics.normalize_obs(observations)
        if self.deterministic is False and sb3_models.is_model(policy):
            probabilities = sb3_models.sampling_probabilities(policy, observations)
            if probabilities is not None:
                return probabilities, None
        given: dict[str, Any] = {"deterministic": self.deterministic}
        if starts is not None:
            given |= {"state": memory, "episode_start": starts}
        answer = policy.predict(
            observations, **{key: value for key, value in given.items() if key in self._keywords}
        )
        is_pair = isinstance(answer, tuple | list) and len(answer) > 1
        if not (is_pair and getattr(answer[0], "ndim", isinstance(answer[0], list))):
            return answer, None  # as most other libraries answer: the actions alone
        if isinstance(answer[1], tuple | list | dict) and not answer[1]:
            return answer[0], None
        if answer[1] is not None and "state" not in self._keywords:
            raise InputError(
                "predict returns a second value but takes no state. If that value is a recurrent "
                "state, accept it as predict(observations, state=None). If not, give "
                "lambda x: model.predict(x)[0]."
            )
        return answer[0], answer[1]


def _keywords(predict: Callable[..., Any]) -> set[str]:
    """Those of Stable-Baselines3's keywords that this `predict` takes."""
    known = {"deterministic", "state", "episode_start"}
    try:
        parameters = inspect.signature(predict).parameters
    except (TypeError, ValueError):  # compiled code may have no signature
        return known
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return known
    return known & parameters.keys()


def as_numbers(values: Any) -> Floats:
    """Convert a list, array or tensor to an array. Anything else gives an array without axes."""
    try:
        if hasattr(values, "detach"):
            values = values.detach().cpu().double()
        return np.array(
            values.numpy() if hasattr(values, "numpy") else unmasked(values), dtype=float
        )
    except (TypeError, ValueError, RuntimeError):
        return np.zeros(())


def _checked_probabilities(answer: object, count: int) -> Floats:
    probabilities = as_numbers(answer)
    if probabilities.shape not in ((count,), (count, 1)):
        what = f"an array of shape {probabilities.shape}" if probabilities.ndim else shown(answer)
        raise InputError(
            f"Given {count} observations, the policy returned {what}. Return one probability of "
            f"reporting, or one action, for each. {ADAPTER}"
        )
    invalid = probabilities[~((probabilities >= 0) & (probabilities <= 1))]
    if len(invalid):
        raise InputError(f"The policy returned {invalid[0]}. Return probabilities from 0 to 1.")
    return probabilities.ravel()
