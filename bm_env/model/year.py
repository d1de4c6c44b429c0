"""A driver's position within a year: a class, and a tally of the claims reported so far."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats, Ints
from bm_env.errors import InputError
from bm_env.terms.kinds import ResolvedKind
from bm_env.terms.scale import Scale


@dataclass(frozen=True, eq=False)
class Year:
    """The positions that a driver can reach within a year.

    Positions are ordered by tally, and tallies by the number of reports that they take. So the
    first positions are the classes, and the positions reachable with t reports are a prefix. On a
    scale that counts kinds separately, classes form a group if every claim sends them to the same
    class. The classes of a group share their positions from the first claim on.
    """

    scale: Scale
    tallies: Ints  # (tallies, counts of the scale)
    reports: Ints  # the fewest reports that give each tally
    after: Ints  # (tallies, kinds): the tally after one more report
    group: Ints  # by class
    leaders: Ints  # the first class of each group

    def size(self, reports: int | Ints) -> Ints:
        """The number of positions reachable with this many reports."""
        tallies = self.reports.searchsorted(reports, "right")
        return np.asarray(len(self.group) + (tallies - 1) * len(self.leaders))

    def position(self, class_index: Ints, tally: Ints) -> Ints:
        later = len(self.group) + (tally - 1) * len(self.leaders) + self.group[class_index]
        return np.where(tally == 0, class_index, later)

    @property
    def merged(self) -> bool:
        return len(self.leaders) < len(self.group)

    @cached_property
    def class_index(self) -> Ints:
        later = np.tile(self.leaders, len(self.tallies) - 1)
        return np.concatenate([np.arange(len(self.group)), later])

    @cached_property
    def tally(self) -> Ints:
        later = np.repeat(np.arange(1, len(self.tallies)), len(self.leaders))
        return np.concatenate([np.zeros(len(self.group), dtype=int), later])

    @cached_property
    def reported(self) -> Ints:
        """(positions, kinds): the position after a report."""
        return self.position(self.class_index[:, None], self.after[self.tally])

    @cached_property
    def outcomes(self) -> Ints:
        """(classes, tallies): next year's class."""
        return self.scale.moves[(slice(None), *self.tallies.T)].astype(np.intp, order="C")

    @cached_property
    def renewal(self) -> Ints:
        """By position: next year's class if nothing more is reported."""
        return self.outcomes[self.class_index, self.tally]

    @cached_property
    def sorts(self) -> Ints:
        """An equivalence class ("sort") for each position.

        Positions of one sort have the same deductible, and lead to the same class whatever is
        reported. Sorts are split until that holds.
        """
        traits = np.column_stack([self.renewal, self.scale.deductibles[self.class_index]])
        sorts = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
        count = 0
        while sorts.max() + 1 > count:
            count = sorts.max() + 1
            for after in self.reported.T:
                sorts = np.unique(sorts * len(sorts) + sorts[after], return_inverse=True)[1]
        return sorts

    def distinct(self, *arrays: Floats) -> tuple[Ints, Ints]:
        """Representative positions, and for each position the index of its representative.

        There is one representative for each sort if the (..., positions) `arrays` are constant
        within sorts, as they are for optimal barriers. A sort may have thousands of positions.
        """
        _, first, sort_of = np.unique(self.sorts, return_index=True, return_inverse=True)
        if all(np.array_equal(each.take(first[sort_of], axis=-1), each) for each in arrays):
            return first, sort_of
        return np.arange(len(sort_of)), np.arange(len(sort_of))


def build_year(scale: Scale, kinds: Sequence[ResolvedKind], max_reports: int | None) -> Year:
    """The positions that at most `max_reports` reports can reach."""
    caps = [length - 1 for length in scale.moves.shape[1:]]
    tallies = [(0,) * len(caps)]
    reports = [0]
    after = []
    index = {tallies[0]: 0}
    for number, tally in enumerate(tallies):  # grows as new tallies are met
        row = []
        for kind in kinds:
            count = min(tally[kind.axis] + kind.claims, caps[kind.axis])
            reached = (*tally[: kind.axis], count, *tally[kind.axis + 1 :])
            if reached not in index and reports[number] != max_reports:
                index[reached] = len(tallies)
                tallies.append(reached)
                reports.append(reports[number] + 1)
            row.append(index.get(reached, number))
        after.append(row)
        if len(tallies) > limits.TALLIES:
            raise InputError(
                f"A year can hold over {limits.TALLIES:,} combinations of claim counts, which is "
                "the limit. Use fewer kinds or periods."
            )

    group = leaders = np.arange(len(scale))
    if scale.kinds:
        first: dict[tuple[bytes, float], int] = {}
        rows = zip(scale.moves.reshape(len(scale), -1)[:, 1:], scale.deductibles, strict=True)
        leader = [first.setdefault((row.tobytes(), d), i) for i, (row, d) in enumerate(rows)]
        leaders, group = np.unique(leader, return_inverse=True)
    return Year(scale, np.array(tallies), np.array(reports), np.array(after), group, leaders)
