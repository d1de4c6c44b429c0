"""Poisson accidents in continuous time, each decided as it happens (De Pril, 1979).

With W the cost to go at a position in the year, and r the force of interest,

    -dW/dt = -r W + frequency * E[min(L, barrier)],    barrier = D + W[after a claim] - W

This is integrated back from renewal by the classical Runge-Kutta rule. Positions with the same
future have the same W, so they are lumped into a group, and W is computed once for each group. The
error is estimated by comparison with coarser steps, so it is not a strict bound.
"""

from dataclasses import replace

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.model.states import GRID, Model
from solvers.core.behaviour import Behaviour, of_barriers
from solvers.core.drivers import Drivers
from solvers.core.stepping import force_of_interest, needed_substeps, runge_kutta
from solvers.core.yearly import PositionGroups
from solvers.optimum.bellman import Backup, Bellman, Iterate, RunToFixedPoint
from solvers.optimum.convergence import NotConverged
from solvers.optimum.risk_neutral import best_response

Responses = list[tuple[Floats, Floats, Floats]]  # by kind, as `best_response` gives them

_AVERAGED_STEPS = 16  # policy evaluation averages the report probabilities over this many steps


class ContinuousTimeBellman(Bellman):
    """The operator in continuous time, for the model's own driver or for many `drivers` at once.

    `intervals` sets the accuracy: W is stored at the ends of that many parts of the year. Each part
    takes `substeps` Runge-Kutta steps. A backup's arrays are (years, ends, ..., groups[, kinds]).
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
            self.rate = drivers.frequency[:, None]
            self.discount = drivers.discount[:, None]
        self._force = force_of_interest(self.discount)
        self.intervals = intervals
        self._substeps = substeps or needed_substeps(float(np.max(self.rate + self._force)))
        self.steps = intervals * self._substeps
        self.loss_weight = 1.0  # a loss is paid as it occurs
        self.groups = PositionGroups(model, self.rate)

    def gaps(self, cost_to_go: Floats) -> list[Floats]:
        """How much a claim adds to W, for each kind."""
        return [
            cost_to_go.take(reported, axis=-1) - cost_to_go for reported in self.groups.reported
        ]

    def best_responses(self, cost_to_go: Floats) -> Responses:
        return [
            best_response(kind.severity, kind.compulsory, self.groups.deductible, gap, cost_to_go)
            for kind, gap in zip(self.model.kinds, self.gaps(cost_to_go), strict=True)
        ]

    def derivative(self, cost_to_go: Floats, responses: Responses | None = None) -> Floats:
        """The derivative -dW/dt. A caller that has the `responses` passes them, to save time."""
        derivative = -self._force * cost_to_go
        for share, (*_, cost) in zip(
            self.model.shares, responses or self.best_responses(cost_to_go), strict=True
        ):
            derivative += self.rate * share * cost
        return derivative

    def backup(self, values: Floats) -> Backup:
        model = self.model
        scale = self.model.scenario.scale
        groups = self.groups
        years = model.scenario.driver.horizon or 1
        ends = self.intervals + 1
        path = np.empty((years, ends, *values.shape[:-1], len(groups.renewal)))
        barriers, reports = np.empty((2, *path.shape, len(model.kinds)))
        for year in reversed(range(years)):
            cost_to_go = values[..., groups.renewal]
            for end in reversed(range(ends)):
                path[year, end] = cost_to_go
                responses = self.best_responses(cost_to_go)
                for kind, (barrier, report, _) in enumerate(responses):
                    barriers[year, end, ..., kind] = barrier
                    reports[year, end, ..., kind] = report
                if end:
                    first_derivative = self.derivative(cost_to_go, responses)
                    cost_to_go = runge_kutta(
                        self.derivative,
                        cost_to_go,
                        1 / self.intervals,
                        self._substeps,
                        first_derivative,
                    )
            values = scale.premiums + cost_to_go[..., groups.of_position[: len(scale)]]
        return Backup(values, barriers, path, reports)

    def evaluate(self, values: Floats, backup: Backup) -> Floats:
        # The fixed point depends on `backup` alone, so a rough chain only costs iterations.
        reports = (backup.transitions[0, 1:] + backup.transitions[0, :-1]) / 2
        pieces = reports.reshape(max(self.intervals // _AVERAGED_STEPS, 1), -1, *reports.shape[1:])
        *_, tally_distribution = self.groups.tally_distributions(
            np.moveaxis(pieces.mean(axis=1), -1, 1), 1e-6
        )
        change = backup.values - values
        return values + self.linear.solve(
            self.groups.by_class(tally_distribution), change, self.discount
        )

    def solve_by(self, iteration: RunToFixedPoint, start: Floats | None = None) -> list[Iterate]:
        """Iterate on a coarse grid, and then on this one. The two give an estimate of the error."""
        horizon = self.model.scenario.driver.horizon
        start = self.start() if start is None else start
        coarse: list[Iterate] = []
        try:
            coarse = iteration(ContinuousTimeBellman(self.model, GRID // 4), start)
            coarse_values = coarse[-1].backup.values
            fine = iteration(self, start if horizon else coarse_values)
        except NotConverged as error:
            error.iterates = self._by_state(coarse, error.iterates, 0.0)
            raise
        last = fine[-1].backup
        # Where a barrier crosses an atom the error is erratic, so one estimate can be too small.
        halved = ContinuousTimeBellman(self.model, GRID // 2).backup(
            start if horizon else last.values
        )
        grid_error = self.residual(coarse_values, last)
        grid_error += self.residual(halved.values, last) / (1 if horizon else 1 - self.discount)
        return self._by_state([] if horizon else coarse, fine, grid_error)

    def _by_state(
        self, earlier: list[Iterate], later: list[Iterate], grid_error: Floats | float
    ) -> list[Iterate]:
        """Join two runs of iterates, and give each an entry for every state of the model."""
        done = earlier[-1].iterations if earlier else 0
        later = [each._replace(iterations=done + each.iterations) for each in later]
        iterates = []
        # An earlier run that has fewer iterates than iterations kept no history.
        for backup, iterations, error in (*earlier, *later) if len(earlier) == done else later:
            barriers, by_state = (
                _on_whole_grid(each).take(self.groups.of_position, axis=2)
                for each in (backup.barriers, backup.by_state)
            )
            barriers = barriers.reshape(-1, len(self.model.kinds))
            backup = replace(backup, barriers=barriers, by_state=by_state.ravel())
            iterates.append(Iterate(backup, iterations, error + grid_error))
        return iterates

    def grid_error(self, behaviour: Behaviour, best: Backup) -> float:
        """The error of summing time-varying barriers on the grid, measured on the optimal ones."""
        if behaviour.steady:
            return 0.0
        gridded = self.value_of(of_barriers(self.model, best.barriers))
        return abs(float(np.mean(gridded)) - float(np.mean(best.values)))

    def action_gap(self, best: Backup, state: Ints, kind: Ints, loss: Floats) -> Floats:
        model = self.model
        values = best.by_state
        position = model.position[state]
        reported = state - position + model.within.reported[position, kind]
        now = np.maximum(loss - model.deductible[state], 0)
        return np.abs(now - (values[reported] - values[state]))


def _on_whole_grid(path: Floats) -> Floats:
    """A path (years, ends, ...) on a coarser grid, interpolated to the ends of all `GRID` steps."""
    intervals = path.shape[1] - 1
    if intervals == GRID:
        return path
    places = np.linspace(0, intervals, GRID + 1)
    before = np.minimum(places.astype(int), intervals - 1)
    share = (places - before).reshape(-1, *[1] * (path.ndim - 2))
    return (1 - share) * path[:, before] + share * path[:, before + 1]
