"""What an exact grade holds."""

from dataclasses import dataclass, field

from bm_env.arrays import Floats
from solvers.core.behaviour import Behaviour


@dataclass(frozen=True, eq=False)
class DriverGrades:
    """A row for each driver at which a context is graded.

    Attributes:
        frequency, loss_factor: The driver.
        weight: Theirs in the means.
        regret, gain, barriers, optimal_barriers: As in `Grade`.
        gain_captured: Likewise, but NaN where there is no gain.
    """

    frequency: Floats
    loss_factor: Floats
    weight: Floats
    regret: Floats
    gain: Floats
    gain_captured: Floats
    barriers: Floats
    optimal_barriers: Floats


@dataclass(frozen=True, eq=False)
class Grade:
    """J is a policy's mean value over the classes, and `always` reports all above the deductible.

    Under a context, costs are means over its drivers, each against their own optimum, and
    `barriers`, `optimal_barriers` and `behaviour` are those of the driver in its middle.

    Attributes:
        regret: J(policy) - J(optimal). It is inf if the policy's cost is.
        gain_captured: 1 is optimal, 0 no better than `always`. None if there is no gain.
        gain: J(always) - J(optimal).
        barriers: By class, the threshold that reports as often as the policy does.
        values: The policy's cost by class.
        integration_error: How far the regret moves if, between neighbouring probes, the policy
            is as good or as bad as at either. Barriers need no probes.
        deterministic: Whether a model was graded on its likeliest action, or as it samples. None
            for a policy that offers no such choice.
        gain_beyond_rule: 1 is optimal, 0 no better than the better of "rule" and `always`. None
            if that is optimal already.
        gain_beyond_blind: Under a context, the same beyond "blind": the best barriers that ignore
            the driver.
        worst_tenth: Under a context, the mean gain captured by the tenth of drivers who capture
            least.
        drivers: Under a context, each driver's grade.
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
