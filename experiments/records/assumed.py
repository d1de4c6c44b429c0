"""The assumptions behind a result, which every output states."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field

from bm_env import Scenario
from bm_env.display import Table, text
from experiments.records.as_json import OMIT_DEFAULT

RESPONDING = "share of the portfolio that responds"


@dataclass(frozen=True)
class Assumed:
    """A scenario's assumptions.

    None means infinite, as in JSON. In `deductible` and the later fields, it means "does not
    apply".
    """

    entry: str
    base_premium: float
    frequency: float | list[float] | None  # a list is a context's range
    periods: int | str
    mean_loss: float | None
    interest: float | None
    loss_timing: str
    deductible: float | None  # of the entry class
    risk_aversion: float | None
    horizon: int | None
    prior_strength: float | None
    gamma_shape: float | None
    loss_factor: list[float] | None = field(default=None, metadata=OMIT_DEFAULT)
    responding: float | None = field(default=None, metadata=OMIT_DEFAULT)

    @classmethod
    def of(cls, scenario: Scenario) -> "Assumed":
        scale = scenario.scale
        driver = scenario.driver
        interest = driver.interest
        if interest is None and driver.yearly_discount:
            interest = 1 / driver.yearly_discount - 1
        ranges = scenario.context.ranges if scenario.context else {}
        ends = {name: [span.low, span.high] for name, span in ranges.items()}
        return cls(
            entry=scale.classes[scale.entry],
            base_premium=scale.base_premium,
            frequency=ends.get("frequency", scenario.accidents.rate),
            periods=scenario.accidents.periods,
            mean_loss=scenario.mean_loss,
            interest=interest,
            loss_timing=driver.loss_timing,
            deductible=float(scale.deductibles[scale.entry]) if scale.deductibles.any() else None,
            risk_aversion=driver.risk_aversion or None,
            horizon=driver.horizon,
            prior_strength=driver.prior_strength,
            gamma_shape=scenario.accidents.gamma_shape,
            loss_factor=ends.get("loss_factor"),
            responding=scenario.responding if scenario.responding < 1 else None,
        )

    def named(self) -> dict[str, str | float]:
        """The assumptions that apply, keyed by their display names."""
        names = {
            "entry": "entry class",
            "deductible": "deductible at entry",
            "responding": RESPONDING,
        }
        always = ("frequency", "mean_loss", "interest")
        return {
            names.get(key, key.replace("_", " ")): _readable(value)
            for key, value in asdict(self).items()
            if value is not None or key in always
        }

    def sentence(self, without: Collection[str] = ()) -> str:
        parts = []
        for name, value in self.named().items():
            if name in without:
                continue
            shown = text(value, ",.6g")
            if name == "interest" and shown != "infinite":
                shown = f"{100 * float(value):.6g}%"
            parts.append(f"{name} {shown}")
        return f"Assumed: {', '.join(parts)}."

    def table(self) -> Table:
        named = self.named()
        return Table("assumed", "Assumed", {"assumed": list(named), "value": list(named.values())})


def _readable(value: str | float | list[float] | None) -> str | float:
    if isinstance(value, list):
        return f"{value[0]:g} to {value[1]:g}"
    return float("inf") if value is None else value
