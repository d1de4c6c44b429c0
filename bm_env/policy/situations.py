"""Reads the state and the accident from observations, and refuses any that cannot occur."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bm_env.arrays import Flags, Floats, Ints, first, unmasked
from bm_env.errors import InputError, shown
from bm_env.model.states import Model
from bm_env.policy.observation import LOSS_TOP, Observer

_TOLERANCE = 1e-6  # float32 rounds an entry by less than this
_CHUNK_ENTRIES = 1 << 18  # few enough to stay in cache


class Situations(NamedTuple):
    """States of `scenario.model`, each with its accident's kind (-1 for none) and loss."""

    state: Ints
    kind: Ints
    loss: Floats

    def only(self, chosen: Flags | Ints | slice) -> "Situations":
        return Situations(self.state[chosen], self.kind[chosen], self.loss[chosen])


class ReadObservations(NamedTuple):
    """A flat batch of observations, decoded."""

    situations: Situations
    traits: dict[str, Floats]  # the frequency and loss factor, where the observations show them
    rows: Floats
    shape: tuple[int, ...]  # of the batch as it was given, without the last axis


def smallest_losses(model: Model) -> list[float]:
    """By kind, the smallest loss of an accident. Only a point mass gives a loss of exactly 0."""
    return [0 if 0 in kind.severity.point_masses else 1e-300 for kind in model.kinds]


def read_observations(observer: Observer, observations: ArrayLike) -> ReadObservations:
    rows = _as_batch(observer, observations)
    shape = rows.shape[:-1]
    rows = rows.reshape(-1, observer.size)
    count = len(rows)
    situations = Situations(np.empty(count, int), np.empty(count, int), np.empty(count))
    size = max(_CHUNK_ENTRIES // observer.size, 1)
    for start in range(0, count, size):
        chunk = slice(start, start + size)
        decoded = _decoded(observer, rows[chunk])
        if (wrong := first(~_is_possible(observer, rows[chunk], decoded))) is not None:
            raise _impossible(observer, start + wrong, rows[chunk][wrong])
        for column, part in zip(situations, decoded, strict=True):
            column[chunk] = part
    traits = {
        name: span.value(rows[:, observer.columns[name].start])
        for name, span in observer.ranges.items()
    }
    return ReadObservations(situations, traits, rows, shape)


def _as_batch(observer: Observer, observations: ArrayLike) -> Floats:
    try:
        if hasattr(observations, "detach"):  # a tensor
            observations = observations.detach().cpu()
        rows = np.asarray(unmasked(observations))
        rows = rows if rows.dtype == np.float32 else rows.astype(float, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            f"observations is {shown(observations)}. Give one observation of the environment, or "
            "an array with one in each row."
        ) from None
    if rows.shape[-1:] != (observer.size,):
        raise InputError(
            f"The observations have shape {rows.shape}, but the {observer.layout} observation of "
            f"{observer.scenario.name} has {observer.size} entries. Give the scenario and the "
            "layout (observation=) that they came from."
        )
    return rows


def _decoded(observer: Observer, rows: Floats) -> Situations:
    """The nearest situations. An entry that is out of range gives some state that does not fit."""
    model = observer.scenario.model
    with np.errstate(all="ignore"):
        seen = observer.decode(rows)
        seen.class_index.clip(0, len(observer.scenario.scale) - 1, out=seen.class_index)
        state = observer.states(seen)
    smallest = np.array([*smallest_losses(model), 0.0])  # float32 shows a tiny loss as 0
    loss = np.maximum(seen.loss, smallest[seen.kind])
    return Situations(state, seen.kind, loss)


def _is_possible(observer: Observer, rows: Floats, decoded: Situations) -> Flags:
    """Whether each row is the observation of the situation that it decodes to."""
    hit = np.flatnonzero(decoded.kind >= 0)
    with np.errstate(all="ignore"):
        expected = observer.of_states(decoded.state.clip(0), hit, decoded.kind[hit], np.zeros(1))
    loss_column = observer.columns["loss"].start
    expected[hit, loss_column] = rows[hit, loss_column].clip(0, LOSS_TOP)
    scenario = observer.scenario
    own_ranges = scenario.context.ranges if scenario.context else {}
    for name in own_ranges.keys() & observer.ranges.keys():
        column = observer.columns[name].start
        ends = observer.ranges[name].share([own_ranges[name].low, own_ranges[name].high])
        expected[:, column] = rows[:, column].clip(*ends)
    with np.errstate(invalid="ignore"):
        fits = np.abs(expected - rows) <= _TOLERANCE
    is_possible = decoded.state >= 0
    return is_possible if fits.all() else is_possible & fits.all(axis=1)


def _impossible(observer: Observer, index: int, row: Floats) -> InputError:
    entries = np.array2string(row, precision=3, threshold=12, separator=", ", max_line_width=200)
    driver = ", or a driver outside the context" if observer.ranges else ""
    return InputError(
        f"Observation {index} is {entries}, which {observer.scenario.name} cannot produce in the "
        f"{observer.layout} layout. It may have been normalised, or show a state that cannot be "
        f"reached{driver}. Give the environment's own observations, or make them with "
        "Observer.encode."
    )
