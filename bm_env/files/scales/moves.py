"""A scale's transition rules (`moves`), as class indices in order of claims."""

import numpy as np

from bm_env.arrays import Floats, Ints
from bm_env.errors import InputError, note, shown, warn
from bm_env.files.scales.columns import MOVE_COLUMNS, ScaleColumns, as_integer, counts_of
from bm_env.files.scales.grid import GridColumn
from bm_env.files.scales.levels import OVERRULE
from bm_env.files.scales.words import is_per_claim
from bm_env.terms.label_words import is_open_ended
from bm_env.terms.scale import Labels

# For each column of transition rules, the index of the class that each row reaches.
Reached = dict[GridColumn, Ints]

_MAX_CLAIMS = 30


def refuse_duplicate_rules(columns: list[GridColumn]) -> None:
    """Refuse several columns for one claim count, as with and without protection."""
    taken: dict[int, GridColumn] = {}
    for at, column in enumerate(columns):
        counts = counts_of(column) or range(0)
        if (count := next((each for each in counts if each in taken), None)) is not None:
            places = [str(each.place + 1) for each in columns[:at]]
            are_headers = {each.name for each in columns}.issuperset(places)
            is_whole = all(set(counts_of(each) or ()) <= set(taken) for each in columns[at:])
            example = f", as in --move-columns {','.join(places)}"
            raise InputError(
                f"the columns {taken[count]} and {column} both give the transition rules for a "
                f"claim count of {count}. Give one for each claim count, or choose one set of "
                f"columns with {MOVE_COLUMNS}{example if is_whole and not are_headers else ''}."
            )
        taken |= dict.fromkeys(counts, column)


def reached_classes(parts: ScaleColumns, labels: Labels, rows: list[int]) -> Reached:
    reached = {}
    for column in parts.rule_columns:
        if parts.are_steps:
            numbers = np.array([as_integer(cell) for cell in parts.classes.cells])
            ends = numbers + np.array([as_integer(cell) for cell in column.cells])
            within = ends.clip(numbers.min(), numbers.max())  # a step past an end stops there
            reached[column] = np.argsort(numbers)[within - numbers.min()]
            continue
        indices = []
        for row, cell in zip(rows, column.cells, strict=True):
            try:
                indices.append(labels.index(cell))
            except InputError as error:
                raise InputError(f"row {row}, column {column}: {error}") from None
        reached[column] = np.array(indices)
    return reached


def rise_with_claims(reached: Reached, values: Floats) -> float:
    """How the printed values change as claims are added: only the sign matters."""
    counted = {counts[0]: each for each in reached if (counts := counts_of(each))}
    columns = list(reached)
    if len(counted) > 1:
        columns = [counted[count] for count in sorted(counted)]
    elif 0 in counted:
        columns.sort(key=lambda column: column is not counted[0])
    if len(columns) == 1:
        return float(np.sum(values[reached[columns[0]]] - values))
    return float(np.sum(values[reached[columns[-1]]] - values[reached[columns[0]]]))


def in_order_of_claims(reached: Reached, levels: Floats, path: object) -> Ints:
    """The transition rules, with shape (classes, claim counts from 0)."""
    known = {column: counts for column in reached if (counts := counts_of(column))}
    # Where headers do not say, more claims lead to higher premiums.
    unknown = sorted(
        reached.keys() - known.keys(), key=lambda each: (levels[reached[each]].sum(), each.place)
    )
    taken = [count for counts in known.values() for count in counts]
    claim_free = bool(unknown) and bool(np.all(levels[reached[unknown[0]]] <= levels))
    first = (
        0
        if 0 in taken
        or claim_free
        or (not taken and len(unknown) > 1 and _descends(reached[unknown[0]], levels))
        else 1
    )
    wanted = range(first, first + len(taken) + len(unknown))
    free = [count for count in wanted if count not in taken]
    open_below_top = any(
        is_open_ended("".join(each.headers[-1:])) and counts[-1] < wanted[-1]
        for each, counts in known.items()
    )
    if len(free) != len(unknown) or open_below_top or len(wanted) < 2 - first:
        raise InputError(
            f"the columns of transition rules are {', '.join(map(str, reached))}. Give one for "
            "each claim count from 0 on, such as 0, 1, 2+. If there are others, choose the right "
            f"ones with {MOVE_COLUMNS}."
        )
    by_count = {count: column for column, counts in known.items() for count in counts}
    by_count |= dict(zip(free, unknown, strict=True))
    if unknown:
        listed = ", ".join(f"column {by_count[count]} as {count}" for count in free)
        warn(f"{path}: not every header gives its number of claims. Took {listed}.")
    transition_rules = [reached[by_count[count]] for count in wanted]
    if first == 1:
        transition_rules.insert(0, _next_lower_class(levels))
        target = "the class with the next lower premium"
        if len(np.unique(levels)) < len(levels):
            target = (
                "the next class in the order of falling premiums, where classes with equal "
                f"premiums are passed one by one, {'up' if levels[0] <= levels[-1] else 'down'} "
                "the table"
            )
        warn(
            f"{path}: there is no column for a claim-free year. It was taken to lead to {target}. "
            "If it does not, add a column 0."
        )
    if len(transition_rules) == 2 and is_per_claim(by_count[1].name):
        while len(transition_rules) <= _MAX_CLAIMS and not np.array_equal(
            transition_rules[1][transition_rules[-1]], transition_rules[-1]
        ):
            transition_rules.append(transition_rules[1][transition_rules[-1]])
        note(f"{path}: the rule in column {by_count[1]} is applied once for each claim.")
    return np.column_stack(transition_rules)


def _descends(targets: Ints, levels: Floats) -> bool:
    return bool(levels[targets].sum() < levels.sum())


def _next_lower_class(levels: Floats) -> Ints:
    """By class, the one with the next lower premium. Ties follow the order of the rows."""
    rows = np.arange(len(levels))
    towards_malus = rows if levels[0] <= levels[-1] else -rows
    order = np.lexsort([towards_malus, levels])
    next_lower = np.empty(len(levels), dtype=int)
    next_lower[order] = order[np.maximum(rows - 1, 0)]
    return next_lower


def warn_of_likely_typos(
    labels: tuple[str, ...], levels: Floats, transition_rules: Ints, path: object
) -> None:
    fix = f"Check the table, and the unit of its levels: {OVERRULE}."
    if (levels == 0).any():
        warn(f"{path}: the premium of class {shown(labels[levels.argmin()])} is 0. {fix}")
    falls = np.argwhere(np.diff(levels[transition_rules], axis=1) < 0)
    if len(falls):
        row, claims = falls[0]
        warn(
            f"{path}: in class {shown(labels[row])} a claim lowers the premium: a claim count of "
            f"{claims + 1} leads to a lower premium than {claims}. {fix}"
        )
