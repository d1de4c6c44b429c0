"""Poisson accidents in continuous time, each decided as it happens.

With W the cost to go at a position in the year, and r the force of interest,

    -dW/dt = -r W + frequency * E[min(L, barrier)],    barrier = D + W[after a claim] - W

is integrated back from renewal by the classical Runge-Kutta rule. Its error is gauged
by coarser steps, and so is an estimate. The model is that of De Pril (1979).
"""

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.errors import InputError
from bm_env.model.states import GRID, Model
from solvers.core.behaviour import Behaviour, of_barriers
from solvers.core.stepping import interest_force, runge_kutta, substeps
from solvers.core.yearly import year_law
from solvers.optimum.bellman import MOST_NEWTON_STEPS, TOLERANCE, Bellman, Optimum, Sweep, iterate
from solvers.optimum.neutral import best_response

_COARSE = 4


class Continuous(Bellman):
    """With a `stride`, each step spans that many of the grid's: quicker, and less exact."""

    def __init__(self, model: Model, stride: int = 1) -> None:
        super().__init__(model)
        if not self.discount:
            raise InputError('discount = 0 is not supported with periods = "continuous". Raise it.')
        self.stride = stride
        self._rate, self._force = (
            model.scenario.accidents.rate,
            interest_force(float(self.discount)),
        )
        self.steps = GRID * substeps(self._rate + self._force)
        self.loss_weight = 1.0  # a loss is paid as it occurs
        self._deductible = model.deductible[model.layers[0]]

    def optimise(
        self, newton: bool = True, tolerance: float = TOLERANCE, most: int = MOST_NEWTON_STEPS
    ) -> Optimum:
        """A coarse solution comes first. It is the start of the fine one, and gauges its error."""
        horizon = self.model.scenario.driver.horizon
        coarse = iterate(Continuous(self.model, _COARSE), newton, tolerance, most)
        start = self.start() if horizon else coarse.sweep.values
        sweep, iterations, error = iterate(self, newton, tolerance, most, start)
        error = error + self.change(coarse.sweep.values, sweep)
        # Where a barrier crosses an atom the error is erratic, so one gauge can be small by chance.
        halved = Continuous(self.model, 2).improve(start if horizon else sweep.values)
        error = error + self.change(halved.values, sweep) / (1 if horizon else 1 - self.discount)
        return Optimum(sweep, horizon or coarse.iterations + iterations, error)

    def grid_error(self, behaviour: Behaviour, best: Sweep) -> float:
        """Barriers that move with time are summed on the grid. The optimal ones show how well."""
        if behaviour.steady:
            return 0.0
        gridded = self.value_of(of_barriers(self.model, best.barriers))
        return abs(float(np.mean(gridded)) - float(np.mean(best.values)))

    def _respond(self, ahead: Floats) -> list[tuple[Floats, Floats, Floats]]:
        gaps = ahead[self.model.within.reported.T] - ahead
        return [
            best_response(kind.law, kind.compulsory, self._deductible, gap, ahead)
            for kind, gap in zip(self.model.kinds, gaps, strict=True)
        ]

    def _slope(self, ahead: Floats) -> Floats:
        slope = -self._force * ahead
        for share, (_, _, cost) in zip(self.model.shares, self._respond(ahead), strict=True):
            slope += self._rate * share * cost
        return slope

    def improve(self, values: Floats) -> Sweep:
        model, scale, stride = self.model, self.model.scenario.scale, self.stride
        shape = -1, model.periods, len(self._deductible), len(model.kinds)
        barriers, reports = np.empty((2, model.size, len(model.kinds)))
        by_state, steps = np.empty(model.size), substeps(self._rate + self._force)
        for year in reversed(range(model.scenario.driver.horizon or 1)):
            ahead = values[model.within.renewal]
            for point in range(GRID, -1, -stride):
                if point < GRID:
                    ahead = runge_kutta(self._slope, ahead, stride / GRID, steps)
                by_state.reshape(shape[:-1])[year, point : point + stride] = ahead
                for kind, (barrier, report, _) in enumerate(self._respond(ahead)):
                    barriers.reshape(shape)[year, point : point + stride, :, kind] = barrier
                    reports.reshape(shape)[year, point : point + stride, :, kind] = report
            values = scale.premiums + ahead[: len(scale)]
        return Sweep(values, barriers, by_state, reports)

    def stake(self, best: Sweep, state: Ints, kind: Ints, loss: Floats) -> Floats:
        model, values = self.model, best.by_state
        position = model.position[state]
        reported = state - position + model.within.reported[position, kind]
        now = np.maximum(loss - model.deductible[state], 0)
        return np.abs(now - (values[reported] - values[state]))

    def evaluate(self, values: Floats, sweep: Sweep) -> Floats:
        # The fixed point depends on `improve` alone, so a rough chain only costs iterations.
        law = year_law(self.model, np.array([self._rate]), sweep.moves, stride=16)
        return values + self.linear.solve(law, sweep.values - values, self.discount)
