"""Claims counted by size, in a row for each class and band of premiums."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bm_env.arrays import Flags, Floats, Ints
from bm_env.files.claims.policies import PolicyData

_WIDTH = 0.2  # of a bin, in logarithms
_MAX_BANDS = 6
_CLAIMS_IN_A_BAND = 300


class Repeats(NamedTuple):
    """Amounts that occur far more often than their neighbours, such as fixed settlements."""

    row: Ints
    amount: Floats
    times: Floats


@dataclass(frozen=True, eq=False)
class SizeTable:
    """The first and last bins also hold the few amounts beyond their outer `edges`."""

    group: Ints  # of each row
    log_base: Floats  # of each row: its base premium over the portfolio's mean
    edges: Floats
    counts: Floats  # (rows, bins), without the repeated amounts
    repeats: Repeats

    @classmethod
    def of(cls, data: PolicyData, groups: int, deductibles: Floats) -> "SizeTable":
        """Every one of the `groups` gets a row, even without claims."""
        log_base = np.log(data.amount_base / data.base_premium)
        keys = data.amount_group * _MAX_BANDS + _bands(data.amount_group, log_base)
        empty = np.setdiff1d(np.arange(groups), data.amount_group) * _MAX_BANDS
        rows = np.unique(np.append(keys, empty))
        row = rows.searchsorted(keys)
        claims = np.maximum(np.bincount(row, minlength=len(rows)), 1)
        edges = _edges(data.amounts, deductibles)
        repeated = repeated_amounts(data.amounts)
        counts = np.zeros((len(rows), len(edges) - 1))
        np.add.at(counts, (row[~repeated], bin_of(edges, data.amounts[~repeated])), 1)
        pairs = np.column_stack([row, data.amounts])[repeated]
        pairs, times = np.unique(pairs, axis=0, return_counts=True)
        repeats = Repeats(pairs[:, 0].astype(int), pairs[:, 1], times.astype(float))
        mean_base = np.bincount(row, log_base, len(rows)) / claims
        return cls(rows // _MAX_BANDS, mean_base, edges, counts, repeats)

    @property
    def open_edges(self) -> Floats:
        return np.concatenate([[0], self.edges[1:-1], [np.inf]])

    @property
    def with_repeats(self) -> Floats:
        counts = self.counts.copy()
        np.add.at(
            counts, (self.repeats.row, bin_of(self.edges, self.repeats.amount)), self.repeats.times
        )
        return counts


def bin_of(edges: Floats, amounts: Floats) -> Ints:
    return edges[1:-1].searchsorted(amounts)


def repeated_amounts(amounts: Floats) -> Flags:
    """Flag amounts that repeat far more often than the twenty around them.

    The comparison is local because rounding makes all amounts repeat alike.
    """
    _, index, counts = np.unique(amounts, return_inverse=True, return_counts=True)
    usual = np.median(sliding_window_view(np.pad(counts, 10, "reflect"), 21), axis=1)
    return (counts > np.maximum(3 * usual, usual + 5 * np.sqrt(usual)))[index]


def _bands(group: Ints, log_base: Floats) -> Ints:
    band = np.zeros(len(group), dtype=int)
    for each in np.flatnonzero(np.bincount(group) >= 2 * _CLAIMS_IN_A_BAND):
        own = group == each
        count = min(own.sum() // _CLAIMS_IN_A_BAND, _MAX_BANDS)
        rounded = log_base[own].round(2)
        band[own] = np.quantile(rounded, np.arange(1, count) / count).searchsorted(rounded)
    return band


def _edges(amounts: Floats, deductibles: Floats) -> Floats:
    """Bin edges, evenly spaced in logarithms. They avoid round amounts, except each deductible.

    They start below the smallest claims, so that the fit can see where reporting stops.
    """
    low, high = np.log(np.quantile(amounts, [0.001, 0.995])) + np.array([-2.5 * _WIDTH, 1e-7])
    edges = np.exp(np.linspace(low, high, int(np.clip((high - low) / _WIDTH, 15, 60)) + 1))
    inside = np.unique(deductibles[(deductibles > edges[0]) & (deductibles < edges[-1])])
    edges = np.unique(np.append(edges, inside if len(inside) <= 10 else inside[:1]))
    return edges[edges >= deductibles.min()]
