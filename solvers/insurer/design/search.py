"""The search for levels: their shape, their bounds, and SciPy's SLSQP from one start."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.terms.scale import Scale
from solvers.insurer.design.pricing import Gradients, Pricing

LevelShape = Literal["rising", "linear", "free"]

_KNOTS = 16  # the number of free levels on a long scale, until the best start is known
# Tolerances on the mean level, tightest first. An empirical distribution makes that mean jump.
_MEAN_TOLERANCES = (1e-7, 3e-4, 3e-3)


def ranks_of(scale: Scale) -> Ints:
    """By class: the rank of its level among those that are designed, from the best.

    Classes into which memory splits a level keep sharing it. The order is that of the present
    levels, and among equal ones that of the claim-free years still to go.
    """
    claim_free = scale.moves.reshape(len(scale), -1)[:, 0]
    reached = np.arange(len(scale))
    years_to_go = np.zeros(len(scale), dtype=int)
    for _ in range(len(scale)):
        years_to_go += claim_free[reached] != reached
        reached = claim_free[reached]
    names = [label.rpartition("/")[0] or label for label in scale.classes]
    keys = list(zip(scale.levels.tolist(), names, strict=True))
    order = dict.fromkeys(keys[index] for index in np.lexsort((years_to_go, scale.levels)))
    rank = {key: place for place, key in enumerate(order)}
    return np.array([rank[key] for key in keys])


@dataclass(frozen=True)
class Limits:
    """The constraints, in level / 100. `step` limits the gap between neighbouring ranks."""

    shape: LevelShape
    lowest: float
    highest: float
    step: float
    max_unreported: float | None = None  # a share of all accidents

    def basis(self, count: int, knots: Ints) -> Floats:
        """The basis (ranks, unknowns) that interpolates levels linearly between the `knots`."""
        if self.shape == "linear":
            knots = np.unique([0, count - 1])
        return np.column_stack([np.interp(np.arange(count), knots, x) for x in np.eye(len(knots))])

    def inequalities(self, count: int) -> tuple[Floats, Floats]:
        """The inequality constraints as rows and bounds, such that rows @ levels >= bounds."""
        every = np.eye(count)
        rises = np.diff(np.eye(count), axis=0)
        low, high = (every[:1], every[-1:]) if self.shape == "rising" else (every, every)
        least_rise = 0 if self.shape == "rising" else -self.step
        parts = (
            (low, self.lowest),
            (-high, -self.highest),
            (rises, least_rise),
            (-rises, -self.step),
        )
        kept = [(rows, np.full(len(rows), bound)) for rows, bound in parts if bound > -math.inf]
        return np.vstack([rows for rows, _ in kept]), np.concatenate([bounds for _, bounds in kept])


class SearchResult(NamedTuple):
    """The best point of a search that satisfies all limits."""

    error: float
    levels: Floats  # by class
    converged: bool
    hessian: Floats  # by rank, as far as the search has learned it


@dataclass(frozen=True)
class Search:
    ranks: Ints
    limits: Limits
    curvature: Floats  # by rank: roughly the error's second derivative
    progress: Callable[[float], object] | None

    def run(
        self, pricing: Pricing, start: Floats | SearchResult, iterations: int, tolerance: float
    ) -> SearchResult | None:
        """Search until a step improves by less than `tolerance`, relative to the size of the error.

        From an earlier `SearchResult` every level is free, and the curvature that was learned there
        is used.
        """
        from scipy.optimize import minimize  # slow to import

        ranks = self.ranks
        limits = self.limits
        count = len(self.curvature)
        hessian = start.hessian if isinstance(start, SearchResult) else np.diag(self.curvature)
        # In these unknowns the curvature is near 1, as the method first assumes.
        basis = limits.basis(
            count, np.arange(count) if isinstance(start, SearchResult) else self._knots()
        )
        root = np.linalg.cholesky(basis.T @ hessian @ basis)
        to_ranks = np.linalg.solve(root, basis.T).T
        rows, bounds = limits.inequalities(count)
        by_rank = np.bincount(
            ranks, (start.levels if isinstance(start, SearchResult) else start) / 100
        ) / np.bincount(ranks)
        origin = to_ranks.T @ (hessian @ by_rank)
        to_classes = to_ranks[ranks]
        to_rows = rows @ to_ranks
        size = self.curvature.sum() / 2
        cap = limits.max_unreported
        tolerance = max(tolerance, 2e-4) if pricing.has_jumps else tolerance
        seen: list[tuple[int, float, Floats]] = []
        path: list[tuple[Floats, Floats]] = []  # levels and gradients by rank

        @lru_cache(2 * len(origin) + 2)
        def evaluate(unknowns: tuple[float, ...]) -> Gradients:
            levels = 100 * np.clip(to_classes @ unknowns, limits.lowest, limits.highest)
            found = pricing.gradients(levels, cap is not None)
            is_under_cap = cap is None or 1 - found.values[2] <= cap
            if is_under_cap and (to_rows @ unknowns - bounds).min() > -1e-9:
                error, mean, kept = self._shifted(pricing, levels, found)
                if (missed := sum(abs(mean - 1) > allowed for allowed in _MEAN_TOLERANCES)) < len(
                    _MEAN_TOLERANCES
                ):
                    seen.append((missed, error, kept))
            if self.progress:
                self.progress(1)
            return found

        def gradient_of(row: int) -> Callable[[Floats], Floats] | None:
            """The gradient function, or None to make SciPy use finite differences."""
            return (
                (lambda x: evaluate(tuple(x)).gradients[row] @ to_classes)
                if pricing.has_gradients
                else None
            )

        def record_step(unknowns: Floats) -> None:
            gradients = evaluate(tuple(unknowns)).gradients[:2]
            of_error, of_mean = (np.bincount(ranks, x) for x in gradients)
            # The Lagrangian's gradient, with the multiplier at which a common shift gains nothing.
            path.append((to_ranks @ unknowns, of_error - of_error.sum() / of_mean.sum() * of_mean))

        constraints = [
            {
                "type": "eq",
                "fun": lambda x: evaluate(tuple(x)).values[1] - 1,
                "jac": gradient_of(1),
            },
            {"type": "ineq", "fun": lambda x: to_rows @ x - bounds, "jac": lambda x: to_rows},
        ]
        if cap is not None:
            # The method may end just outside a constraint, so it aims a little inside the cap.
            reported = 1 - cap + min(max(5 * tolerance, 1e-6), cap / 100)
            constraints.append(
                {
                    "type": "ineq",
                    "fun": lambda x: evaluate(tuple(x)).values[2] - reported,
                    "jac": gradient_of(2),
                }
            )
        found = minimize(
            lambda x: evaluate(tuple(x)).values[0],
            origin,
            jac=gradient_of(0),
            method="SLSQP",
            constraints=constraints,
            callback=record_step if pricing.has_gradients and not pricing.has_jumps else None,
            options={
                "maxiter": iterations,
                "ftol": tolerance * size,
                "eps": 1e-6 * math.sqrt(size),
            },
        )
        if not seen:
            return None
        _, error, levels = min(seen, key=lambda each: each[:2])
        return SearchResult(error, levels, bool(found.success), _bfgs_updated(hessian, path))

    def _shifted(
        self, pricing: Pricing, levels: Floats, found: Gradients
    ) -> tuple[float, float, Floats]:
        """The error, mean and levels after a shift of all to a mean of 100, if the bounds allow it.

        A risk-neutral driver's barriers depend only on the differences between premiums.
        """
        error, mean = found.values[:2].tolist()
        shift = 1 - found.values[1]
        inside = self.limits.lowest <= levels.min() / 100 + shift
        if not (
            inside and levels.max() / 100 + shift <= self.limits.highest and pricing.has_gradients
        ):
            return error, mean, levels
        error += shift * found.gradients[0].sum() + shift**2 * pricing.importance
        return float(error), 1.0, levels + 100 * shift

    def _knots(self) -> Ints:
        """All ranks of a short scale. On a long one, half are spread evenly and half by weight."""
        count = len(self.curvature)
        if count <= 2 * _KNOTS:
            return np.arange(count)
        shares = np.cumsum(self.curvature / self.curvature.sum() + 1 / count) / 2
        return np.unique([0, *shares.searchsorted(np.linspace(0, 1, _KNOTS)[1:-1]), count - 1])


def _bfgs_updated(hessian: Floats, path: list[tuple[Floats, Floats]]) -> Floats:
    """BFGS updates, by the steps that show a curvature which is clearly positive."""
    for (before, gradient_before), (after, gradient_after) in itertools.pairwise(path):
        step = after - before
        rise = gradient_after - gradient_before
        expected = hessian @ step
        if step @ rise > 0.05 * (step @ expected) > 0:
            hessian = hessian + np.outer(rise, rise) / (step @ rise)
            hessian -= np.outer(expected, expected) / (step @ expected)
    return hessian
