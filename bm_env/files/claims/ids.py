"""Rows that belong to one policy or to one claim."""

import math
from collections.abc import Mapping

import numpy as np

from bm_env.arrays import Flags, Floats, Ints
from bm_env.errors import InputError, note, warn
from bm_env.files.claims.extract import Extract, ReadOptions
from bm_env.files.claims.policy_data import MAX_SINGLE_YEAR, Rows
from bm_env.files.tables.cells import EXACT, one_spelling
from bm_env.files.tables.numbers import Cell
from bm_env.terms.scale import label_of

_NEGLIGIBLE_REPEATS = 0.005  # a smaller share of repeated rows gets only a note
_FLAT_RATE = 5  # an amount that occurs this many times as often as most may be a flat rate


def keys_of(extract: Extract, ids: Mapping[str, str]) -> list[str]:
    """Each row's id as text, or "" if a part of it is missing. 007, 7 and 7.0 are one id."""

    def plain(cell: Cell) -> str:
        if not isinstance(cell, str) and abs(cell) >= EXACT:
            raise InputError(
                f"the id {cell:.0f} is stored as a floating-point number, which has lost its last "
                "digits. Store the ids as text or as integers."
            )
        text = one_spelling(cell) if isinstance(cell, str) else label_of(cell)
        if text[:1] == "0" or text[-2:] == ".0":
            digits = text.removesuffix(".0")
            return (digits.lstrip("0") or "0") if digits.isdigit() else text
        return text

    columns = [list(map(plain, extract.cells(purpose))) for purpose in ids]
    if len(columns) == 1:
        return columns[0]
    return ["\t".join(parts) if all(parts) else "" for parts in zip(*columns, strict=True)]


def merge_policies(
    policy_table: Extract, rows: Rows, ids: Mapping[str, str]
) -> tuple[Rows, dict[str, int]]:
    """Merge the rows of each id into its first usable row. Also return that row's index by id."""
    keys = keys_of(policy_table, ids)
    policy_table.leave_out(np.array([not key for key in keys]), "no id")
    places: dict[str, int] = {}
    first = np.arange(len(keys))
    usable = np.flatnonzero(policy_table.kept)
    first[usable] = np.fromiter((places.setdefault(keys[at], at) for at in map(int, usable)), int)
    for at in np.flatnonzero(~policy_table.kept).tolist():
        places.setdefault(keys[at], at)
    later = first != np.arange(len(keys))
    in_two = np.isin(first, first[rows.group != rows.group[first]])
    policy_table.leave_out(
        in_two, "an id that is in two classes (add the year's column to --id-column)"
    )
    years = np.bincount(first, np.nan_to_num(rows.exposure), len(first))
    same = [(x == x[first]) | np.isnan(x) for x in vars(rows).values()]
    policy_table.leave_out(
        later & np.all(same, axis=0) & (years[first] > MAX_SINGLE_YEAR), "a copy of an earlier row"
    )
    policy_table.record(later, "a repeated id", "merged")
    more = later & policy_table.kept
    sums = [each.copy() for each in (rows.exposure, rows.count, rows.amount)]
    for column in sums:
        np.add.at(column, first[more], np.nan_to_num(column[more]))
    deductible = rows.deductible.copy()  # the lowest, so that no claim of the year lies below it
    np.fmin.at(deductible, first[more], rows.deductible[more])
    policy_table.kept &= ~later
    return Rows(rows.group, sums[0], sums[1], sums[2], rows.base, deductible), places


def merge_payments(
    claim_table: Extract, reading: ReadOptions, owner: Ints, amounts: Floats, joined: bool
) -> Floats:
    """Add each claim's payments to its first row, and set the other rows aside.

    `owner` is each row's policy if the tables are `joined`, and else its class. With policy ids,
    a claim's id need only be unique within its policy.
    """
    keys = keys_of(claim_table, reading.id_columns("claim_id"))
    has_id = np.array([bool(key) for key in keys])
    claim_table.record(~has_id, "no claim id", "counted as a claim of its own")
    places: dict[tuple[int, str], int] = {}
    first = np.arange(len(keys))
    for at in np.flatnonzero(claim_table.kept & has_id).tolist():
        first[at] = places.setdefault((int(owner[at]) if joined else 0, keys[at]), at)
    claim_table.leave_out(
        np.isin(first, first[owner != owner[first]]),
        "a claim id that is in two classes (add the policy's column to --claim-id-column)",
    )
    later = claim_table.kept & (first != np.arange(len(keys)))
    equal = _repeats_earlier_row(first, amounts, claim_table.kept & (amounts > 0))
    claim_table.record(
        equal, "the same claim id and amount as an earlier row", "added as a further payment"
    )
    totals = amounts.copy()
    np.add.at(totals, first[later], amounts[later])
    rows = claim_table.kept.sum()
    claim_table.keep_only(~later)
    note(f"{claim_table.source}: {rows:,} rows make {claim_table.kept.sum():,} claims.")
    return totals.round(8)  # a payment and its reversal must cancel exactly


def warn_of_repeated_claims(
    claim_table: Extract, owner: Ints, amounts: Floats, joined: bool
) -> None:
    """Warn if rows share both their amount and their policy, or class, more than chance explains.

    Chance is measured by shuffling the amounts among the rows.
    """
    if not (amounts > 0).any():
        return
    _, which, times = np.unique(amounts, return_inverse=True, return_counts=True)
    rows = claim_table.kept & (amounts > 0) & (times[which] < _FLAT_RATE * np.median(times))
    repeated = _repeats_earlier_row(owner, amounts, rows)
    if not repeated.any():
        return
    rng = np.random.default_rng(0)
    shuffled = amounts.copy()
    by_chance = []
    for _ in range(5):
        shuffled[rows] = rng.permutation(shuffled[rows])
        by_chance.append(_repeats_earlier_row(owner, shuffled, rows).sum())
    # Claims of one class or policy are more alike than others, hence the margin.
    expected = 1.25 * float(np.mean(by_chance))
    if repeated.sum() > expected + 4 * math.sqrt(expected):
        listed = ", ".join(map(str, claim_table.row_numbers(repeated)[:3]))
        matters = repeated.sum() - expected >= _NEGLIGIBLE_REPEATS * claim_table.kept.sum()
        (warn if matters else note)(
            f"{claim_table.source}: {repeated.sum():,} row(s) repeat the "
            f"{'policy' if joined else 'class'} and amount of an earlier row (such as row "
            f"{listed}), where chance explains about {np.mean(by_chance):,.0f}. Each is counted as "
            "a claim. Remove them if they are copies. If they are payments of one claim, give "
            "--claim-id-column."
        )


def _repeats_earlier_row(keys: Ints, amounts: Floats, rows: Flags) -> Flags:
    """Flag those of the `rows` that have the key and the amount of an earlier one."""
    at = np.flatnonzero(rows)
    at = at[np.lexsort((amounts[at], keys[at]))]
    repeated = np.zeros(len(rows), dtype=bool)
    repeated[at[1:]] = (np.diff(keys[at]) == 0) & (np.diff(amounts[at]) == 0)
    return repeated
