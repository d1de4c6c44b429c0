"""Claims counted by size, in a row for each class and band of deductibles and premiums."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from bm_env.arrays import Flags, Floats, Ints
from bm_env.files.claims.policy_data import PolicyData

_WIDTH = 0.2  # of a bin, in logarithms
_PREMIUM_BANDS = 6
_DEDUCTIBLE_BANDS = 3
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
    extra_deductible: Floats  # of each row: its mean deductible, less that of its class
    edges: Floats
    covered: Floats  # (rows, bins): the share of the accidents that exceed their deductible
    counts: Floats  # (rows, bins), without the repeated amounts
    repeats: Repeats

    @classmethod
    def of(cls, data: PolicyData, deductibles: Floats) -> "SizeTable":
        """`deductibles` are the scale's, by group. Every group gets a row, even without claims."""
        log_base = np.log(data.amount_base / data.base_premium)
        keys = _banded(data.amount_group, data.amount_deductible, _DEDUCTIBLE_BANDS)
        keys = _banded(keys, log_base.round(2), _PREMIUM_BANDS)
        bands = _DEDUCTIBLE_BANDS * _PREMIUM_BANDS
        empty = np.setdiff1d(np.arange(len(deductibles)), data.amount_group) * bands
        rows = np.unique(np.append(keys, empty))
        row = rows.searchsorted(keys)
        claims = np.maximum(np.bincount(row, minlength=len(rows)), 1)
        edges = _edges(data.amounts, data.amount_deductible)
        repeated = repeated_amounts(data.amounts)
        counts = np.zeros((len(rows), len(edges) - 1))
        np.add.at(counts, (row[~repeated], bin_of(edges, data.amounts[~repeated])), 1)
        pairs = np.column_stack([row, data.amounts])[repeated]
        pairs, times = np.unique(pairs, axis=0, return_counts=True)
        repeats = Repeats(pairs[:, 0].astype(int), pairs[:, 1], times.astype(float))
        group = rows // bands
        extra = data.amount_deductible - deductibles[data.amount_group]
        mean_base, mean_extra = (np.bincount(row, x, len(rows)) / claims for x in (log_base, extra))
        covered = _covered(data, row, edges, deductibles[group])
        return cls(group, mean_base, mean_extra, edges, covered, counts, repeats)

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


def lowest_by_group(classes: Flags, by_class: Floats) -> Floats:
    """Each group's lowest value. `classes` is (groups, classes)."""
    return np.where(classes, by_class, np.inf).min(axis=1)


def bin_of(edges: Floats, amounts: Floats) -> Ints:
    return edges[1:-1].searchsorted(amounts)


def repeated_amounts(amounts: Floats) -> Flags:
    """Flag amounts that repeat far more often than the twenty around them.

    The comparison is local because rounding makes all amounts repeat alike.
    """
    _, index, counts = np.unique(amounts, return_inverse=True, return_counts=True)
    usual = np.median(sliding_window_view(np.pad(counts, 10, "reflect"), 21), axis=1)
    return (counts > np.maximum(3 * usual, usual + 5 * np.sqrt(usual)))[index]


def _banded(keys: Ints, values: Floats, max_bands: int) -> Ints:
    """Split the claims of each key into bands of about equal size. Equal values stay together."""
    band = np.zeros(len(keys), dtype=int)
    for each in np.flatnonzero(np.bincount(keys) >= 2 * _CLAIMS_IN_A_BAND):
        own = keys == each
        count = min(own.sum() // _CLAIMS_IN_A_BAND, max_bands)
        _, which, times = np.unique(values[own], return_inverse=True, return_counts=True)
        band[own] = (count * (np.cumsum(times) - times / 2) / own.sum())[which]
    return keys * max_bands + band


def _covered(data: PolicyData, row: Ints, edges: Floats, of_scale: Floats) -> Floats:
    """A row without claims takes the deductible `of_scale`."""
    logs = np.log(edges)

    def above(deductibles: Floats) -> Floats:
        return np.clip((logs[1:] - np.log(deductibles[:, None] + 1e-300)) / np.diff(logs), 0, 1)

    deductibles, which = np.unique(data.amount_deductible, return_inverse=True)
    # A claim under a higher deductible stands for more accidents: exp(cumulative hazard) of them,
    # by the Nelson-Aalen estimate for left-truncated data.
    amounts = np.sort(data.amounts)
    at_risk = np.sort(data.amount_deductible).searchsorted(amounts) - np.arange(len(amounts))
    hazard = np.append(0, np.cumsum(1 / np.maximum(at_risk, 10)))
    accidents = np.exp(np.minimum(hazard[amounts.searchsorted(deductibles, "right")], 20))
    weights = sparse.csr_array((accidents[which], (row, which)), (len(of_scale), len(deductibles)))
    totals = weights.sum(axis=1)[:, None]
    mixed = weights @ above(deductibles) / np.maximum(totals, 1)
    return np.where(totals > 0, mixed, above(of_scale))


def _edges(amounts: Floats, deductibles: Floats) -> Floats:
    """Bin edges, evenly spaced in logarithms. They avoid round amounts, except each deductible.

    They start below the smallest claims, so that the fit can see where reporting stops.
    """
    low, high = np.log(np.quantile(amounts, [0.001, 0.995])) + np.array([-2.5 * _WIDTH, 1e-7])
    edges = np.exp(np.linspace(low, high, int(np.clip((high - low) / _WIDTH, 15, 60)) + 1))
    inside = np.unique(deductibles[(deductibles > edges[0]) & (deductibles < edges[-1])])
    edges = np.unique(np.append(edges, inside if len(inside) <= 10 else inside[:1]))
    return edges[edges >= deductibles.min()]
