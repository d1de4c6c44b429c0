"""Poisson accidents in continuous time, each decided as it happens (De Pril, 1979).

With W the cost to go at a position in the year, and r the force of interest,

    -dW/dt = -r W + frequency * E[min(L, barrier)],    barrier = D + W[after a claim] - W

This is integrated back from renewal by the classical Runge-Kutta rule. Positions with the same
future have the same W, so only one of each sort is followed. The error is estimated by comparison
with coarser steps, so it is not a strict bound.
"""

from dataclasses import replace

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.model.states import GRID, Model
from solvers.core.behaviour import Behaviour, of_barriers
from solvers.core.drivers import Drivers
from solvers.core.stepping import force_of_interest, needed_substeps, runge_kutta
from solvers.core.yearly import Sorts
from solvers.optimum.bellman import MOST_NEWTON_STEPS, TOLERANCE, Bellman, Optimum, Sweep, iterate
from solvers.optimum.neutral import best_response

Responses = list[tuple[Floats, Floats, Floats]]  # by kind, as `best_response` gives them

_PIECE = 16  # steps whose reports are averaged in a policy's evaluation


class Continuous(Bellman):
    """For the model's own driver, or for many `drivers` side by side.

    `intervals` sets the accuracy: W is stored at the ends of that many parts of the year. Each part
    takes `substeps` Runge-Kutta steps. A sweep's arrays are (years, ends, ..., sorts[, kinds]).
    """

    def __init__(
        self,
        model: Model,
        intervals: int = GRID,
        substeps: int | None = None,
        drivers: Drivers | None = None,
    ) -> None:
        super().__init__(model)
        self.rate: Floats | float = model.scenario.accidents.rate
        if drivers is not None:
            self.rate, self.discount = drivers.frequency[:, None], drivers.discount[:, None]
        self._force = force_of_interest(self.discount)
        self.intervals = intervals
        self._substeps = substeps or needed_substeps(float(np.max(self.rate + self._force)))
        self.steps = intervals * self._substeps
        self.loss_weight = 1.0  # a loss is paid as it occurs
        self.sorts = Sorts(model, self.rate)

    def gaps(self, ahead: Floats) -> list[Floats]:
        """By kind: what a claim adds to W."""
        return [ahead.take(reported, axis=-1) - ahead for reported in self.sorts.reported]

    def respond(self, ahead: Floats) -> Responses:
        return [
            best_response(kind.law, kind.compulsory, self.sorts.deductible, gap, ahead)
            for kind, gap in zip(self.model.kinds, self.gaps(ahead), strict=True)
        ]

    def slope(self, ahead: Floats, responses: Responses | None = None) -> Floats:
        """-dW/dt. `responses` saves working them out again."""
        slope = -self._force * ahead
        for share, (*_, cost) in zip(
            self.model.shares, responses or self.respond(ahead), strict=True
        ):
            slope += self.rate * share * cost
        return slope

    def improve(self, values: Floats) -> Sweep:
        model, scale, sorts = self.model, self.model.scenario.scale, self.sorts
        years, ends = model.scenario.driver.horizon or 1, self.intervals + 1
        path = np.empty((years, ends, *values.shape[:-1], len(sorts.renewal)))
        barriers, reports = np.empty((2, *path.shape, len(model.kinds)))
        for year in reversed(range(years)):
            ahead = values[..., sorts.renewal]
            for end in reversed(range(ends)):
                path[year, end], responses = ahead, self.respond(ahead)
                for kind, (barrier, report, _) in enumerate(responses):
                    barriers[year, end, ..., kind], reports[year, end, ..., kind] = barrier, report
                if end:
                    known = self.slope(ahead, responses)
                    ahead = runge_kutta(
                        self.slope, ahead, 1 / self.intervals, self._substeps, known
                    )
            values = scale.premiums + ahead[..., sorts.of_position[: len(scale)]]
        return Sweep(values, barriers, path, reports)

    def evaluate(self, values: Floats, sweep: Sweep) -> Floats:
        # The fixed point depends on `improve` alone, so a rough chain only costs iterations.
        reports = (sweep.moves[0, 1:] + sweep.moves[0, :-1]) / 2
        pieces = reports.reshape(max(self.intervals // _PIECE, 1), -1, *reports.shape[1:])
        *_, law = self.sorts.laws(np.moveaxis(pieces.mean(axis=1), -1, 1), 1e-6)
        change = sweep.values - values
        return values + self.linear.solve(self.sorts.by_class(law), change, self.discount)

    def optimise(
        self, newton: bool = True, tolerance: float = TOLERANCE, most: int = MOST_NEWTON_STEPS
    ) -> Optimum:
        """Solve one driver by state. A coarse solution gives the start and an error estimate."""
        horizon = self.model.scenario.driver.horizon
        coarse = iterate(Continuous(self.model, GRID // 4), newton, tolerance, most)
        start = self.start() if horizon else coarse.sweep.values
        sweep, iterations, error = iterate(self, newton, tolerance, most, start)
        error = error + self.change(coarse.sweep.values, sweep)
        # Where a barrier crosses an atom the error is erratic, so one estimate can be too small.
        halved = Continuous(self.model, GRID // 2).improve(start if horizon else sweep.values)
        error = error + self.change(halved.values, sweep) / (1 if horizon else 1 - self.discount)
        barriers = sweep.barriers.take(self.sorts.of_position, axis=2)
        sweep = replace(
            sweep,
            barriers=barriers.reshape(-1, len(self.model.kinds)),
            by_state=sweep.by_state.take(self.sorts.of_position, axis=2).ravel(),
        )
        return Optimum(sweep, horizon or coarse.iterations + iterations, error)

    def grid_error(self, behaviour: Behaviour, best: Sweep) -> float:
        """The error of summing time-varying barriers on the grid, measured on the optimal ones."""
        if behaviour.steady:
            return 0.0
        gridded = self.value_of(of_barriers(self.model, best.barriers))
        return abs(float(np.mean(gridded)) - float(np.mean(best.values)))

    def stake(self, best: Sweep, state: Ints, kind: Ints, loss: Floats) -> Floats:
        model, values = self.model, best.by_state
        position = model.position[state]
        reported = state - position + model.within.reported[position, kind]
        now = np.maximum(loss - model.deductible[state], 0)
        return np.abs(now - (values[reported] - values[state]))
