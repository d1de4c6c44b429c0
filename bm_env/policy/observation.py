"""What the driver sees, as one flat float32 vector."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.errors import InputError, choice, refuse_unknown, warn
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.scenario.environments import is_environment, observer_in
from bm_env.scenario.scenario import Scenario
from bm_env.terms.context import Range

Layout = Literal["one-hot", "compact"]
LAYOUTS: tuple[Layout, ...] = get_args(Layout)
LOSS_TOP = 50.0  # the loss column's upper bound: losses over 5e21 units all look alike
_MAX_TABLE_ENTRIES = 1 << 23  # entries in the table of every state's observation


@dataclass(frozen=True)
class Seen:
    """Decoded observations: one entry for each. Parts that are not observed are None."""

    class_index: Ints
    loss: Floats
    kind: Ints  # -1 without an accident
    claims: Ints | None  # with a last axis, if the scale counts kinds apart
    period: Ints | None
    years_left: Ints | None
    accidents: Ints | None
    frequency: Floats | None = None
    loss_factor: Floats | None = None


class Observer:
    """Encodes and decodes a scenario's observations, in the "one-hot" or "compact" `layout`.

    `columns` maps each part to its slice, in this order:

    | part        | when                 | entries                                            |
    |-------------|----------------------|----------------------------------------------------|
    | class       | always               | one-hot; or, compact, four numbers (see below)     |
    | accident    | always               | 1 if there is one                                  |
    | loss        | always               | log(1 + loss / `unit`), at most 50                 |
    | kind        | several kinds        | one-hot, zeros without an accident                 |
    | claims      | several periods      | each count so far, over the scale's largest count  |
    | period      | several periods      | period / periods                                   |
    | years_left  | a horizon            | years left, this one included, over the horizon    |
    | accidents   | a `prior_strength`   | accidents in earlier years, over the horizon       |
    | frequency   | a context's range    | in logs, scaled to 0..1 by that range              |
    | loss_factor | a context's range    | likewise                                           |

    The compact class has four entries, each scaled to 0..1: the class index, this year's premium,
    and next year's premium after no more claims and after one more (of the first kind).
    `hide_history` leaves out the years and accidents. `ranges` scales the driver's entries by the
    ranges of another context, so that a policy trained there can act for this scenario's drivers.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        layout: Layout = "one-hot",
        hide_history: bool = False,
        *,
        ranges: Mapping[str, Range] | None = None,
    ) -> None:
        if is_environment(scenario):
            own = observer_in(scenario)
            if (own.layout, own.hide_history) != (layout, hide_history):
                warn(
                    "This Observer has another layout or hide_history than the environment. The "
                    "environment's own is env.unwrapped.observer."
                )
            ranges = own.ranges if ranges is None else ranges
        self.scenario = scenario = load_scenario(scenario)
        if scenario.continuous:
            raise InputError(
                'The environment needs whole periods, and this scenario has periods = "continuous"'
                ". Set a whole number, such as periods = 12."
            )
        if hide_history and scenario.driver.prior_strength is None:
            raise InputError("hide_history needs a scenario with a prior_strength.")
        self.layout = choice("observation", layout, LAYOUTS)
        self.hide_history = bool(hide_history)
        self._model = model = scenario.model
        own = scenario.context.ranges if scenario.context else {}
        self.ranges = dict(own if ranges is None else ranges)
        widths = {
            "class": len(scenario.scale) if layout == "one-hot" else 4,
            "accident": 1,
            "loss": 1,
            "kind": len(model.kinds) if len(model.kinds) > 1 else 0,
            "claims": scenario.scale.moves.ndim - 1 if model.periods > 1 else 0,
            "period": model.periods > 1,
            "years_left": scenario.driver.horizon is not None and not hide_history,
            "accidents": scenario.driver.prior_strength is not None and not hide_history,
            **dict.fromkeys(self.ranges, 1),
        }
        self.columns: dict[str, slice] = {}
        self.size = 0
        for name, width in widths.items():
            if width:
                self.columns[name] = slice(self.size, self.size + width)
                self.size += width
        self._max_claims = np.array(scenario.scale.moves.shape[1:]) - 1
        self._accident_column = self.columns["accident"].start
        self.unit = _unit(scenario)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key not in ("_table", "sparse")}

    @property
    def space(self) -> spaces.Box:
        low = np.zeros(self.size, dtype=np.float32)
        high = np.ones(self.size, dtype=np.float32)
        high[self.columns["loss"]] = LOSS_TOP
        own = self.scenario.context.ranges if self.scenario.context else {}
        for name, span in self.ranges.items():  # a driver beyond a range falls outside 0..1
            ends = [own[name].low, own[name].high] if name in own else [self.scenario.traits[name]]
            with np.errstate(divide="ignore"):
                shares = span.share(ends)
            at = self.columns[name].start
            if shares.min() < -1e-9:
                low[at] = np.floor(shares.min())
            if shares.max() > 1 + 1e-9:
                high[at] = np.ceil(shares.max())
        return spaces.Box(low, high, dtype=np.float32)

    def could_show(self, observations: ArrayLike) -> Flags:
        """Whether each row has the form of these observations. A rescaled row does not."""
        rows = np.asarray(observations)
        fixed = slice(self.size - len(self.ranges))  # a driver's entries may be anything
        fits = ((rows >= 0) & (rows <= self.space.high))[..., fixed].all(axis=-1)
        fits &= np.isin(rows[..., self._accident_column], (0, 1))
        classes = rows[..., self.columns["class"]]
        if self.layout == "one-hot":
            fits &= (classes.max(axis=-1) == 1) & (classes.sum(axis=-1) == 1)
        return fits

    def encode(
        self,
        class_index: ArrayLike,
        loss: ArrayLike,
        *,
        kind: ArrayLike = 0,
        claims: ArrayLike = 0,
        period: ArrayLike = 0,
        years_left: ArrayLike | None = None,
        accidents: ArrayLike = 0,
        frequency: ArrayLike | None = None,
        loss_factor: ArrayLike | None = None,
    ) -> Observations:
        """Encode situations as observations. Arguments broadcast, and count from 0.

        Args:
            class_index, loss, kind: The class and the accident. A loss of 0 means no accident.
            claims, period: The claims so far this year, and the current period. If the scale counts
                kinds separately, `claims` has a last axis with one count for each kind.
            years_left, accidents: These apply with a horizon and an unknown risk, respectively.
            frequency, loss_factor: These apply with a context. Each defaults to the middle of
                its range.
        """
        given = {"frequency": frequency, "loss_factor": loss_factor}
        traits = {name: value for name, value in given.items() if value is not None}
        refuse_unknown(traits, self.ranges, "Without a context's range, observations show no")
        entries = self.driver_entries(self.scenario.traits | traits)
        class_index = np.broadcast_to(
            class_index, np.broadcast_shapes(np.shape(class_index), entries.shape[:-1])
        )
        horizon = self.scenario.driver.horizon or 0
        year = horizon - np.asarray(horizon if years_left is None else years_left)
        counts = np.asarray(claims)
        if not (self.scenario.scale.kinds and counts.ndim):
            counts = counts[..., None]
        parts = np.broadcast_arrays(
            class_index, loss, kind, period, year, accidents, counts[..., 0]
        )
        shape = parts[0].shape
        index, amount, kinds, periods, years, past, _ = (part.ravel() for part in parts)
        counts = np.broadcast_to(counts, (*shape, len(self._max_claims))).reshape(len(index), -1)
        valid = all(x.dtype.kind in "iu" for x in (index, kinds, periods, years, past, counts))
        valid = valid and bool(np.all((index >= 0) & (index < len(self.scenario.scale))))
        valid = valid and bool(np.all((amount >= 0) & (kinds >= 0)))
        if valid and kinds.max(initial=0) < len(self._model.kinds):
            states = self._model.find(
                index, np.minimum(counts, self._max_claims), periods, years, past
            )
            if states.min(initial=0) >= 0:
                hit = np.flatnonzero(amount > 0)
                rows = self.of_states(states, hit, kinds[hit], amount[hit]).reshape(*shape, -1)
                self.show_drivers(rows, entries)
                return rows
        raise InputError(
            "That situation cannot arise in this scenario. Count classes, kinds and periods from "
            "0, give no negative loss, and no more claims than periods have passed."
        )

    def decode(self, observations: ArrayLike) -> Seen:
        """Decode `observations`. The loss has the precision of float32, about seven digits."""
        rows = np.asarray(observations)
        if rows.shape[-1:] != (self.size,):
            beyond = " To grade beyond a context, give trained_on." if self.ranges else ""
            raise InputError(
                f"The observations have shape {rows.shape}, but the {self.layout} observation of "
                f"{self.scenario.name} has {self.size} entries. Use the scenario and layout they "
                f"came from.{beyond}"
            )

        def count(name: str, top: Ints | int) -> Ints | None:
            if name not in self.columns:
                return None
            counts = np.rint(rows[..., self.columns[name]].astype(float) * top).astype(int)
            return counts if name == "claims" and self.scenario.scale.kinds else counts[..., 0]

        if self.layout == "one-hot":
            class_index = rows[..., self.columns["class"]].argmax(axis=-1)
        else:
            spread = rows[..., self.columns["class"].start].astype(float)
            class_index = np.rint(spread * (len(self.scenario.scale) - 1)).astype(int)
        kind = rows[..., self.columns["kind"]].argmax(axis=-1) if "kind" in self.columns else 0
        horizon = self.scenario.driver.horizon or 0
        return Seen(
            class_index=class_index,
            loss=self.unit * np.expm1(rows[..., self._accident_column + 1].astype(float)),
            kind=np.where(rows[..., self._accident_column] > 0, kind, -1),
            claims=count("claims", self._max_claims),
            period=count("period", self._model.periods),
            years_left=count("years_left", horizon),
            accidents=count("accidents", horizon),
            **{
                name: span.value(rows[..., self.columns[name].start])
                for name, span in self.ranges.items()
            },
        )

    def driver_entries(self, traits: Mapping[str, ArrayLike]) -> Floats:
        """(..., ranges): the entries that encode drivers with this frequency and loss factor."""
        entries = []
        for name, span in self.ranges.items():
            values = np.asarray(traits[name], dtype=float)
            if not np.all((values > 0) & (values < np.inf)):
                raise InputError(f"The observation shows the {name} in logs. Give one above 0.")
            entries.append(span.share(values))
        return np.stack(np.broadcast_arrays(*entries), axis=-1) if entries else np.zeros(0)

    def show_drivers(self, rows: Observations, entries: Floats | Observations) -> None:
        """Write `driver_entries` into observations."""
        for index, name in enumerate(self.ranges):
            rows[..., self.columns[name].start] = entries[..., index]

    def states(self, seen: Seen) -> Ints:
        """The rows of `scenario.model` that decoded observations show."""
        horizon = self.scenario.driver.horizon
        if seen.period is None and horizon is None:
            return seen.class_index
        if horizon and seen.years_left is None:
            raise InputError("Observations with hide_history do not show the state.")
        zero = np.zeros_like(seen.class_index)
        counts = (*zero.shape, len(self._max_claims))
        return self._model.find(
            seen.class_index,
            np.zeros(counts, dtype=int) if seen.claims is None else seen.claims.reshape(counts),
            zero if seen.period is None else seen.period,
            zero if seen.years_left is None else (horizon or 0) - seen.years_left,
            zero if seen.accidents is None else seen.accidents,
        )

    def of_states(self, states: Ints, hit: Ints, kind: Ints | int, loss: Floats) -> Observations:
        """The observations of `states`. `hit` lists the rows that have an accident."""
        # Long rows are mostly zeros, so building them is quicker than copying them from the table.
        table = self._table if self.size <= 64 else None
        rows = (
            self._accident_free_rows(states)
            if table is None
            else table.take(states, axis=0, mode="clip")
        )
        self._write_accidents(rows.reshape(-1), hit * self.size, kind, self.logged(loss))
        return rows

    def logged(self, loss: Floats) -> Floats:
        """The entries that show these losses."""
        return np.minimum(np.log1p(loss / self.unit), LOSS_TOP)

    def as_shown(self, loss: Floats) -> Observations:
        """`logged`, rounded as in an observation. Amounts compared in this form keep their ties."""
        return self.logged(loss).astype(np.float32)

    @cached_property
    def sparse(self) -> tuple[Ints, Observations, int, int]:
        """The observation layout in the form that compiled code uses.

        The first two items are (parts, states) arrays: the columns that may be nonzero for a state,
        and their entries. The third is the accident's column, which the loss follows. The fourth is
        the first kind's column, or 0.
        """
        states = np.arange(len(self._model.position))
        parts = list(self._accident_free_parts(states))
        columns = [np.broadcast_to(column, len(states)) for column, _ in parts]
        entries = [np.broadcast_to(entry, len(states)) for _, entry in parts]
        kind = self.columns["kind"].start if "kind" in self.columns else 0
        return (
            np.array(columns, dtype=np.uint32),
            np.array(entries, dtype=np.float32),
            self._accident_column,
            kind,
        )

    def of_quiet_states(self, states: Ints) -> Observations:
        """Observations of states without an accident."""
        no_rows = np.zeros(0, dtype=int)
        return self.of_states(states, no_rows, no_rows, np.zeros(0))

    def of_state(self, state: int, kind: int, loss: float) -> Observations:
        table = self._table
        row = (
            self._accident_free_rows(np.array([state]))[0] if table is None else table[state].copy()
        )
        if kind >= 0:
            self._write_accidents(row, 0, kind, min(np.log1p(loss / self.unit), LOSS_TOP))
        return row

    def _write_accidents(
        self, flat: Observations, start: Ints | int, kind: Ints | int, logged: Floats | float
    ) -> None:
        """Write accidents into rows that lie end to end in `flat`, and begin at `start`."""
        flat[start + self._accident_column] = 1
        flat[start + (self._accident_column + 1)] = logged
        if "kind" in self.columns:
            flat[start + self.columns["kind"].start + kind] = 1

    @cached_property
    def _table(self) -> Observations | None:
        count = len(self._model.position)
        return (
            self._accident_free_rows(np.arange(count))
            if count * self.size <= _MAX_TABLE_ENTRIES
            else None
        )

    def _accident_free_rows(self, states: Ints) -> Observations:
        rows = np.zeros((len(states), self.size), dtype=np.float32)
        for column, entry in self._accident_free_parts(states):
            rows[np.arange(len(states)), column] = entry
        return rows

    def _accident_free_parts(self, states: Ints) -> Iterator[tuple[Ints | int, Floats | float]]:
        """Pairs of a column and its entry. Each is a scalar, or an array by state."""
        model = self._model
        columns = self.columns
        class_index = model.class_index[states]
        if self.layout == "one-hot":
            yield class_index, 1.0
        else:
            within = model.within
            position = model.position[states]
            yield 0, class_index / max(len(self._levels) - 1, 1)
            yield 1, self._levels[class_index]
            yield 2, self._levels[within.renewal[position]]
            yield 3, self._levels[within.renewal[within.reported[position, 0]]]
        horizon = self.scenario.driver.horizon or 1
        if "claims" in columns:
            yield from enumerate(
                (model.claims[states] / self._max_claims).T, columns["claims"].start
            )
            yield columns["period"].start, model.period[states] / model.periods
        if "years_left" in columns:
            yield columns["years_left"].start, 1 - model.year[states] / horizon
        if "accidents" in columns:
            yield columns["accidents"].start, model.accidents[states] / horizon
        for name, entry in zip(self.ranges, self.driver_entries(self.scenario.traits), strict=True):
            yield columns[name].start, entry

    @cached_property
    def _levels(self) -> Floats:
        levels = self.scenario.scale.levels
        return (levels - levels.min()) / (np.ptp(levels) or 1)


def _unit(scenario: Scenario) -> float:
    """The unit of losses: what a claim costs next year, on average over the classes.

    Barriers are of that order.
    """
    scale = scenario.scale
    after_none = scale.moves.reshape(len(scale), -1)[:, 0]
    after_one = scale.moves.reshape(len(scale), scale.moves.shape[1], -1)[:, 1, 0]
    step = np.abs(scale.premiums[after_one] - scale.premiums[after_none]) + scale.deductibles
    return float(step.mean() or scale.premiums.mean() or 1)
