"""Reads an insurer's policies and claims, and joins them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.errors import InputError, located, note, refuse_unknown, shown, warn
from bm_env.files.claims.classes import ClassGroups
from bm_env.files.claims.exposure import in_years
from bm_env.files.claims.extract import Data, Extract, ReadOptions
from bm_env.files.claims.filters import apply_filters
from bm_env.files.claims.ids import keys_of, merge_payments, merge_policies, warn_of_repeated_claims
from bm_env.files.claims.policy_data import PolicyData, Rows, summed
from bm_env.files.tables.sources import sheet_for
from bm_env.terms.scale import Scale, label_of

_COLUMNS = ("class", "exposure", "claims", "amount", "premium", "deductible", "id", "claim_id")
UNKNOWN_CLASS = "a class that the scale lacks"
_IN_EITHER_TABLE = ("premium", "deductible")


class Joined(NamedTuple):
    """The usable rows. `claims` is `policies` if the policies' rows hold the claims."""

    policies: Rows
    claims: Rows
    groups: ClassGroups
    extracts: list[Extract]  # that of the policies comes first


def read_policies(
    scale: Scale,
    policies: Data,
    claims: Data | None,
    reading: ReadOptions,
    net: bool = False,
    progress: Callable[[float], object] = lambda share: None,
) -> PolicyData:
    """Policies with their own claims, or beside a list of `claims`. Amounts become whole losses."""
    refuse_unknown(reading.columns, _COLUMNS, "Policy data have no column")
    own_claims = ("claims", "amount") if claims is None else ("claims",)
    needed = ("claims",) if claims is None else ()
    tables = open_tables(policies, claims, reading, own_claims, needed, progress)
    rows, counted, groups, extracts = joined(scale, *tables, reading)
    single = claims is None or bool(reading.id_columns("id"))
    data = summed(rows, counted, groups, scale, single, net)
    for each in extracts:
        each.warn()
    progress(0.3)
    return replace(data, unusable=[row for each in extracts for row in each.unusable])


def joined(
    scale: Scale, policy_table: Extract, claim_table: Extract | None, reading: ReadOptions
) -> Joined:
    groups = ClassGroups(scale)
    ids = reading.id_columns("id")
    extracts = [each for each in (policy_table, claim_table) if each]
    apply_filters(policy_table, claim_table, reading)
    for purpose in _IN_EITHER_TABLE:
        if purpose in reading.columns and not any(purpose in each for each in extracts):
            with located(policy_table.source):
                raise policy_table.missing(purpose)

    with located(policy_table.source):
        rows = _policy_rows(
            policy_table, groups, scale, claim_table is None and "claims" in policy_table
        )
        rows, places = merge_policies(policy_table, rows, ids) if ids else (rows, {})
    if claim_table is None:
        counted = rows = rows[policy_table.kept]
    else:
        with located(claim_table.source):
            if ids:
                owner = _owners(claim_table, policy_table, rows, groups, places, reading)
            else:
                owner = _groups_of(claim_table, groups)
        if not ids:
            _set_aside_unexposed(claim_table, owner, policy_table, rows, groups)
        with located(claim_table.source):
            counted, rows = _claim_rows(
                claim_table, policy_table, rows, groups, scale, owner, reading
            )
    return Joined(rows, counted, groups, extracts)


def open_tables(
    policies: Data,
    claims: Data | None,
    reading: ReadOptions,
    further: Sequence[str],
    required: Sequence[str],
    progress: Callable[[float], object],
) -> tuple[Extract, Extract | None]:
    """The policies may have `further` columns beside class and exposure, some `required`."""
    ids = reading.id_columns("id")
    claim_ids = reading.id_columns("claim_id")
    claim_table = None
    if claims is not None:
        needed = [*([*ids] or ["class", "amount"]), *claim_ids]
        own = replace(reading, sheet=sheet_for([claims], reading.sheet, [policies]))
        claim_table = _open(
            claims, "claims", ("class", "amount"), needed, own, lambda x: progress(0.1 * x)
        )
        reading = replace(reading, sheet=sheet_for([policies], reading.sheet, [claims]))
    elif claim_ids:
        raise InputError(
            "--claim-id-column merges the rows of a list of claims. Give that list with --claims."
        )
    else:
        progress(0.1)
    purposes = ("class", "exposure", *further)
    needed = [*(x for x in purposes if x in (*reading.columns, "class", *required)), *ids]
    policy_table = _open(
        policies, "policies", purposes, needed, reading, lambda x: progress(0.6 * x)
    )
    return policy_table, claim_table


def _open(
    data: Data,
    name: str,
    purposes: Sequence[str],
    needed: Sequence[str],
    reading: ReadOptions,
    progress: Callable[[float], object],
) -> Extract:
    wanted: dict[str, str | None] = {each: reading.columns.get(each) for each in purposes}
    ids = reading.id_columns("id") | reading.id_columns("claim_id")
    wanted |= {purpose: column for purpose, column in ids.items() if purpose in needed}
    wanted |= {f"only {column}": column for column in (*reading.only, *reading.exclude)}
    wanted |= {x: reading.columns[x] for x in _IN_EITHER_TABLE if x in reading.columns}
    if "amount" in purposes and "amount" in reading.columns:
        needed = [*needed, "amount"]
    with located(data if isinstance(data, str) or hasattr(data, "__fspath__") else name):
        return Extract(data, name, wanted, needed, reading, progress)


def _groups_of(extract: Extract, groups: ClassGroups) -> Ints:
    cells = extract.cells("class")
    group = np.full(len(extract.kept), -1)
    kept = cells if extract.kept.all() else [cells[at] for at in np.flatnonzero(extract.kept)]
    group[extract.kept] = groups.of(kept, extract.source)
    if "" in kept:
        is_empty = np.array([cell == "" for cell in cells])
        extract.leave_out(is_empty, "no class (if cells are merged, give each row its own)")
    unknown = np.flatnonzero(extract.kept & (group < 0))
    labels = list(dict.fromkeys(shown(label_of(cells[at])) for at in unknown))
    some = ", ".join(labels[:5]) + (", ..." if len(labels) > 5 else "")
    extract.leave_out(group < 0, f"{UNKNOWN_CLASS} ({some})")
    return group


def _base_premiums(extract: Extract, group: Ints, groups: ClassGroups, scale: Scale) -> Floats:
    if "premium" not in extract:
        return np.full(len(group), np.nan)
    levels = np.array([scale.levels[list(classes)].mean() for classes in groups.sets])[group]
    premiums = extract.numbers("premium")
    known = (premiums > 0) & (levels > 0)
    extract.record(~known, "no positive premium", "given the mean base premium")
    return np.divide(100 * premiums, levels, out=np.full(len(group), np.nan), where=known)


def _deductibles(extract: Extract, of_policies: Floats) -> Floats:
    """A claim takes the deductible of its policy, if that has one."""
    if "deductible" not in extract:
        return of_policies
    own = np.where(extract.numbers("deductible") >= 0, extract.numbers("deductible"), np.nan)
    extract.record(
        np.abs(own - of_policies) > 0.005,
        "another deductible than their policy",
        "given the policy's",
    )
    deductibles = np.where(np.isnan(of_policies), own, of_policies)
    extract.record(
        np.isnan(deductibles), "a missing or negative deductible", "given the scale's, or none"
    )
    return deductibles


def _policy_rows(
    policy_table: Extract, groups: ClassGroups, scale: Scale, with_claims: bool
) -> Rows:
    group = _groups_of(policy_table, groups)
    unknown = np.full(len(policy_table.kept), np.nan)
    if "exposure" in policy_table:
        unit = "days" if policy_table.has_durations else policy_table.header("exposure")
        exposure = in_years(policy_table.numbers("exposure"), unit, policy_table.source)
    elif "policies" in policy_table:
        exposure = policy_table.numbers("policies")
    else:
        exposure = np.ones(len(group))
        note(
            f"{policy_table.source} has no exposure column, so each row counts as one year."
            + policy_table.offer("exposure")
        )
    if policy_table.lacks("amount"):
        note(f"{policy_table.source} has no column of amounts.{policy_table.offer('amount')}")
    count, amount = (
        policy_table.numbers(x) if x in policy_table else unknown for x in ("claims", "amount")
    )
    size = "exposure" if "exposure" in policy_table else "number of policies"
    policy_table.leave_out(~(exposure >= 0), f"a missing or negative {size}")
    if with_claims:
        policy_table.leave_out(
            np.isnan(count), "an empty number of claims (write 0 if there are none)"
        )
        policy_table.leave_out(~(count >= 0) | (count % 1 != 0), "no whole number of claims")
        policy_table.leave_out((count > 0) & (exposure == 0), "a claim but no exposure")
        policy_table.leave_out((count == 0) & (amount > 0), "an amount but no claim")
        if "amount" in policy_table:
            policy_table.record(
                (count > 0) & ~(amount > 0),
                "a claim but no positive amount",
                "counted without a size",
            )
    base = _base_premiums(policy_table, group, groups, scale)
    return Rows(group, exposure, count, amount, base, _deductibles(policy_table, unknown))


def _claim_rows(
    claim_table: Extract,
    policy_table: Extract,
    policies: Rows,
    groups: ClassGroups,
    scale: Scale,
    owner: Ints,
    reading: ReadOptions,
) -> tuple[Rows, Rows]:
    """The usable claims, and the usable policies with their numbers of those claims.

    `owner` is the row of each claim's policy if ids join the tables, and else the claim's group.
    """
    by_id = bool(reading.id_columns("id"))
    size = len(claim_table.kept)
    amount = claim_table.numbers("amount") if "amount" in claim_table else np.full(size, np.nan)
    if by_id:
        claims = policies[owner]
    else:
        claims = Rows(owner, *np.full((5, size), np.nan))
        if "premium" in policy_table and "premium" not in claim_table:
            warn(
                "The claims have no premium column and no --id-column joins them to their "
                "policies, so all get the portfolio's mean base premium."
            )
        if "deductible" in policy_table and "deductible" not in claim_table:
            claims = replace(claims, deductible=_by_class(policies[policy_table.kept], owner))
    if "premium" in claim_table and not (by_id and "premium" in policy_table):
        claims = replace(claims, base=_base_premiums(claim_table, claims.group, groups, scale))
    if "deductible" in claim_table:
        claims = replace(claims, deductible=_deductibles(claim_table, claims.deductible))
    if "claim_id" in reading.columns:
        amount = merge_payments(claim_table, reading, owner, amount, by_id)
    else:
        warn_of_repeated_claims(claim_table, owner, amount, by_id)
    if "claims" in policy_table and not (reading.only or reading.exclude):
        _compare_counts(np.nansum(policies.count[policy_table.kept]), int(claim_table.kept.sum()))
    claim_table.leave_out(amount <= 0, "an amount of 0 or less")
    if "amount" in claim_table:
        claim_table.record(np.isnan(amount), "no amount", "counted without a size")
    if by_id:
        counts = np.bincount(owner[claim_table.kept], minlength=len(policies.count))
        policies = replace(policies, count=counts.astype(float))
    claims = replace(claims, exposure=np.zeros(size), count=np.ones(size), amount=amount)
    return claims[claim_table.kept], policies[policy_table.kept]


def _owners(
    claim_table: Extract,
    policy_table: Extract,
    policies: Rows,
    groups: ClassGroups,
    places: Mapping[str, int],
    reading: ReadOptions,
) -> Ints:
    """The row of each claim's policy."""
    keys = keys_of(claim_table, reading.id_columns("id"))
    owner = np.array([places.get(key, -1) if key else -1 for key in keys])
    insured = policy_table.kept & (policies.exposure > 0)
    filtered = claim_table.kept & (owner >= 0) & ~policy_table.chosen[owner]
    if filtered.any():
        note(
            f"{claim_table.source}: the filter also leaves out {filtered.sum():,} rows, with "
            "their policies."
        )
    claim_table.keep_only(~filtered)
    claim_table.leave_out(owner < 0, "no policy of that id")
    claim_table.leave_out(
        ~insured[owner], f"a policy that is unusable or has no exposure in {policy_table.source}"
    )
    if "class" in claim_table:
        differs = groups.of(claim_table.cells("class"), claim_table.source) != policies.group[owner]
        claim_table.record(differs, "another class than their policy", "given the policy's class")
    return owner


def _set_aside_unexposed(
    claim_table: Extract, group: Ints, policy_table: Extract, policies: Rows, groups: ClassGroups
) -> None:
    """Leave out the claims of classes without exposure. The fault lies with the exposure's file."""
    insured = policy_table.kept & (policies.exposure > 0)
    unexposed = claim_table.kept & ~np.isin(group, policies.group[insured])
    if not unexposed.any():
        return
    places = []
    for each in np.unique(group[unexposed]).tolist():
        rows = policy_table.row_numbers((policies.group == each) & policy_table.chosen)
        label = groups.label(list(groups.sets)[each])
        places.append(f"class {label} ({f'row {rows[0]}' if rows else 'it has no row'})")
    listed = ", ".join(places[:5]) + (", ..." if len(places) > 5 else "")
    fault = f"{policy_table.source}: there is no usable exposure for {listed}"
    count = f"{unexposed.sum():,} of the {claim_table.kept.sum():,} claims"
    if unexposed.sum() > claim_table.kept.sum() / 2:
        raise InputError(f"{fault}, and {count} belong there. Fill in the exposure.")
    warn(f"{fault}, so {count} are left out. Fill in the exposure.")
    claim_table.set_aside(unexposed, f"a class that has no exposure in {policy_table.source}")


def _by_class(policies: Rows, group: Ints) -> Floats:
    """The deductible of each claim's class, where all policies of a class share one."""
    deductibles = np.full(max(policies.group.max(), group.max()) + 1, np.nan)
    deductibles[policies.group] = policies.deductible
    if not np.array_equal(deductibles[policies.group], policies.deductible, equal_nan=True):
        raise InputError(
            "the deductible of each claim is not known. Add that column to the claims, or join "
            "them to their policies with --id-column."
        )
    return deductibles[group]


def _compare_counts(stated: float, listed: int) -> None:
    if stated != listed:
        warn(
            f"The policies count {stated:,.0f} claims, but the list of claims has {listed:,}. The "
            "list is used. If it is incomplete, the claim and accident rates are too low."
        )
