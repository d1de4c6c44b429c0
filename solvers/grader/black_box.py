"""Asks a model or a function what it does, and checks what grading assumes of it.

An exact grade assumes that the policy

1. takes this scenario's raw observations in a known layout: `observer_for`, `check_view`;
2. has no memory, and answers alike twice: `Memoryless`.

Rollouts assume only the first. No other module calls a user's policy.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from bm_env.arrays import Flags, Floats, Ints, Observations, unmasked
from bm_env.errors import InputError, choice, shown, warn
from bm_env.files.loading import ScenarioLike
from bm_env.policy.observation import LAYOUTS, Observer
from bm_env.policy.training_record import TrainedOn, may_be_outdated, normaliser_of
from bm_env.policy.types import PolicyFunction, Predictor
from bm_env.scenario.scenario import Scenario
from bm_env.terms.context import Range
from solvers.grader import sb3_models

Shape = tuple[int, ...]

ADAPTER = (
    "For a torch network give lambda x: net(torch.as_tensor(x)).argmax(1), or, if its actions are "
    "drawn from logits, lambda x: net(torch.as_tensor(x)).softmax(1)[:, 1]. For an agent that "
    "takes one observation give lambda x: [agent.act(row) for row in x]."
)
_BY_ROLLOUTS = "solvers.grade_by_rollouts (bm-env grade --rollouts)"
_TRIAL_ROWS = 2048


class NeedsRollouts(InputError):
    """The exact grade cannot serve this policy, and rollouts may."""


class Stated(NamedTuple):
    """The records of the scenario that the user gave as `trained_on`, and of the graded context."""

    trained_on: TrainedOn | None
    context: TrainedOn | None

    @classmethod
    def of(cls, scenario: Scenario, trained_on: ScenarioLike | None) -> "Stated":
        given = None if trained_on is None else TrainedOn.of(Observer(trained_on))
        return cls(given, TrainedOn.of(Observer(scenario)) if scenario.context else None)


def is_black_box(policy: object) -> TypeGuard[Predictor | PolicyFunction]:
    return hasattr(policy, "predict") or callable(policy)


class BlackBox:
    """A model or function that gives chances of reporting, or a clear error.

    A model under `VecNormalize` is asked through its statistics, unless the caller's observations
    are `wrapped` already. `deterministic` is None if the policy offers no such choice.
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

    def ask(
        self, observations: Any, count: int, memory: Any = None, starts: Flags | None = None
    ) -> tuple[Floats, Any]:
        """The chances for `count` observations, and the memory that the policy hands back."""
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
        return _chances(answer, count), memory

    def _call(self, observations: Any, memory: Any, starts: Flags | None) -> tuple[Any, Any]:
        policy = self._policy
        if not hasattr(policy, "predict"):
            return policy(observations), None
        if self._statistics is not None:
            observations = self._statistics.normalize_obs(observations)
        if self.deterministic is False and sb3_models.is_model(policy):
            chances = sb3_models.sampling_chances(policy, observations)
            if chances is not None:
                return chances, None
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
                "predict returns a second value, and takes no state. If that is a memory, take it "
                "back as predict(observations, state=None). If not, give "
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
    """An array from a list, an array or a tensor. What is none of these gives no axes."""
    try:
        if hasattr(values, "detach"):
            values = values.detach().cpu().double()
        return np.array(
            values.numpy() if hasattr(values, "numpy") else unmasked(values), dtype=float
        )
    except (TypeError, ValueError, RuntimeError):
        return np.zeros(())


def _chances(answer: object, count: int) -> Floats:
    chances = as_numbers(answer)
    if chances.shape not in ((count,), (count, 1)):
        what = f"an array of shape {chances.shape}" if chances.ndim else shown(answer)
        raise InputError(
            f"Given {count} observations, the policy returned {what}. Return one probability of "
            f"reporting, or one action, for each. {ADAPTER}"
        )
    wrong = chances[~((chances >= 0) & (chances <= 1))]
    if len(wrong):
        raise InputError(f"The policy returned {wrong[0]}. Return probabilities from 0 to 1.")
    return chances.ravel()


class Memoryless:
    """Gives a policy's chances of reporting, and refuses one that samples or remembers."""

    def __init__(self, box: BlackBox, observer: Observer) -> None:
        self._box = box
        model, rng, rows = observer.scenario.model, np.random.default_rng(0), _TRIAL_ROWS
        states, kinds = (
            rng.integers(model.size, size=rows),
            rng.integers(len(model.kinds), size=rows),
        )
        losses = observer.unit * np.geomspace(0.01, 100, rows)
        self._trial = observer.of_states(states, np.arange(rows), kinds, losses)
        self._answers = self(self._trial)
        self._confirm(np.arange(rows)[::-1])
        # What it has just seen must not matter, and neither must the rest of its batch.
        self._once(observer.of_quiet_states(states))
        self.confirm()
        self._confirm(np.arange(rows // 2))

    def __call__(self, observations: Observations) -> Floats:
        chances = self._once(observations)
        if np.abs(self._once(observations) - chances).max(initial=0) > 1e-6:
            raise _answers_differ()
        return chances

    def confirm(self) -> None:
        """Check that all the questions since the first have not changed the policy."""
        self._confirm(np.arange(_TRIAL_ROWS))

    def _confirm(self, rows: Ints) -> None:
        differ = np.abs(self._once(self._trial[rows]) - self._answers[rows]) > 0.01
        if differ.sum() > 2:  # in another batch, rounding may tip a near tie
            raise _answers_differ()

    def _once(self, observations: Observations) -> Floats:
        chances, memory = self._box.ask(observations.copy(), len(observations))
        if memory is not None:
            raise NeedsRollouts(
                "The policy has memory: its predict returns a state. It has no exact grade or "
                f"chain. Use {_BY_ROLLOUTS}."
            )
        return chances


def _answers_differ() -> NeedsRollouts:
    return NeedsRollouts(
        "The policy gave two answers to one observation, so it samples, has memory, or looks at "
        "the rest of its batch. If it samples, return the probability of reporting instead; pass "
        "a Stable-Baselines3 model itself, with deterministic=False; and call eval() on a network "
        f"with dropout or batch norm. Otherwise use {_BY_ROLLOUTS}, which hands a memory back "
        "through predict(observations, state, episode_start)."
    )


def observer_for(
    scenario: Scenario,
    policy: object,
    observation: str | None,
    hide_history: bool = False,
    shape_seen: Callable[[Observer], Shape | None] = lambda observer: (observer.size,),
    stated: Stated | None = None,
) -> Observer:
    """The observer of the layout that is named, or recorded, or that fits the policy.

    `shape_seen` gives the shape in which an observer's observations reach the policy.
    """
    known = TrainedOn.of_model(policy)
    record = known if TrainedOn.kept_by(policy) else None
    if known and known.hide_history != hide_history and scenario.driver.prior_strength:
        raise NeedsRollouts(
            f"The policy was trained with hide_history={known.hide_history}. "
            + (f"Use {_BY_ROLLOUTS}." if known.hide_history else "Leave that option out.")
        )
    if observation is not None:
        layouts = [choice("observation", observation, LAYOUTS)]
    else:
        layouts = [record.observation] if record else list(LAYOUTS)
    ranges = _ranges(scenario, policy, known, stated or Stated(None, None))
    observers = [Observer(scenario, layout, hide_history, ranges=ranges) for layout in layouts]
    shape = getattr(getattr(policy, "observation_space", None), "shape", None)
    if shape is None:
        fitting = [each for each in observers if each.size == observers[0].size]
    else:
        fitting = [each for each in observers if shape_seen(each) == tuple(shape)]
        if not (fitting or known) and observers[0].ranges:  # it may ignore the driver
            blind = [Observer(scenario, layout, hide_history, ranges={}) for layout in layouts]
            fitting = [each for each in blind if shape_seen(each) == tuple(shape)]
    if not fitting:
        source = f", {known.scenario}" if known else ""
        hidden = "with hide_history or " if scenario.driver.prior_strength else ""
        raise NeedsRollouts(
            f"The policy takes observations of shape {tuple(shape or ())}, but this scenario's "
            f"have {observers[0].size} entries. Give the scenario that it was trained on{source}. "
            f"If it was trained {hidden}under a wrapper such as a frame stack, use "
            "solvers.grade_by_rollouts, with wrap= for the wrapper."
        )
    chosen = fitting[0] if len(fitting) == 1 else _likelier(fitting, policy, known)
    if known:
        _compare(known, chosen)
    return chosen


def _ranges(
    scenario: Scenario, policy: object, known: TrainedOn | None, stated: Stated
) -> dict[str, Range] | None:
    """How the driver is shown: as the user says, or the policy's record, or else the context."""
    record = stated.trained_on or known or stated.context
    if record is None:
        return None
    ranges = record.ranges_on(scenario)
    is_context = stated.context and stated.context.shows_drivers_as(record)
    if ranges and record is known and not is_context and may_be_outdated(policy):
        spans = ", ".join(f"{name} {x.low:g} to {x.high:g}" for name, x in record.ranges.items())
        warn(
            f"The model is shown the driver by the ranges that it was first trained on ({spans}). "
            "If it was trained further on other ranges, this grade is wrong. Give trained_on, the "
            "scenario that it was last trained on."
        )
    return ranges


def _likelier(observers: list[Observer], policy: object, known: TrainedOn | None) -> Observer:
    """On four classes both layouts are equally long. Take one-hot, unless there is a sign."""
    one_hot, compact = observers
    last = sb3_models.last_raw_observations(policy)
    if known:
        is_compact = known.observation == "compact"
    elif last is not None and last.shape[1:] == (compact.size,):
        is_compact = bool(compact.could_show(last).all() and not one_hot.could_show(last).all())
    else:
        is_compact = False
    chosen = compact if is_compact else one_hot
    warn(
        f"On four classes both layouts are equally long, and the policy was taken as "
        f'{chosen.layout}. Pass observation="one-hot" or observation="compact" (--observation).'
    )
    return chosen


def _compare(known: TrainedOn, observer: Observer) -> None:
    if known.observation != observer.layout:
        warn(
            f"The policy was trained on {known.observation} observations, and is given "
            f"{observer.layout} ones. Pass observation={known.observation!r}."
        )
    elif parts := known.differences(observer):
        warn(
            f"In the scenario that the policy was trained on (named {known.scenario}) these parts "
            f"of the observation mean something else: {', '.join(parts)}. It may misread this "
            "one. For the grade that it earned, give the same scale, base premium, deductibles, "
            "kinds, periods and horizon."
        )


def check_view(policy: object, observer: Observer) -> None:
    """Refuse, or warn of, a policy that shows signs of training on transformed observations."""
    space, ours = getattr(policy, "observation_space", None), observer.space
    mend = (
        "If it was trained on transformed observations this grade is wrong: give "
        "lambda x: model.predict(transform(x), deterministic=True)[0] instead."
    )
    if sb3_models.is_under_wrapper(policy, "action"):
        warn(
            "The model's environment has an action wrapper, which was not applied. If it changes "
            f"actions this grade is wrong: use {_BY_ROLLOUTS} with wrap=."
        )
    fixed = observer.size - len(observer.ranges)  # the driver's entries come last, and may exceed
    if any(
        not np.array_equal(getattr(space, end, bounds)[:fixed], bounds[:fixed])
        for end, bounds in (("low", ours.low), ("high", ours.high))
    ):
        warn(f"The bounds of the policy's observation_space are not this scenario's. {mend}")
        return
    if sb3_models.is_under_wrapper(policy, "observation"):
        warn(f"The model's environment has an observation wrapper, which was not applied. {mend}")
        return
    statistics, last = normaliser_of(policy), sb3_models.last_raw_observations(policy)
    # Either layout will do: a wrong one is another fault, and has its own warning.
    alike = [
        Observer(observer.scenario, layout, observer.hide_history, ranges=observer.ranges)
        for layout in LAYOUTS
    ]
    saw_raw = last is not None and any(
        each.size == observer.size and each.could_show(last).all() for each in alike
    )
    give = "load_policy(path, scenario, vec_normalize=FILE), or --vec-normalize FILE"
    if sb3_models.has_empty_statistics(policy):
        raise InputError(
            "The model's VecNormalize is new, and has seen nothing. Use the statistics that it "
            f"was trained with: VecNormalize.load(FILE, envs), {give}."
        )
    if statistics is not None:
        if last is not None and not saw_raw:
            warn(
                "The VecNormalize statistics do not lead from this scenario's observations to "
                "those that the model last saw, so this grade may be wrong. Give the statistics "
                "that were saved with it, or a function that applies every transformation."
            )
    elif last is not None and not saw_raw:
        raise InputError(
            "The model was trained on observations that are not this scenario's raw ones, as "
            f"under VecNormalize. Give the statistics that VecNormalize.save wrote: {give}. "
            "For another transformation, give a function that applies it."
        )
    elif sb3_models.may_have_lost_statistics(policy):
        warn(
            "The model was trained under VecNormalize, and is graded on raw observations. Unless "
            f"norm_obs was off this grade is wrong: use {give}."
        )
