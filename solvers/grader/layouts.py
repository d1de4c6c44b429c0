"""Chooses the observations that a black box is shown.

Every grade assumes that the policy takes this scenario's raw observations in a known layout. This
module checks that assumption.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bm_env.errors import InputError, choice, warn
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.policy.observation import LAYOUTS, Layout, Observer
from bm_env.policy.training_record import TrainedOn
from bm_env.scenario.scenario import Scenario
from bm_env.terms.context import Range
from solvers.grader.black_box import BY_ROLLOUTS, BlackBox, NeedsRollouts

Shape = tuple[int, ...]


class TrainingRecords(NamedTuple):
    """The records of the scenario that the user gave as `trained_on`, and of the graded context."""

    trained_on: TrainedOn | None
    context: TrainedOn | None

    @classmethod
    def of(cls, scenario: Scenario, trained_on: ScenarioLike | None) -> "TrainingRecords":
        given = None if trained_on is None else TrainedOn.of(Observer(load_scenario(trained_on)))
        return cls(given, TrainedOn.of(Observer(scenario)) if scenario.context else None)


def observer_for(
    scenario: Scenario,
    box: BlackBox,
    observation: Layout | None,
    hide_history: bool = False,
    shape_seen: Callable[[Observer], Shape | None] = lambda observer: (observer.size,),
    records: TrainingRecords | None = None,
) -> Observer:
    """The observer of the layout that is named, or recorded, or that fits the policy.

    `shape_seen` gives the shape in which an observer's observations reach the policy.
    """
    record = box.record
    shape = box.shape
    if record and record.hide_history != hide_history and scenario.driver.prior_strength:
        raise NeedsRollouts(
            f"The policy was trained with hide_history={record.hide_history}. "
            + (f"Use {BY_ROLLOUTS}." if record.hide_history else "Leave that option out.")
        )
    if observation is not None:
        layouts = [choice("observation", observation, LAYOUTS)]
    else:
        layouts = [record.observation] if record and box.names_layout else list(LAYOUTS)
    ranges = _ranges(scenario, box, records or TrainingRecords(None, None))
    observers = [Observer(scenario, layout, hide_history, ranges=ranges) for layout in layouts]
    if shape is None:
        matching = [each for each in observers if each.size == observers[0].size]
    else:
        matching = [each for each in observers if shape_seen(each) == shape]
        if not (matching or record) and observers[0].ranges:  # it may ignore the driver
            blind = [Observer(scenario, layout, hide_history, ranges={}) for layout in layouts]
            matching = [each for each in blind if shape_seen(each) == shape]
    if not matching:
        source = f", {record.scenario}" if record else ""
        hidden = "with hide_history or " if scenario.driver.prior_strength else ""
        raise NeedsRollouts(
            f"The policy takes observations of shape {shape}, but this scenario's "
            f"have {observers[0].size} entries. Give the scenario that it was trained on{source}. "
            f"If it was trained {hidden}under a wrapper such as a frame stack, use "
            "solvers.grade_by_rollouts, with wrap= for the wrapper."
        )
    chosen = matching[0] if len(matching) == 1 else _likelier_layout(matching, box)
    if record and record.observation != chosen.layout:
        warn(
            f"The policy was trained on {record.observation} observations, and is given "
            f"{chosen.layout} ones. Pass observation={record.observation!r}."
        )
    elif record:
        _warn_of_differences(record, chosen)
    elif records and records.trained_on:  # which was recorded in the one-hot layout
        _warn_of_differences(records.trained_on, Observer(scenario, ranges=ranges))
    return chosen


def _ranges(scenario: Scenario, box: BlackBox, records: TrainingRecords) -> dict[str, Range] | None:
    """The ranges that scale the driver's entries: from `trained_on`, the policy or the context."""
    record = records.trained_on or box.record or records.context
    if record is None:
        return None
    ranges = record.ranges_on(scenario)
    is_context = records.context and records.context.shows_drivers_as(record)
    if ranges and record is box.record and box.may_be_outdated and not is_context:
        spans = ", ".join(f"{name} {x.low:g} to {x.high:g}" for name, x in record.ranges.items())
        warn(
            "The model sees the driver relative to the ranges that it was first trained on "
            f"({spans}). If it was trained further on other ranges, this grade is wrong. Give "
            "trained_on, the scenario that it was last trained on."
        )
    return ranges


def _likelier_layout(observers: list[Observer], box: BlackBox) -> Observer:
    """On four classes both layouts are equally long. Assume one-hot without contrary evidence."""
    one_hot, compact = observers
    record = box.record
    last = box.evidence.last_raw
    if record:
        is_compact = record.observation == "compact"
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


def _warn_of_differences(record: TrainedOn, observer: Observer) -> None:
    if parts := record.differences(observer):
        warn(
            f"In the scenario that the policy was trained on (named {record.scenario}) these parts "
            f"of the observation mean something else: {', '.join(parts)}. It may misread this "
            "one. For the grade that it earned, give the same scale, base premium, deductibles, "
            "kinds, periods and horizon."
        )


def check_view(box: BlackBox, observer: Observer) -> None:
    """Refuse, or warn of, a policy that shows signs of training on transformed observations."""
    evidence = box.evidence
    own_bounds = (observer.space.low, observer.space.high)
    fix = (
        "If it was trained on transformed observations this grade is wrong: give "
        "lambda x: model.predict(transform(x), deterministic=True)[0] instead."
    )
    if evidence.action_wrapper:
        warn(
            "The model's environment has an action wrapper, which was not applied. If it changes "
            f"actions this grade is wrong: use {BY_ROLLOUTS} with wrap=."
        )
    fixed = observer.size - len(observer.ranges)  # the driver's entries come last, and may exceed
    if box.bounds and not np.array_equal(
        np.array(box.bounds)[:, :fixed], np.array(own_bounds)[:, :fixed]
    ):
        warn(f"The bounds of the policy's observation_space are not this scenario's. {fix}")
        return
    if evidence.observation_wrapper:
        warn(f"The model's environment has an observation wrapper, which was not applied. {fix}")
        return
    last = evidence.last_raw
    # Either layout is accepted here, since a wrong layout has its own warning.
    alike = [
        Observer(observer.scenario, layout, observer.hide_history, ranges=observer.ranges)
        for layout in LAYOUTS
    ]
    saw_raw = last is not None and any(
        each.size == observer.size and each.could_show(last).all() for each in alike
    )
    how_to_load = "load_policy(path, scenario, vec_normalize=FILE), or --vec-normalize FILE"
    if evidence.empty_statistics:
        raise InputError(
            "The model's VecNormalize is new, and has seen nothing. Use the statistics that it "
            f"was trained with: VecNormalize.load(FILE, envs), {how_to_load}."
        )
    if evidence.normalised:
        if last is not None and not saw_raw:
            warn(
                "The VecNormalize statistics do not lead from this scenario's observations to "
                "those that the model last saw, so this grade may be wrong. Give the statistics "
                "that were saved with it, or a function that applies every transformation."
            )
    elif last is not None and not saw_raw:
        raise InputError(
            "The model was trained on observations that are not this scenario's raw ones, as "
            f"under VecNormalize. Give the statistics that VecNormalize.save wrote: {how_to_load}. "
            "For another transformation, give a function that applies it."
        )
    elif evidence.lost_statistics:
        warn(
            "The model was trained under VecNormalize, and is graded on raw observations. Unless "
            f"norm_obs was off this grade is wrong: use {how_to_load}."
        )
