"""Keeps the claims and policies that have, or lack, certain values."""

from collections.abc import Sequence

import numpy as np

from bm_env.errors import InputError, located, note, shown, warn
from bm_env.files.claims.extract import Extract, ReadOptions
from bm_env.files.tables.cells import one_spelling
from bm_env.files.tables.numbers import Cell
from bm_env.terms.scale import label_of, loosely


def apply_filters(policy_table: Extract, claim_table: Extract | None, reading: ReadOptions) -> None:
    """A filter applies to the claims, and to the policies if they have such values too."""
    joined = bool(reading.id_columns("id"))
    for filters, keep in ((reading.only, True), (reading.exclude, False)):
        for column, values in filters.items():
            purpose = f"only {column}"
            having = [each for each in (policy_table, claim_table) if each and purpose in each]
            on_claims = claim_table in having or not joined
            main = claim_table if claim_table and on_claims else policy_table
            if main not in having:
                with located((claim_table or policy_table).source):
                    raise (claim_table or policy_table).missing(purpose)
            for extract in having:
                _apply(extract, column, values, keep, needs_all=extract is main)


def _apply(
    extract: Extract, column: str, values: Sequence[Cell], keep: bool, needs_all: bool
) -> None:
    """Keep or drop the rows with these values. With `needs_all`, each value must occur."""
    named = set(map(_comparable, values))
    cells = extract.cells(f"only {column}")
    found = {cell: _comparable(cell) for cell in dict.fromkeys(cells)}
    unknown = [x for x in values if _comparable(x) not in found.values()]
    if unknown and needs_all:
        have = ", ".join(shown(label_of(cell)) for cell in list(found)[:10])
        raise InputError(
            f"{extract.source}: no row has {column} = {shown(unknown[0])}. It has: {have}."
        )
    if len(unknown) == len(values):
        return
    extract.keep_only(np.array([(found[cell] in named) == keep for cell in cells]))
    if not extract.chosen.any():
        raise InputError(f"{extract.source}: no row passes the filter on {column}. Widen it.")
    if "" in found and "" not in named:
        warn(
            f"{extract.source}: {cells.count(''):,} row(s) have nothing in {column}, and "
            f"{'do not pass' if keep else 'pass'} the filter. If cells are merged, give each row "
            "its own."
        )
    note(f"{extract.source}: {extract.kept.sum():,} rows pass the filter on {column}.")


def _comparable(cell: Cell) -> str:
    text = one_spelling(label_of(cell))
    return text.lstrip("0") if text.isdigit() and len(text) > 15 else loosely(text)
