"""The search for levels: their shape, their bounds, and SciPy's SLSQP from one start."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.terms.scale import Scale
from solvers.insurer.design.pricing import Pricing, Slopes

_NEAR = (1e-7, 3e-4, 3e-3)  # how near 100 a mean level is, at best; an empirical law has jumps


def ranks_of(scale: Scale) -> Ints:
    """By class: the rank of its level among those that are designed, from the best.

    Classes into which memory splits a level keep sharing it. The order is that of the present
    levels, and among equal ones that of the claim-free years still to go.
    """
    claim_free = scale.moves.reshape(len(scale), -1)[:, 0]
    reached, to_go = np.arange(len(scale)), np.zeros(len(scale), dtype=int)
    for _ in range(len(scale)):
        to_go += claim_free[reached] != reached
        reached = claim_free[reached]
    names = [label.rpartition("/")[0] or label for label in scale.classes]
    keys = list(zip(scale.levels.tolist(), names, strict=True))
    order = dict.fromkeys(keys[index] for index in np.lexsort((to_go, scale.levels)))
    rank = {key: place for place, key in enumerate(order)}
    return np.array([rank[key] for key in keys])


@dataclass(frozen=True)
class Limits:
    """In level / 100. A `step` lies between neighbouring ranks."""

    shape: str
    lowest: float
    highest: float
    step: float

    def basis(self, count: int) -> Floats:
        """(ranks, unknowns): the levels are a mix of these columns."""
        if self.shape == "linear" and count > 1:
            return np.column_stack([np.ones(count), np.linspace(0, 1, count)])
        return np.eye(count)

    def inequalities(self, count: int) -> tuple[Floats, Floats]:
        """Rows and ends, such that rows @ levels >= ends."""
        every, rises = np.eye(count), np.diff(np.eye(count), axis=0)
        low, high = (every[:1], every[-1:]) if self.shape == "rising" else (every, every)
        least_rise = 0 if self.shape == "rising" else -self.step
        parts = (
            (low, self.lowest),
            (-high, -self.highest),
            (rises, least_rise),
            (-rises, -self.step),
        )
        kept = [(rows, np.full(len(rows), end)) for rows, end in parts if end > -math.inf]
        return np.vstack([rows for rows, _ in kept]), np.concatenate([ends for _, ends in kept])


@dataclass(frozen=True)
class Search:
    ranks: Ints
    limits: Limits
    curvature: Floats  # by rank: roughly the error's second derivative
    progress: Callable[[float], object] | None

    def run(self, pricing: Pricing, start: Floats, iterations: int) -> tuple[float, Floats] | None:
        """The error and the levels by class of the best point seen that keeps all limits."""
        from scipy.optimize import minimize  # slow to import

        count = len(self.curvature)
        # In these unknowns the curvature is near 1, as the method first assumes.
        basis = self.limits.basis(count)
        root = np.linalg.cholesky(basis.T @ (self.curvature[:, None] * basis))
        to_ranks = np.linalg.solve(root, basis.T).T
        rows, ends = self.limits.inequalities(count)
        by_rank = np.bincount(self.ranks, start / 100) / np.bincount(self.ranks)
        origin = to_ranks.T @ (self.curvature * by_rank)
        to_classes, size = to_ranks[self.ranks], self.curvature.sum() / 2
        seen: list[tuple[int, float, Floats]] = []

        @lru_cache(2 * len(origin) + 2)
        def at(unknowns: tuple[float, ...]) -> Slopes:
            levels = 100 * np.clip(to_classes @ unknowns, self.limits.lowest, self.limits.highest)
            found = pricing.slopes(levels)
            missed = sum(abs(found.values[1] - 1) > near for near in _NEAR)
            if missed < len(_NEAR) and (rows @ to_ranks @ unknowns - ends).min() > -1e-9:
                seen.append((missed, float(found.values[0]), levels))
            if self.progress:
                self.progress(1)
            return found

        def slope_of(row: int) -> Callable[[Floats], Floats] | None:
            """None has SciPy take differences."""
            return (lambda x: at(tuple(x)).slopes[row] @ to_classes) if pricing.has_slopes else None

        tolerance = 2e-4 if pricing.has_jumps else 1e-9
        minimize(
            lambda x: at(tuple(x)).values[0],
            origin,
            jac=slope_of(0),
            method="SLSQP",
            constraints=[
                {"type": "eq", "fun": lambda x: at(tuple(x)).values[1] - 1, "jac": slope_of(1)},
                {
                    "type": "ineq",
                    "fun": lambda x: rows @ to_ranks @ x - ends,
                    "jac": lambda x: rows @ to_ranks,
                },
            ],
            options={
                "maxiter": iterations,
                "ftol": tolerance * size,
                "eps": 1e-6 * math.sqrt(size),
            },
        )
        return min(seen, key=lambda each: each[:2])[1:] if seen else None
