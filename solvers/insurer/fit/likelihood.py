"""The likelihood of policy data, its maximum, and profile intervals.

Given their classes, the numbers of claims are Poisson, and the amounts multinomial over bins that
are a tenth wide in logs. The density of amounts jumps at each barrier, which moves with the
parameters, so the likelihood of exact amounts is rough and has no valid chi-square intervals. That
of the bins is exact too, and continuous.

Without a gamma each class has a frequency of its own, bound only by their mean over the exposure.
So the numbers of claims say nothing about hunger. The deviance, twice the log-likelihood's
distance from a perfect fit, is a sum of squares, which SciPy's trust-region method minimises.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bm_env.arrays import Floats
from bm_env.errors import InputError
from bm_env.files.claims.policies import PolicyData
from bm_env.losses.law import LossLaw
from bm_env.scenario.scenario import Scenario
from bm_env.terms.parts import DriverType
from solvers.core.errors import ConvergenceError
from solvers.insurer.fit.reports import Reports, reports_of

LIMIT = 3.841459  # of the deviance's rise within a 95% interval
_LEAST = 1e-9  # claims expected in any cell, so that an impossible claim has a finite cost

Point = dict[str, float]  # honest_share, frequency, the law's parameters, perhaps gamma_shape


@dataclass(frozen=True)
class Expected:
    """By group of the data."""

    claims: Floats
    claims_at_one_frequency: Floats  # without a frequency for each class
    sizes: Floats  # (groups, bins): chances
    unreported_accidents: float


@dataclass(frozen=True)
class Optimum:
    point: Point
    deviance: float
    jacobian: Floats  # of the residuals, in the free parameters


class _Try(NamedTuple):
    """Distances in standard errors. Where the profile is steep, far less is reached."""

    target: float
    reached: float
    root: float  # of the deviance's rise


class Likelihood:
    def __init__(
        self, scenario: Scenario, data: PolicyData, progress: Callable[[float], object] | None
    ) -> None:
        self.scenario, self.data, self._progress = scenario, data, progress
        self.edges = _edges(data.amounts)
        self.observed = np.zeros((len(data.labels), len(self.edges) - 1))
        np.add.at(self.observed, (data.amount_group, self.edges.searchsorted(data.amounts) - 1), 1)
        self.law_names = list(scenario.losses.parameters)
        self._signed = [name for name in self.law_names if scenario.losses.range_of(name)[0] < 0]
        self._reports = lru_cache(16)(self._solved)  # the honest share needs no new solution

    def naive_point(self) -> Point:
        """From the data's moments, as if every accident were reported."""
        amounts, periods = self.data.amounts, self.scenario.model.periods
        trimmed = np.minimum(amounts, np.quantile(amounts, 0.99))
        mean, family = float(trimmed.mean()), type(self.scenario.losses)
        law = family.near(mean, max(float(trimmed.std()) / mean, 0.05))
        chance = self.data.claims.sum() / self.data.exposure.sum() / periods
        point = {"honest_share": 1.0, "frequency": -periods * math.log1p(-chance)}
        point |= law.parameters
        shape = self.scenario.accidents.gamma_shape
        return point if shape is None else point | {"gamma_shape": min(max(shape, 0.2), 100)}

    def to_search(self, name: str, value: float) -> float:
        """Residuals are nearly straight in the root of the share, and in positive figures' logs."""
        if name == "honest_share":
            return math.sqrt(value)
        return value if name in self._signed else math.log(value)

    def from_search(self, name: str, value: float) -> float:
        if name == "honest_share":
            return value**2
        return value if name in self._signed else math.exp(value)

    def law_at(self, point: Point) -> LossLaw:
        return replace(self.scenario.losses, **{name: point[name] for name in self.law_names})

    def scenario_at(self, point: Point) -> Scenario:
        share = point["honest_share"]
        types = [DriverType(weight=1 - share), DriverType(weight=share, rational=False)]
        return self.scenario.replace(
            frequency=point["frequency"],
            gamma_shape=point.get("gamma_shape"),
            losses=self.law_at(point),
            population=[each for each in types if each.weight] if share else (),
        )

    def _solved(self, rational: bool, rest: tuple[tuple[str, float], ...]) -> Reports:
        if self._progress:
            self._progress(1)
        scenario = self.scenario_at(dict(rest) | {"honest_share": 0})
        return reports_of(scenario, rational, self.edges, self.data.only_claims)

    def expected(self, point: Point) -> Expected:
        share, data = point["honest_share"], self.data
        rest = tuple((name, value) for name, value in point.items() if name != "honest_share")
        reports = self._reports(False, rest)
        if share < 1:
            reports = self._reports(True, rest).mixed(reports, share)
        drivers, accidents, claims, sizes = (data.classes @ x for x in vars(reports).values())
        counts = alike = data.exposure * claims / drivers
        if "gamma_shape" not in point:
            total = data.exposure @ (accidents / drivers)
            counts = _nearest_counts(data.claims, np.maximum(claims / accidents, 1e-12), total)
        sizes = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
        hidden = max(1 - reports.claims.sum() / reports.accidents.sum(), 0.0)
        return Expected(counts, alike, sizes, float(hidden if hidden > 1e-12 else 0))

    def residuals(self, point: Point) -> Floats:
        """Those of the numbers of claims, and then those of the amounts."""
        try:
            expected = self.expected(point)
        except (InputError, ConvergenceError):  # the search has left the law's range
            return np.full(len(self.data.claims) + self.observed.size, 1e6)
        sizes = expected.sizes * self.observed.sum(axis=1, keepdims=True)
        counts = deviance_residuals(self.data.claims, expected.claims)
        return np.append(counts, deviance_residuals(self.observed, sizes))

    def deviance(self, point: Point) -> float:
        return float((self.residuals(point) ** 2).sum())

    def deviance_of_amounts(self, point: Point) -> float:
        return float((self.residuals(point)[len(self.data.claims) :] ** 2).sum())

    def maximum(
        self, start: Point, fixed_share: bool = False, pull: Callable[[Point], float] | None = None
    ) -> Optimum:
        """The nearest one. `pull` is a further residual, which the deviance leaves out."""
        names = [name for name in start if not (fixed_share and name == "honest_share")]
        origin = np.array([self.to_search(name, start[name]) for name in names])
        low, high = np.transpose([_range(*pair) for pair in zip(names, origin, strict=True)])

        def point_at(values: Floats) -> Point:
            pairs = zip(names, values.tolist(), strict=True)
            return start | {name: self.from_search(name, value) for name, value in pairs}

        def residuals(values: Floats) -> Floats:
            point = point_at(values)
            return np.append(self.residuals(point), pull(point) if pull else 0)

        # Gains of under a thousandth in the deviance move no estimate by 3% of its error.
        enough = 1e-3 / max(self.observed.size, 1e3)
        found = optimize.least_squares(
            residuals,
            np.clip(origin, low + 1e-4, high - 1e-4),
            bounds=(low, high),
            x_scale="jac",
            ftol=enough,
            xtol=1e-7,
            max_nfev=60,
        )
        return Optimum(point_at(found.x), float((found.fun[:-1] ** 2).sum()), found.jac[:-1])

    def maximum_around(self, found: Optimum) -> Optimum:
        """From the likeliest point within three standard errors of one with a fixed share.

        If nobody is honest, a claim just below a barrier is impossible, and no slope shows that a
        slightly lower barrier would allow it.
        """
        names = [name for name in found.point if name != "honest_share"]
        centre = np.array([self.to_search(name, found.point[name]) for name in names])
        curvatures, axes = np.linalg.eigh(found.jacobian.T @ found.jacobian + np.eye(len(names)))
        points = [
            found.point
            | dict(zip(names, map(self.from_search, names, centre + far * step), strict=True))
            for step in (axes / np.sqrt(curvatures)).T
            for far in (-3, -2, -1, 1, 2, 3)
        ]
        return self.maximum(min(points, key=self.deviance), fixed_share=True)

    def interval(self, best: Optimum, figure: Callable[[Point], float]) -> tuple[float, float]:
        """The values of a figure at which the deviance, least over all else, has risen by `LIMIT`.

        `best` has every parameter free.
        """
        point, middle = best.point, figure(best.point)
        slopes = []
        for name, value in point.items():
            step = -1e-5 if name == "honest_share" and value > 0.5 else 1e-5
            nearby = point | {name: self.from_search(name, self.to_search(name, value) + step)}
            slopes.append((figure(nearby) - middle) / step)
        information = best.jacobian.T @ best.jacobian + 0.25 * np.eye(len(point))
        error = math.sqrt(slopes @ np.linalg.solve(information, slopes)) or 1e-3
        low, high = (self._end(best, figure, side * error) for side in (-1, 1))
        return min(low, middle), max(high, middle)

    def _end(self, best: Optimum, figure: Callable[[Point], float], error: float) -> float:
        """Each try pulls the figure towards a target, and so lands on its profile. The root of the
        deviance's rise is nearly straight there."""
        middle, wanted = figure(best.point), math.sqrt(LIMIT)
        inside, outside = _Try(0.0, 0.0, 0.0), None
        target, start = 1.01 * wanted, best.point  # the pull gives way by a hundredth
        for _ in range(12):

            def pull(point: Point, aim: float = middle + target * error) -> float:
                return 10 * (figure(point) - aim) / error

            found = self.maximum(start, pull=pull)
            reached = (figure(found.point) - middle) / error
            root = math.sqrt(max(found.deviance - best.deviance, 0))
            if abs(root - wanted) < 0.03:
                return middle + error * reached * wanted / root
            if root > wanted:
                outside = _Try(target, reached, root)
            elif outside is None and reached < inside.reached + 0.01 and root < inside.root + 0.01:
                return middle + error * reached  # it can go no further
            else:
                inside, start = _Try(target, reached, root), found.point
            if outside is None:
                target *= min(wanted / max(root, 1e-9), 4)
            else:
                share = (wanted - inside.root) / (outside.root - inside.root)
                target = inside.target + (outside.target - inside.target) * np.clip(share, 0.1, 0.9)
        return middle + error * (outside or inside).reached


def _range(name: str, start: float) -> tuple[float, float]:
    known = {"honest_share": (0, 1), "gamma_shape": (math.log(0.1), math.log(1000))}
    return known.get(name) or (start - 8, start + (2 if name == "frequency" else 8))


def deviance_residuals(observed: Floats, expected: Floats) -> Floats:
    expected = expected + _LEAST
    squares = 2 * special.kl_div(observed, expected)
    return np.sign(observed - expected) * np.sqrt(np.maximum(squares, 0))


def _edges(amounts: Floats) -> Floats:
    """From 0 to inf. Between those they are even in logs, and fall on no round amount."""
    low, high = np.log(np.quantile(amounts, [0.001, 0.999])) + np.array([-1e-7, 1e-7])
    count = int(np.clip((high - low) / 0.1, 30, 150))
    return np.concatenate([[0], np.exp(np.linspace(low, high, count + 1)), [np.inf]])


def _nearest_counts(claims: Floats, reported: Floats, accidents: float) -> Floats:
    """The Poisson means that are likeliest to give these `claims`, among those that imply so many
    `accidents` in all when each group reports that share of its own. Lagrange's rule gives
    claims * reported / (reported + multiplier)."""
    seen = claims > 0
    least = reported[seen].min()

    def means(log_offset: float) -> Floats:
        return claims[seen] * reported[seen] / (reported[seen] - least + math.exp(log_offset))

    def excess(log_offset: float) -> float:
        return math.log((means(log_offset) / reported[seen]).sum() / accidents)

    result = np.zeros(len(claims))
    result[seen] = means(optimize.brentq(excess, -80, 80, xtol=1e-14))
    return result
