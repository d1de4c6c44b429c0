"""Moves the law of a year's tally of claims forward, one chance of a report at a time.

    law'[t] = law[t] * P(no report) + sum of law[s] * P(report of a kind that leads from s to t)

In continuous time a Poisson number of such steps is taken: uniformisation (Jensen, 1953). No term
is negative, so tiny chances keep their digits.

A `law` is (tallies, ..., classes), and is cut after the last tally that it can have reached.
`flows` is (kinds + 1, tallies or 1, ..., classes): the chance of each kind's report, and of none.
"""

import math

import numpy as np
from scipy import special

from bm_env.arrays import Floats, Ints
from bm_env.model.year import Year


def poisson(mean: float, cut: float = 1e-17) -> Floats:
    """The chances of 0, 1, ... accidents, as far as they are above the `cut`."""
    counts = np.arange(int(mean + 10 * math.sqrt(mean)) + 30)
    chances = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    last = np.flatnonzero(chances > cut * min(mean, 1)).max(initial=0)
    return chances[: max(last, 1) + 1]


class Tallies:
    """With `most_reports`, tallies that take more are left out, and counted with the last."""

    def __init__(self, within: Year, most_reports: int | None = None) -> None:
        self.count = len(within.tallies)
        if most_reports is not None:
            self.count = int(within.reports.searchsorted(most_reports, "right"))
        self._after = np.minimum(within.after[: self.count], self.count - 1)  # (tallies, kinds)
        self._batches = [
            (kind, sources)
            for kind, targets in enumerate(self._after.T)
            for sources in _with_distinct_targets(targets)
        ]

    def step(self, law: Floats, flows: Floats) -> Floats:
        """The law after one chance of a report."""
        reached = len(law)
        reachable = max(int(self._after[:reached].max()) + 1, reached)
        result = np.zeros((reachable, *law.shape[1:]))
        result[:reached] = law * flows[-1, :reached]
        for kind, batch in self._batches:
            sources = batch[: batch.searchsorted(reached)]
            chances = flows[kind, sources] if flows.shape[1] > 1 else flows[kind]
            result[self._after[sources, kind]] += law[sources] * chances
        return result

    def steps(self, law: Floats, flows: Floats, counts: Floats) -> Floats:
        """The law after a random number of such chances: `counts[n]` is that of n."""
        total = np.zeros((self.count, *law.shape[1:]))
        total[: len(law)] = counts[0] * law
        for chance in counts[1:]:
            law = self.step(law, flows)
            total[: len(law)] += chance * law
        return total


def _with_distinct_targets(targets: Ints) -> list[Ints]:
    """The tallies in sorted batches. `array[index] += ...` adds only once to a repeated index."""
    batches, left = [], np.arange(len(targets))
    while len(left):
        firsts = np.unique(targets[left], return_index=True)[1]
        batches.append(np.sort(left[firsts]))
        left = np.delete(left, firsts)
    return batches
