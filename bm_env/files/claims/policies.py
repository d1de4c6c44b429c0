"""An insurer's policies and claims, joined and summed by class."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bm_env.arrays import Flags, Floats, Ints
from bm_env.errors import InputError, located, note, refuse_unknown, shown, warn
from bm_env.files.claims.classes import ClassGroups
from bm_env.files.claims.exposure import in_years
from bm_env.files.claims.extract import Data, Extract, ReadOptions, UnusableRow
from bm_env.files.tables.cells import EXACT, one_spelling
from bm_env.files.tables.numbers import Cell
from bm_env.files.tables.sources import sheet_for
from bm_env.terms.scale import Scale, label_of, loosely

_COLUMNS = ("class", "exposure", "claims", "amount", "premium", "id")
_MAX_SINGLE_YEAR = 1.01  # an exposure of one year, allowing for a leap day


@dataclass(frozen=True, eq=False)
class PolicyData:
    """Policy data by group. A group is a class, or all the classes that a level stands for."""

    labels: list[str]
    classes: Flags  # (groups, classes of the scale)
    exposure: Floats  # years
    claims: Floats
    # Of each claim whose own amount is known:
    amounts: Floats
    amount_group: Ints
    amount_base: Floats  # its policy's base premium
    base_premium: float  # the portfolio's mean
    only_claims: bool  # whether each of those claims was the only one of its year
    mean_claim: float | None
    single_policies: tuple[Floats, Floats] | None  # their exposures and numbers of claims
    unusable: list[UnusableRow] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Rows:
    """Policies or claims. What the data do not give is NaN."""

    group: Ints
    exposure: Floats
    count: Floats
    amount: Floats
    base: Floats

    def __getitem__(self, rows: Flags | Ints) -> "_Rows":
        return _Rows(*(column[rows] for column in vars(self).values()))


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
    groups = ClassGroups(scale)
    ids = _id_columns(reading)
    own = ("class", "exposure", "claims", *(("amount",) if claims is None else ()))
    claim_table = None
    if claims is not None:
        needed = [*ids] or ["class", "amount"]
        claim_table = _open(
            claims,
            "claims",
            ("class", "amount"),
            needed,
            replace(reading, sheet=sheet_for([claims], reading.sheet, [policies])),
            lambda x: progress(0.1 * x),
        )
        reading = replace(reading, sheet=sheet_for([policies], reading.sheet, [claims]))
    else:
        progress(0.1)
    always = ("class", "claims") if claims is None else ("class",)
    named = [x for x in own if x in reading.columns or x in always]
    policy_table = _open(
        policies, "policies", own, [*named, *ids], reading, lambda x: progress(0.6 * x)
    )
    _filter(policy_table, claim_table, reading.only, bool(ids))
    if "premium" in reading.columns and not any(
        "premium" in x for x in (policy_table, claim_table) if x
    ):
        with located(policy_table.source):
            raise policy_table.missing("premium")

    with located(policy_table.source):
        rows = _policy_rows(policy_table, groups, scale, claim_table is None)
        keys = _keys(policy_table, ids)
        rows, places = _merged(policy_table, rows, keys) if ids else (rows, {})
    if claim_table is None:
        counted = rows = rows[policy_table.kept]
    else:
        with located(claim_table.source):
            counted, rows = _claim_rows(
                claim_table, policy_table, rows, groups, scale, places, ids, reading
            )
    data = _summed(rows, counted, groups, scale, single=claim_table is None or bool(ids))
    data = _as_losses(data, scale, net)
    extracts = [each for each in (policy_table, claim_table) if each]
    for each in extracts:
        each.warn()
    progress(0.3)
    return replace(
        data,
        only_claims=claim_table is None,
        unusable=[row for each in extracts for row in each.unusable],
    )


def _id_columns(reading: ReadOptions) -> dict[str, str]:
    names = [name.strip() for name in reading.columns.get("id", "").split(",") if name.strip()]
    return {f"id {name}": name for name in names}


def _open(
    data: Data,
    name: str,
    purposes: Sequence[str],
    needed: Sequence[str],
    reading: ReadOptions,
    progress: Callable[[float], object],
) -> Extract:
    wanted: dict[str, str | None] = {each: reading.columns.get(each) for each in purposes}
    wanted |= _id_columns(reading) | {f"only {column}": column for column in reading.only}
    if "premium" in reading.columns:
        wanted["premium"] = reading.columns["premium"]
    if "amount" in purposes and "amount" in reading.columns:
        needed = [*needed, "amount"]
    with located(data if isinstance(data, str) or hasattr(data, "__fspath__") else name):
        return Extract(data, name, wanted, needed, reading, progress)


def _filter(
    policy_table: Extract,
    claim_table: Extract | None,
    only: Mapping[str, Sequence[Cell]],
    joined: bool,
) -> None:
    """A filter applies to the claims, and to the policies if they have such values too."""
    for column, values in only.items():
        purpose = f"only {column}"
        wanted = set(map(_comparable, values))
        having = [each for each in (policy_table, claim_table) if each and purpose in each]
        main = (
            claim_table if claim_table and (claim_table in having or not joined) else policy_table
        )
        if main not in having:
            with located((claim_table or policy_table).source):
                raise (claim_table or policy_table).missing(purpose)
        for extract in having:
            cells = extract.cells(purpose)
            found = {cell: _comparable(cell) for cell in dict.fromkeys(cells)}
            unknown = [x for x in values if _comparable(x) not in found.values()]
            if unknown and extract is main:
                have = ", ".join(shown(label_of(cell)) for cell in list(found)[:10])
                raise InputError(
                    f"{extract.source}: no row has {column} = {shown(unknown[0])}. It has: {have}."
                )
            if len(unknown) < len(values):
                extract.keep_only(np.array([found[cell] in wanted for cell in cells]))
                if "" in found and "" not in wanted:
                    warn(
                        f"{extract.source}: {cells.count(''):,} row(s) have nothing in {column}, "
                        "and do not pass the filter. If cells are merged, give each row its own."
                    )
                note(f"{extract.source}: {extract.kept.sum():,} rows pass the filter on {column}.")


def _comparable(cell: Cell) -> str:
    text = one_spelling(label_of(cell))
    return text.lstrip("0") if text.isdigit() and len(text) > 15 else loosely(text)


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
    extract.leave_out(group < 0, f"a class that the scale lacks ({some})")
    return group


def _base_premiums(extract: Extract, group: Ints, groups: ClassGroups, scale: Scale) -> Floats:
    if "premium" not in extract:
        return np.full(len(group), np.nan)
    levels = np.array([scale.levels[list(classes)].mean() for classes in groups.sets])[group]
    premiums = extract.numbers("premium")
    known = (premiums > 0) & (levels > 0)
    extract.record(~known, "no positive premium", "given the mean base premium")
    return np.divide(100 * premiums, levels, out=np.full(len(group), np.nan), where=known)


def _policy_rows(
    policy_table: Extract, groups: ClassGroups, scale: Scale, with_claims: bool
) -> _Rows:
    group = _groups_of(policy_table, groups)
    unknown = np.full(len(policy_table.kept), np.nan)
    if "exposure" in policy_table:
        unit = "days" if policy_table.has_durations else policy_table.header("exposure")
        exposure = in_years(policy_table.numbers("exposure"), unit, policy_table.source)
    else:
        exposure = np.ones(len(group))
        note(
            f"{policy_table.source} has no exposure column, so each row counts as one year."
            + policy_table.offer("exposure")
        )
    if with_claims and "amount" not in policy_table:
        note(f"{policy_table.source} has no column of amounts.{policy_table.offer('amount')}")
    count, amount = (
        policy_table.numbers(x) if x in policy_table else unknown for x in ("claims", "amount")
    )
    policy_table.leave_out(~(exposure >= 0), "a missing or negative exposure")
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
    return _Rows(group, exposure, count, amount, _base_premiums(policy_table, group, groups, scale))


def _keys(extract: Extract, ids: Mapping[str, str]) -> list[str]:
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


def _merged(policy_table: Extract, rows: _Rows, keys: list[str]) -> tuple[_Rows, dict[str, int]]:
    """Merge the rows of each id into its first usable row. Also return that row's index by id."""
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
        later & np.all(same, axis=0) & (years[first] > _MAX_SINGLE_YEAR), "a copy of an earlier row"
    )
    policy_table.record(later, "a repeated id", "merged")
    more = later & policy_table.kept
    sums = [each.copy() for each in (rows.exposure, rows.count, rows.amount)]
    for column in sums:
        np.add.at(column, first[more], np.nan_to_num(column[more]))
    policy_table.kept &= ~later
    return _Rows(rows.group, sums[0], sums[1], sums[2], rows.base), places


def _claim_rows(
    claim_table: Extract,
    policy_table: Extract,
    policies: _Rows,
    groups: ClassGroups,
    scale: Scale,
    places: Mapping[str, int],
    ids: Mapping[str, str],
    reading: ReadOptions,
) -> tuple[_Rows, _Rows]:
    """The usable claims, and the usable policies with their numbers of those claims."""
    size = len(claim_table.kept)
    amount = claim_table.numbers("amount") if "amount" in claim_table else np.full(size, np.nan)
    insured = policy_table.kept & (policies.exposure > 0)
    if ids:
        at = np.array([places.get(key, -1) if key else -1 for key in _keys(claim_table, ids)])
        claim_table.keep_only((at < 0) | policy_table.chosen[at])
        claim_table.leave_out(at < 0, "no policy of that id")
        claim_table.leave_out(~insured[at], "a policy that is unusable or has no exposure")
        group = policies.group[at]
        base = policies.base[at]
        if "class" in claim_table:
            differs = groups.of(claim_table.cells("class"), claim_table.source) != group
            claim_table.record(
                differs, "another class than their policy", "given the policy's class"
            )
    else:
        group = _groups_of(claim_table, groups)
        base = np.full(size, np.nan)
        claim_table.leave_out(
            ~np.isin(group, policies.group[insured]), "a class that has no exposure"
        )
        if "premium" in policy_table and "premium" not in claim_table:
            warn(
                "The claims have no premium column and no --id-column joins them to their "
                "policies, so all get the portfolio's mean base premium."
            )
    if "premium" in claim_table and not (ids and "premium" in policy_table):
        base = _base_premiums(claim_table, group, groups, scale)
    if "claims" in policy_table and not reading.only:
        _compare_counts(np.nansum(policies.count[policy_table.kept]), int(claim_table.kept.sum()))
    claim_table.leave_out(amount <= 0, "an amount of 0 or less")
    if "amount" in claim_table:
        claim_table.record(np.isnan(amount), "no amount", "counted without a size")
    if ids:
        counts = np.bincount(at[claim_table.kept], minlength=len(insured)).astype(float)
        policies = replace(policies, count=counts)
    return _Rows(group, np.zeros(size), np.ones(size), amount, base)[claim_table.kept], policies[
        policy_table.kept
    ]


def _compare_counts(stated: float, listed: int) -> None:
    if stated != listed:
        warn(
            f"The policies count {stated:,.0f} claims, but the list of claims has {listed:,}. The "
            "list is used. If it is incomplete, the claim and accident rates are too low."
        )


def _summed(
    policies: _Rows, claims: _Rows, groups: ClassGroups, scale: Scale, single: bool
) -> PolicyData:
    sets = list(groups.sets)
    years = np.bincount(policies.group, policies.exposure, len(sets))
    counts = np.bincount(claims.group, claims.count, len(sets))
    if not counts.any():
        raise InputError("The data hold no usable claim. Check that the right columns are read.")
    order = sorted(np.flatnonzero(years > 0).tolist(), key=lambda group: sets[group])
    place = np.zeros(len(sets), dtype=int)
    classes = np.zeros((len(order), len(scale)), dtype=bool)
    for row, group in enumerate(order):
        place[group] = row
        classes[row, list(sets[group])] = True

    long = policies.exposure > _MAX_SINGLE_YEAR
    cells = single and long.mean() > 0.5 and policies.count.mean() > 2
    if cells and claims is policies:
        note("The rows are read as sums over many policies, such as tariff cells.")
    elif single and long.any():
        warn(
            f"{long.sum():,} rows have an exposure of over a year. Each is taken to stay in its "
            "class."
        )
    priced = claims.amount > 0
    sized = claims[priced & (claims.count == 1) & (not cells or claims is not policies)]
    base = _mean_base(policies.base, policies.exposure) or _mean_base(claims.base, claims.count)
    base = base or scale.base_premium
    return PolicyData(
        labels=[groups.label(sets[group]) for group in order],
        classes=classes,
        exposure=years[order],
        claims=counts[order],
        amounts=sized.amount,
        amount_group=place[sized.group],
        amount_base=np.nan_to_num(sized.base, nan=base),
        base_premium=base,
        only_claims=False,
        mean_claim=claims.amount[priced].sum() / claims.count[priced].sum()
        if priced.any()
        else None,
        single_policies=(policies.exposure, policies.count) if single and not cells else None,
    )


def _mean_base(bases: Floats, weights: Floats) -> float | None:
    known = (bases > 0) & (weights > 0)
    return float(np.average(bases[known], weights=weights[known])) if known.any() else None


def _as_losses(data: PolicyData, scale: Scale, net: bool) -> PolicyData:
    lowest = np.where(data.classes, scale.deductibles, np.inf).min(axis=1)
    deductibles = lowest[data.amount_group]
    if net:
        mean = data.mean_claim and data.mean_claim + float(np.average(lowest, weights=data.claims))
        return replace(data, amounts=data.amounts + deductibles, mean_claim=mean)
    below = data.amounts <= deductibles
    message = f"{below.sum():,} of {len(below):,} amounts are not above their deductible"
    if below.sum() > len(below) / 200:
        raise InputError(f"{message}. If they are what the insurer paid, give --net (key: net).")
    if below.any():
        warn(
            f"{message}, and count without a size. If amounts are what the insurer paid, "
            "give --net."
        )
    elif deductibles.any():
        note("The amounts are taken as whole losses. If they are after the deductible, give --net.")
    sized = {
        name: getattr(data, name)[~below] for name in ("amounts", "amount_group", "amount_base")
    }
    return replace(data, **sized)
