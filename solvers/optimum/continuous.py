"""Poisson accidents in continuous time, each decided as it happens.

The equations of `in_time` are integrated back from renewal by the classical Runge-Kutta rule, and
the barriers kept on a fine grid. The error is gauged by coarser steps, and so is an estimate.
"""

from dataclasses import replace

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.errors import InputError
from bm_env.model.states import GRID, Model
from solvers.core.behaviour import Behaviour, of_barriers
from solvers.core.stepping import interest_force, runge_kutta, substeps
from solvers.core.yearly import year_law
from solvers.optimum.bellman import MOST_NEWTON_STEPS, TOLERANCE, Bellman, Optimum, Sweep, iterate
from solvers.optimum.in_time import InTime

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
        self._flow = InTime(model, self._rate, self._force)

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
        by_state = self._by_state(sweep.by_state[..., None])[:, 0]
        sweep = replace(sweep, barriers=self._by_state(sweep.barriers), by_state=by_state)
        return Optimum(sweep, horizon or coarse.iterations + iterations, error)

    def _by_state(self, by_sort: Floats) -> Floats:
        """From (years, grid, sorts, kinds), as `improve` gives them, to (states, kinds)."""
        return by_sort.take(self._flow.sort_of, axis=2).reshape(-1, by_sort.shape[-1])

    def grid_error(self, behaviour: Behaviour, best: Sweep) -> float:
        """Barriers that move with time are summed on the grid. The optimal ones show how well."""
        if behaviour.steady:
            return 0.0
        gridded = self.value_of(of_barriers(self.model, best.barriers))
        return abs(float(np.mean(gridded)) - float(np.mean(best.values)))

    def improve(self, values: Floats) -> Sweep:
        model, scale, stride, flow = self.model, self.model.scenario.scale, self.stride, self._flow
        years, steps = model.scenario.driver.horizon or 1, substeps(self._rate + self._force)
        by_sort = np.empty((years, model.periods, len(flow.renewal)))
        decisions = np.empty((2, *by_sort.shape, len(model.kinds)))  # barriers and reports
        for year in reversed(range(years)):
            ahead = values[flow.renewal]
            for point in range(GRID, -1, -stride):
                points, responses = slice(point, point + stride), flow.respond(ahead)
                by_sort[year, points] = ahead
                for kind, (barrier, report, _) in enumerate(responses):
                    decisions[0, year, points, :, kind] = barrier
                    decisions[1, year, points, :, kind] = report
                if point:
                    known = flow.slope(ahead, responses)
                    ahead = runge_kutta(flow.slope, ahead, stride / GRID, steps, known)
            values = scale.premiums + ahead[flow.sort_of[: len(scale)]]
        return Sweep(values, decisions[0], by_sort, decisions[1])

    def stake(self, best: Sweep, state: Ints, kind: Ints, loss: Floats) -> Floats:
        model, values = self.model, best.by_state
        position = model.position[state]
        reported = state - position + model.within.reported[position, kind]
        now = np.maximum(loss - model.deductible[state], 0)
        return np.abs(now - (values[reported] - values[state]))

    def evaluate(self, values: Floats, sweep: Sweep) -> Floats:
        # The fixed point depends on `improve` alone, so a rough chain only costs iterations.
        law = year_law(self.model, np.array([self._rate]), self._by_state(sweep.moves), stride=16)
        return values + self.linear.solve(law, sweep.values - values, self.discount)
