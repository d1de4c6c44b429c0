"""An insurer's book of policies today, by class."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from bm_env.arrays import Flags, Floats
from bm_env.errors import InputError, located, note, refuse_unknown
from bm_env.files.claims.extract import Data, Extract, ReadOptions
from bm_env.files.claims.policies import UNKNOWN_CLASS, joined, open_tables
from bm_env.files.tables.by_class import labelled, numbers_by_classes
from bm_env.terms.scale import Scale

_COLUMNS = ("class", "policies", "exposure", "claims", "amount", "id", "claim_id")
_MAX_UNKNOWN_CLASSES = 0.01  # the share of an extract's rows that may be left out for their class


@dataclass(frozen=True, eq=False)
class Book:
    """Policies by group. A group is a class, or all the classes that a level stands for."""

    classes: Flags  # (groups, classes of the scale)
    policies: Floats
    claims: Floats | None  # in one year


def read_book(
    scale: Scale,
    book: Data | Mapping[object, float],
    claims: Data | None,
    reading: ReadOptions,
    progress: Callable[[float], object],
) -> Book:
    """From numbers of policies by label, from a table of them, or from an extract of policies."""
    refuse_unknown(reading.columns, _COLUMNS, "A book has no column")
    if (counts := labelled(book)) is None:
        table = cast(Data, book)
    else:
        with located("book"):
            classes, policies = numbers_by_classes(scale, counts, np.inf)
        if claims is None:
            progress(1)
            return _checked(Book(classes[policies > 0], policies[policies > 0], None))
        table = {"class": list(counts), "policies": policies}
    further = ("policies", "claims")
    policy_table, claim_table = open_tables(table, claims, reading, further, (), progress)
    rows, counted, groups, extracts = joined(scale, policy_table, claim_table, reading)
    with located(policy_table.source):
        _check_rows(policy_table, len(groups.sets))
    for each in extracts:
        each.warn()
    _note_reading(policy_table, len(groups.sets), has_claim_list=claim_table is not None)
    policies = np.bincount(rows.group, rows.exposure, len(groups.sets))
    order, classes = groups.in_order(policies > 0)
    has_claims = claim_table is not None or "claims" in policy_table
    by_group = np.bincount(counted.group, counted.count, len(policies))[order]
    progress(0.3)
    return _checked(Book(classes, policies[order], by_group if has_claims else None))


def _check_rows(table: Extract, groups: int) -> None:
    """A row of sums stands for many policies, so it cannot be left out as a single one can."""
    if "policies" in table:
        faulty = table.unusable
        allowed = 0.0
    else:
        faulty = [each for each in table.unusable if each.problem.startswith(UNKNOWN_CLASS)]
        allowed = _MAX_UNKNOWN_CLASSES * len(table.kept)
    if len(faulty) > allowed:
        raise InputError(f"row {faulty[0].row} has {faulty[0].problem}. Correct it, or remove it.")
    has_size = "exposure" in table or "policies" in table
    if not has_size and table.kept.sum() == groups and table.offer("policies"):
        raise InputError(
            "each class has one row, and there is no column of policies." + table.offer("policies")
        )


def _note_reading(table: Extract, groups: int, has_claim_list: bool) -> None:
    if "exposure" in table:
        unused = " The column of policies is not used." * ("policies" in table)
        note(f"{table.source}: each year of exposure counts as one policy.{unused}")
    elif "policies" in table and table.kept.sum() > groups:
        note(
            f"{table.source}: the rows of one class are added up. If they are of several years, "
            "keep one with --only."
        )
    if "claims" not in table and not has_claim_list and (offer := table.offer("claims")):
        note(f"{table.source} has no column of claims.{offer}")


def _checked(book: Book) -> Book:
    if not book.policies.any():
        raise InputError("The book holds no policy. Give at least one.")
    return book
