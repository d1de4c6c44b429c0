"""The equations of a year in continuous time, for one driver or many side by side.

With W the cost to go at a position in the year, and r the force of interest,

    -dW/dt = -r W + frequency * E[min(L, barrier)],    barrier = D + W[after a claim] - W

The model is that of De Pril (1979). Positions with the same future have the same W, so only one of
each sort is followed.
"""

from bm_env.arrays import Floats
from bm_env.model.states import Model
from solvers.optimum.neutral import best_response


class InTime:
    """Arrays are (..., sorts). `rate` and `force` are numbers, or columns for many drivers."""

    def __init__(self, model: Model, rate: Floats | float, force: Floats | float) -> None:
        self.model, self.rate, self.force = model, rate, force
        within = model.within
        first, self.sort_of = within.distinct()
        self.renewal, self.deductible = within.renewal[first], model.deductible[first]
        self.reported = self.sort_of[within.reported[first].T]  # (kinds, sorts)

    def gaps(self, ahead: Floats) -> list[Floats]:
        """By kind: what a claim adds to W."""
        return [ahead.take(reported, axis=-1) - ahead for reported in self.reported]

    def respond(self, ahead: Floats) -> list[tuple[Floats, Floats, Floats]]:
        """By kind, as `best_response` gives them."""
        return [
            best_response(kind.law, kind.compulsory, self.deductible, gap, ahead)
            for kind, gap in zip(self.model.kinds, self.gaps(ahead), strict=True)
        ]

    def slope(
        self, ahead: Floats, responses: list[tuple[Floats, Floats, Floats]] | None = None
    ) -> Floats:
        """-dW/dt. `responses` saves working them out again."""
        slope = -self.force * ahead
        for share, (_, _, cost) in zip(
            self.model.shares, responses or self.respond(ahead), strict=True
        ):
            slope += self.rate * share * cost
        return slope
