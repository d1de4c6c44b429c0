"""What an exact grade holds."""

from dataclasses import dataclass, field

from bm_env.arrays import Floats
from bm_env.display import Column, Displayed, ShownCell, Table
from solvers.core.behaviour import Behaviour


@dataclass(frozen=True, eq=False, repr=False)
class DriverGrades(Displayed):
    """A row for each driver at which a context is graded.

    Attributes:
        frequency, loss_factor: The driver's accident frequency, and the factor on their losses.
        weight: The driver's weight in the means.
        regret, gain, barriers, optimal_barriers: As in `Grade`.
        gain_captured: As in `Grade`, but NaN where there is no gain.
    """

    frequency: Floats
    loss_factor: Floats
    weight: Floats
    regret: Floats
    gain: Floats
    gain_captured: Floats
    barriers: Floats
    optimal_barriers: Floats

    def _tabulated(self) -> Table:
        names = "frequency", "loss_factor", "weight", "regret", "gain", "gain_captured"
        columns = {name.replace("_", " "): getattr(self, name) for name in names}
        title = "Each driver, against their own optimum"
        return Table("drivers", title, columns, formats={"gain captured": ",.3%"})

    def _headline(self) -> dict[str, ShownCell]:
        return {"drivers": len(self.weight)}


@dataclass(frozen=True, eq=False, repr=False)
class Grade(Displayed):
    """The exact grade of a policy.

    J is a policy's mean value over the classes. `always` is the policy that reports every loss
    above the deductible.

    Under a context (a contextual MDP), each driver is graded against their own optimum, and costs
    are means over the drivers. `barriers`, `optimal_barriers` and `behaviour` are then those of the
    driver in the middle of the context's ranges.

    Attributes:
        regret: J(policy) - J(optimal). It is inf if the policy's cost is.
        gain_captured: The normalised score: 1 is optimal, and 0 is no better than `always`. It is
            None if there is no gain.
        gain: J(always) - J(optimal).
        barriers: By class, the threshold that reports as often as the policy does.
        values: The policy's cost by class.
        integration_error: How much the regret could change if, between two neighbouring probes, the
            policy acted as at the better or the worse of them. Barriers need no probes.
        deterministic: Whether a model was graded on its likeliest action, or as it samples. None
            for a policy that offers no such choice.
        gain_beyond_rule: The score relative to the myopic baseline ("rule") or `always`, whichever
            is better: 1 is optimal, and 0 is no better than that baseline. It is None if the
            baseline is already optimal.
        gain_beyond_blind: Under a context, the same score relative to the context-free baseline
            ("blind"), which uses the best barriers that ignore the driver.
        worst_tenth: Under a context, the mean gain captured by the tenth of drivers who capture
            least.
        drivers: Under a context, each driver's grade.
        gain_captured_from_entry: As `gain_captured`, but with J the value of the entry class alone.
            Rollouts of the environment estimate this one, since its episodes start there.
    """

    regret: float
    gain_captured: float | None
    gain: float
    barriers: Floats
    values: Floats
    optimal_barriers: Floats
    integration_error: float
    behaviour: Behaviour = field(repr=False)  # `chain` and `sample` take it, to save probing again
    deterministic: bool | None = None
    gain_beyond_rule: float | None = None
    gain_beyond_blind: float | None = None
    worst_tenth: float | None = None
    drivers: DriverGrades | None = field(default=None, repr=False)
    gain_captured_from_entry: float | None = None

    def _tabulated(self) -> Table:
        scale = self.behaviour.model.scenario.scale
        columns: dict[str, Column] = {"class": scale.classes, "barrier": self.barriers}
        columns |= {"optimal barrier": self.optimal_barriers, "value": self.values}
        title = "The barriers are the middle driver's, and the values are means over all drivers."
        return Table("grade", title if self.drivers else "", columns, entry=scale.entry)

    def _headline(self) -> dict[str, ShownCell]:
        names = "gain_captured", "gain_captured_from_entry", "regret"
        return {name: getattr(self, name) for name in names}
