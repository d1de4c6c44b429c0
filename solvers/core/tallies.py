"""Propagates the distribution of a year's tally of claims, one possible report at a time.

    p'[t] = p[t] * P(no report) + sum of p[s] * P(report of a kind that leads from s to t)

In continuous time a Poisson number of such steps is taken: uniformisation (Jensen, 1953). No term
is negative, so tiny probabilities keep their precision.

`distribution` is p, as (tallies, ..., classes), cut after the last tally that it can have
reached. `flows` is (kinds + 1, tallies or 1, ..., classes): the probability of a report of each
kind, and of no report.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from bm_env.arrays import Floats, Ints
from bm_env.model.year import Year

_MANY_TALLIES = 200


def poisson(mean: float, cut: float = 1e-17) -> Floats:
    """The probabilities of 0, 1, ... accidents, as far as they are above the `cut`."""
    counts = np.arange(int(mean + 10 * math.sqrt(mean)) + 30)
    probabilities = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    last = np.flatnonzero(probabilities > cut * min(mean, 1)).max(initial=0)
    return probabilities[: max(last, 1) + 1]


class Tallies:
    """Propagates tallies. Those that need more than `max_reports` are merged into the last one."""

    def __init__(self, within: Year, max_reports: int | None = None) -> None:
        self.count = len(within.tallies)
        if max_reports is not None:
            self.count = int(within.reports.searchsorted(max_reports, "right"))
        after = within.after[: self.count]  # (tallies, kinds)
        self._after = np.minimum(after, self.count - 1)
        self._beyond = [np.flatnonzero(targets >= self.count) for targets in after.T]
        self._batches = [
            (kind, sources)
            for kind, targets in enumerate(after.T)
            for sources in _with_distinct_targets(targets, self.count)
        ]

    @classmethod
    def in_time(cls, within: Year, rate: float) -> "Tallies":
        """Tallies for Poisson accidents. If there are many, those rarer than 1e-17 are left out."""
        return cls(within, len(poisson(rate)) if len(within.tallies) > _MANY_TALLIES else None)

    def through(
        self,
        distribution: Floats,
        flows_at: Callable[[int, int], Floats],
        steps: int,
        accidents: Floats | None = None,
    ) -> Iterator[Floats]:
        """The distribution at the start of a year, and after each of its steps.

        `flows_at` is called with the step and the number of tallies needed. A step has one
        opportunity to report, or a random number of them: then `accidents[n]` is the probability of
        n.
        """
        yield distribution
        for step in range(steps):
            if accidents is None:
                distribution = self._step(distribution, flows_at(step, len(distribution)))
            else:
                distribution = self._steps(distribution, flows_at(step, self.count), accidents)
            yield distribution

    def _step(self, distribution: Floats, flows: Floats) -> Floats:
        """The distribution after one opportunity to report."""
        reached = len(distribution)
        reachable = max(int(self._after[:reached].max()) + 1, reached)
        result = np.zeros((reachable, *distribution.shape[1:]))
        result[:reached] = distribution * flows[-1, :reached]
        for kind, batch in self._batches:
            sources = batch[: batch.searchsorted(reached)]
            probabilities = flows[kind, sources] if flows.shape[1] > 1 else flows[kind]
            result[self._after[sources, kind]] += distribution[sources] * probabilities
        for kind, batch in enumerate(self._beyond):
            if len(sources := batch[: batch.searchsorted(reached)]):
                probabilities = flows[kind, sources] if flows.shape[1] > 1 else flows[kind]
                result[-1] += (distribution[sources] * probabilities).sum(axis=0)
        return result

    def _steps(self, distribution: Floats, flows: Floats, counts: Floats) -> Floats:
        total = np.zeros((self.count, *distribution.shape[1:]))
        total[: len(distribution)] = counts[0] * distribution
        for probability in counts[1:]:
            distribution = self._step(distribution, flows)
            total[: len(distribution)] += probability * distribution
        return total


def _with_distinct_targets(targets: Ints, count: int) -> list[Ints]:
    """The tallies that lead below `count`, in sorted batches without a repeated target.

    Batches are needed because `array[index] += ...` adds only once to a repeated index.
    """
    batches = []
    remaining = np.flatnonzero(targets < count)
    while len(remaining):
        firsts = np.unique(targets[remaining], return_index=True)[1]
        batches.append(np.sort(remaining[firsts]))
        remaining = np.delete(remaining, firsts)
    return batches
