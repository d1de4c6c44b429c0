"""A scenario: the scale, the accidents, their losses and the driver."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from bm_env.display import Displayed, ShownCell, Table, table_of
from bm_env.model.states import Model, compile_model
from bm_env.scenario import writer
from bm_env.terms.scale import by_class
from bm_env.terms.terms import Terms


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scenario(Displayed, Terms):
    """One decision problem. The environments, the solvers and the grader all read it.

    Attributes:
        scale, accidents, driver: A `Scale`, `Accidents` and a `Driver`.
        losses: The severity distribution: a `LossLaw`, a frozen `scipy.stats` distribution or an
            array of amounts.
        kinds: A `Kind` for each kind of claim, if there are several.
        population: A `DriverType` for each part of a portfolio. Only `portfolio`, `sample` and
            similar functions read it. Everything else uses the single `driver`.
        name: The name shown in titles.
        context: A `Context`, from which each episode draws a new driver (a contextual MDP).
    """

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "model"}

    @cached_property
    def model(self) -> Model:
        """The scenario compiled to arrays by state."""
        return compile_model(self)

    @contextmanager
    def compiled(self) -> Iterator["Scenario"]:
        """A temporary copy whose model is freed afterwards, since a grid has too many to keep."""
        working = copy.copy(self)
        try:
            yield working
        finally:
            vars(working).pop("model", None)

    def middle_driver(self) -> "Scenario":
        """The scenario of the driver in the middle of a context's ranges, or else this one."""
        ranges = self.context.ranges if self.context else {}
        return self.replace(**{name: self.traits[name] for name in ranges}) if ranges else self

    def to_dict(self) -> dict[str, Any]:
        """The tables of a scenario file, data included. `load_scenario` accepts them."""
        return writer.to_dict(self)

    def to_toml(self) -> str:
        """The text of a scenario file."""
        return writer.to_toml(self)

    def _tabulated(self) -> Table:
        table = table_of(self.scale)
        return replace(table, columns=by_class(self.scale) | dict(table.columns))

    def _headline(self) -> dict[str, ShownCell]:
        driver = self.driver
        ranges = self.context.ranges if self.context else {}
        figures: dict[str, ShownCell] = {"name": self.name, "classes": len(self.scale)}
        figures |= {"frequency": self.accidents.rate, "periods": self.accidents.periods}
        figures |= {"mean_loss": self.mean_loss, "discount": driver.yearly_discount}
        figures |= {name: f"{span.low:g} to {span.high:g}" for name, span in ranges.items()}
        optional = {x: getattr(driver, x) for x in ("risk_aversion", "horizon", "prior_strength")}
        optional |= {"gamma_shape": self.accidents.gamma_shape, "types": len(self.population)}
        return figures | {name: value for name, value in optional.items() if value}
