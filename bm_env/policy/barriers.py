"""A threshold policy: report exactly the losses above a barrier."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bm_env.arrays import Floats, Ints
from bm_env.display import Displayed, ShownCell, Table
from bm_env.errors import InputError, choice, warn
from bm_env.files.loading import load_scenario
from bm_env.policy.observation import LAYOUTS, Layout, Observer
from bm_env.scenario.scenario import Scenario
from bm_env.terms.scale import by_class


@dataclass(frozen=True, eq=False, repr=False)
class BarrierPolicy(Displayed):
    """A threshold policy, which reports a loss if it exceeds the barrier (reporting threshold).

    `state_barriers` has one barrier for each state and kind of claim in the `scenario`.
    """

    scenario: Scenario
    state_barriers: Floats  # (states of `scenario.model`, kinds)

    def __post_init__(self) -> None:
        object.__setattr__(self, "scenario", load_scenario(self.scenario))
        object.__setattr__(self, "state_barriers", np.asanyarray(self.state_barriers))
        shape = self.scenario.model.size, len(self.scenario.model.kinds)
        if np.shape(self.state_barriers) != shape:
            raise InputError(
                f"state_barriers has shape {np.shape(self.state_barriers)}. "
                f"Give one for each state and kind: {shape}."
            )

    @property
    def barriers(self) -> Floats:
        """The barrier of each class, for the first year, period, claim and kind."""
        return self.state_barriers[: len(self.scenario.scale), 0]

    def table(self) -> dict[str, Floats]:
        """Every barrier with its state and kind, as columns that `pandas.DataFrame` accepts."""
        scenario = self.scenario
        model = self.scenario.model
        state, kind = np.divmod(np.arange(self.state_barriers.size), len(model.kinds))
        columns = {
            "class": np.array(scenario.scale.classes, dtype=object)[model.class_index[state]]
        }
        columns |= {name: values[state] for name, values in state_columns(scenario).items()}
        if len(model.kinds) > 1:
            columns["kind"] = np.array([kind.name for kind in model.kinds], dtype=object)[kind]
        return columns | {"barrier": self.state_barriers.ravel()}

    def predict(
        self, observation: ArrayLike, *_: object, layout: Layout | None = None, **__: object
    ) -> tuple[Ints, None]:
        """Actions for an `observation` or a batch, as in Stable-Baselines3's `predict`.

        The `layout` is inferred from the observation's length. On a scale with four classes both
        layouts have the same length, so pass it explicitly.
        """
        rows = np.asarray(observation)
        one_hot = self._observers["one-hot"]
        compact = self._observers["compact"]
        if layout is not None:
            return self._actions(self._observers[choice("layout", layout, LAYOUTS)], rows), None
        if rows.shape[-1:] != (compact.size,):
            return self._actions(one_hot, rows), None
        if one_hot.size != compact.size or not one_hot.could_show(rows).all():
            return self._actions(compact, rows), None
        actions = self._actions(one_hot, rows)
        if _are_states(compact, rows) and (actions != self._actions(compact, rows)).any():
            warn(
                "On four classes these observations fit both layouts, and were taken as one-hot. "
                'Pass layout="one-hot" or layout="compact".'
            )
        return actions, None

    def _actions(self, observer: Observer, rows: Floats) -> Ints:
        seen = observer.decode(rows)
        states = np.minimum(observer.states(seen), len(self.state_barriers) - 1)
        barrier = self.state_barriers[states, seen.kind]
        # Compare the encoded values, so that rounding to float32 cannot lift a tie over a barrier.
        encoded_barrier = np.log1p(barrier / observer.unit).astype(np.float32)
        above = (rows[..., observer.columns["loss"].start] > encoded_barrier) | (barrier == 0)
        return np.asarray(above & (seen.kind >= 0), dtype=int)

    @cached_property
    def _observers(self) -> dict[str, Observer]:
        return {layout: Observer(self.scenario, layout) for layout in LAYOUTS}

    def _tabulated(self) -> Table:
        scale = self.scenario.scale
        kinds = self.scenario.model.kinds
        names = [f"barrier, {kind.name}" for kind in kinds] if len(kinds) > 1 else ["barrier"]
        columns = by_class(scale) | dict(
            zip(names, self.state_barriers[: len(scale)].T, strict=True)
        )
        title = "A loss above the barrier is reported."
        if len(self.state_barriers) > len(scale):
            title += " These barriers apply at the start, before any claim. table() gives them all."
        return Table("barriers", title, columns, entry=scale.entry)

    def _headline(self) -> dict[str, ShownCell]:
        span = f"{self.barriers.min():.5g} to {self.barriers.max():.5g}"
        return {"scenario": self.scenario.name, "barriers": span}


def _are_states(observer: Observer, rows: Floats) -> bool:
    """Whether the class entries of all rows are those of the states that they decode to."""
    rows = rows.reshape(-1, observer.size)
    expected = observer.of_quiet_states(observer.states(observer.decode(rows)))
    classes = observer.columns["class"]
    return np.allclose(expected[:, classes], rows[:, classes])


def state_columns(scenario: Scenario) -> dict[str, Floats]:
    """The columns that describe each state of this scenario, besides its class."""
    model = scenario.model
    driver = scenario.driver
    columns: dict[str, Floats] = {}
    if driver.horizon:
        columns["years_left"] = driver.horizon - model.year
    if driver.prior_strength:
        columns["accidents"] = model.accidents
    if scenario.continuous:
        columns["time"] = model.period / (model.periods - 1)
    elif model.periods > 1:
        columns["period"] = model.period
    if model.periods > 1:
        names = [f"claims_{name}" for name in scenario.scale.kinds] or ["claims"]
        columns |= dict(zip(names, model.claims.T, strict=True))
    return {name: values[: model.size] for name, values in columns.items()}
