"""Converts a log's arrays, and checks them against each other.

Each message names the array, the first bad step, and the slip that most often causes the fault.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bm_env.arrays import Flags, Floats, Observations, first, frozen, unmasked
from bm_env.errors import InputError
from bm_env.logs.packing import packed_columns
from bm_env.policy.observation import LOSS_TOP
from bm_env.terms.context import TRAITS

Arrays = Mapping[str, NDArray[Any]]

_LOSS_TOLERANCE = 1e-3  # in the observation's entry. It allows for amounts that were rounded
_WHOLE_EPISODES = "Keep or drop whole episodes, and leave their steps in order."


def converted(name: str, given: object, kind: type, shape: tuple[int, ...]) -> NDArray[Any]:
    """The values as a read-only array that nobody else can write to."""
    try:
        array = np.asarray(unmasked(given))
        if array.dtype.kind not in "biuf":
            array = array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers. Give one entry a step.") from None
    if array.shape == (*shape, 1):
        array = array[..., 0]
    if array.shape != shape:
        hint = " The class is one number here, and not one-hot." if len(shape) > 1 else ""
        raise InputError(
            f"{name} has the shape {array.shape}. Give the log's shape, {shape}.{hint}"
        )
    if not np.issubdtype(kind, np.floating):
        meaning = "Give 0 to hold and 1 to report." if name == "actions" else "Give 0 or 1."
        _refuse((array != 0) & (array != 1), name, "is neither 0 nor 1", meaning)
    is_safe = array is given and array.flags.owndata and not array.flags.writeable
    return frozen(array.astype(kind, copy=not is_safe))


def _refuse(bad: Flags, name: str, fault: str, fix: str) -> None:
    if (step := first(bad)) is not None:
        raise InputError(f"In the log's step {step:,}, counted from 0, {name} {fault}. {fix}")


def check_arrays(arrays: Arrays, columns: Mapping[str, slice], loss_unit: float | None) -> None:
    _refuse(~np.isfinite(arrays["rewards"]), "rewards", "is not finite", "Record the log again.")
    if "probabilities" in arrays:
        _refuse(
            ~((arrays["probabilities"] > 0) & (arrays["probabilities"] <= 1)),
            "probabilities",
            "is an impossible probability",
            "Give that of the action that was taken, and not its logarithm or that of reporting.",
        )
    for name in ("packed", "next_packed"):
        _check_observations(name, arrays[name], columns)
    parts = packed_columns(columns)
    _check_losses(arrays["losses"], arrays["packed"][:, parts["loss"].start], loss_unit)
    _check_terminated(arrays, parts)
    _check_episodes(arrays)
    _check_final_observations(arrays, parts)


def _check_observations(name: str, packed: Observations, columns: Mapping[str, slice]) -> None:
    classes = columns["class"].stop
    index = packed[:, 0]
    _refuse(
        ~((index >= 0) & (index < classes) & (index == np.floor(index))),
        name,
        "has no valid class index",
        f'Give info["class"], from 0 to {classes - 1}, and not the class\'s label or level.',
    )
    for part, at in packed_columns(columns).items():
        low, high = (-1e30, 1e30) if part in TRAITS else (0, LOSS_TOP if part == "loss" else 1)
        for entries in packed[:, at].T if part != "class" else ():
            _refuse(
                ~((entries >= low) & (entries <= high)),
                name,
                f"has an entry for {part} that the environment cannot show",
                "Give the environment's own observations, before any wrapper normalises them.",
            )


def loss_unit_in(losses: Floats, entries: Observations) -> float | None:
    """The unit in which most observations show these losses, if any shows a loss."""
    shown = (entries > 0) & (entries < LOSS_TOP) & (losses > 0)
    if not shown.any():
        return None
    return float(np.median(losses[shown] / np.expm1(entries[shown].astype(float))))


def _check_losses(losses: Floats, entries: Observations, unit: float | None) -> None:
    _refuse(~(losses >= 0), "losses", "is missing or negative", "Give 0 where there is no loss.")

    def differs(amounts: Floats, unit: float | None) -> Flags:
        if unit is None:
            return (amounts > 0) != (entries > 0)
        return np.abs(np.minimum(np.log1p(amounts / unit), LOSS_TOP) - entries) > _LOSS_TOLERANCE

    bad = differs(losses, unit or loss_unit_in(losses, entries))
    if not bad.any():
        return
    fix = 'Give info["loss"] of the observation that the action answers, in the scenario\'s money.'
    for shift in (1, -1):
        shifted = np.roll(losses, shift)
        if differs(shifted, unit or loss_unit_in(shifted, entries)).sum() < bad.sum() / 2:
            fix = (
                'The losses seem to be one step off. info["loss"] belongs to the observation that '
                "comes with it, so keep it from the reset or step before the action."
            )
    own_unit = loss_unit_in(losses, entries)
    if unit and own_unit and not differs(losses, own_unit).any():
        fix = (
            f"All losses are {own_unit / unit:.4g} times those shown. Give them in the same money."
        )
    _refuse(bad, "losses", "is not the loss that the observation shows", fix)


def _check_terminated(arrays: Arrays, parts: Mapping[str, slice]) -> None:
    terminated = arrays["terminated"]
    at_horizon = np.zeros_like(terminated)
    if "years_left" in parts:
        at_horizon = arrays["next_packed"][:, parts["years_left"].start] == 0
    _refuse(
        terminated & ~at_horizon,
        "terminated",
        "is set, but next_packed shows no end of the contract",
        "If you stored done, set truncated instead where an episode was only cut off. If the "
        "environment reset itself, give the episode's final observation.",
    )
    fault = "is not set, but the contract has reached its horizon"
    _refuse(at_horizon & ~terminated, "terminated", fault, "Store the environment's own flag.")


def _check_episodes(arrays: Arrays) -> None:
    """Find dropped or reordered steps, which would spoil returns and importance weights."""
    ended = arrays["terminated"] | arrays["truncated"]
    packed = arrays["packed"]
    breaks = ~ended[:-1] & (arrays["next_packed"][:-1] != packed[1:]).any(axis=1)
    _refuse(
        np.append(False, breaks),
        "packed",
        "does not follow the step before",
        f"Set truncated where an episode was cut off. {_WHOLE_EPISODES}",
    )
    _refuse(
        np.append(False, ended[:-1]) & (packed[:, 0] != packed[0, 0]),
        "packed",
        "starts an episode, and the episodes do not all start in the same class",
        _WHOLE_EPISODES,
    )
    if not ended[-1]:
        raise InputError("The log ends within an episode. Set truncated to true in its last step.")


def _check_final_observations(arrays: Arrays, parts: Mapping[str, slice]) -> None:
    """A decision always leads to the same class, also where an episode is cut off."""
    packed = arrays["packed"]
    truncated = arrays["truncated"]
    # A weighted sum tells the decisions apart, and is far quicker than sorting their rows.
    weights = np.sqrt(np.arange(packed.shape[1]) + np.pi)
    weights[parts["loss"]] = 0
    decisions = np.pi * (arrays["losses"] > 0) * (1 + np.sqrt(2) * arrays["actions"])
    for column, weight in zip(packed.T, weights, strict=True):
        decisions += weight * column.astype(float)
    final, which = np.unique(decisions[truncated], return_inverse=True)
    if not len(final):
        return
    match = np.minimum(final.searchsorted(decisions), len(final) - 1)
    elsewhere = ~truncated & (final[match] == decisions)
    next_class = arrays["next_packed"][:, 0]
    expected = np.full(len(final), np.nan)
    expected[match[elsewhere]] = next_class[elsewhere]
    if (expected[match[elsewhere]] != next_class[elsewhere]).any():
        return  # then the fault is not in the final observations
    bad = np.zeros_like(truncated)
    bad[truncated] = np.abs(expected[which] - next_class[truncated]) > 0
    _refuse(
        bad,
        "next_packed",
        "has another class than the same decision led to elsewhere",
        "If the environment reset itself, give the episode's final observation, and not the first "
        "of the next episode.",
    )
