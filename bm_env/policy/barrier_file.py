"""Barriers as CSV, TSV, xlsx or JSON: one for each class, or one for each state and kind."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bm_env.arrays import Floats, Ints, first
from bm_env.errors import InputError, located, number, refuse_unknown, shown
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.files.tables.sources import open_sources
from bm_env.files.tables.table import find_column, find_header, no_header, plain_name, read_columns
from bm_env.files.text import check_format, decode, read_bytes
from bm_env.policy.barriers import BarrierPolicy, state_columns
from bm_env.scenario.scenario import Scenario
from bm_env.terms.scale import Labels

Columns = dict[str, Any]  # by name: an array of numbers, or a list of labels

FORMAT = 1
_NEVER = ("inf", "+inf", "infinity", "∞", "never")


def to_json(policy: BarrierPolicy) -> dict[str, Any]:
    """The content of a barrier file, in which null is a barrier that no loss exceeds."""

    def listed(values: Floats) -> list[object]:
        return [None if value == math.inf else value for value in values.tolist()]

    content = {
        "format": FORMAT,
        "classes": list(policy.scenario.scale.classes),
        "barriers": listed(policy.barriers),
    }
    if policy.state_barriers.size > len(policy.barriers):
        content["all_barriers"] = {name: listed(each) for name, each in policy.table().items()}
    return content


def read_barriers(
    path: str | os.PathLike[str],
    scenario: ScenarioLike,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Floats | BarrierPolicy:
    """Read a policy for `solvers.grade` from a file of barriers (reporting thresholds).

    The result is an array by class, or a `BarrierPolicy` if the file gives barriers by state.

    A table has the columns `class` and `barrier`, and may have all those of `BarrierPolicy.table`.
    JSON is a list in the scale's order, an object by label, or what `bm-env solve --json` prints.

    Args:
        path: The table or JSON file.
        scenario: The scenario that the barriers are for.
        decimal, sheet, encoding: As in `read_losses`.
    """
    scenario = load_scenario(scenario)
    with located(path):
        if Path(path).suffix.lower() == ".json":
            columns = _from_json(decode(read_bytes(Path(path)), encoding), scenario)
        else:
            columns = _from_table(Path(path), decimal, sheet, encoding)
        return _arrange(columns, scenario)


def _describes_state(name: str) -> bool:
    return name in ("years_left", "accidents", "period", "time") or name.split("_")[0] == "claims"


def _from_table(
    path: Path, decimal: str | None, sheet: str | None, encoding: str | None
) -> Columns:
    def pick(names: list[str]) -> dict[str, int] | None:
        barrier = find_column(names, "barrier" if "barriers" not in names else "barriers")
        if barrier is None:
            return None
        others = {n: at for at, n in enumerate(names) if n == "kind" or _describes_state(n)}
        label = find_column(names, "class")
        if label is None and sum(map(bool, names)) > 1:
            return None
        return {"barrier": barrier} | others | ({} if label is None else {"class": label})

    sources = open_sources(path, sheet, encoding)
    header = find_header(sources, pick)
    if header is None:
        raise no_header(sources, "the columns class and barrier", "barrier")
    table = read_columns(header)
    cells = table.columns["barrier"]
    cells[:] = [math.inf if plain_name(cell) in _NEVER else cell for cell in cells]
    names = ["barrier", *filter(_describes_state, table.columns)]
    columns = table.columns | dict(zip(names, table.numbers(names, decimal), strict=True))
    if (index := first(~(np.asarray(columns["barrier"]) >= 0))) is not None:
        raise InputError(
            f"row {table.rows[index]}: the barrier is {shown(cells[index])}. "
            "Give an amount of 0 or more, or inf for never."
        )
    return columns


def _from_json(text: str, scenario: Scenario) -> Columns:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"this is not valid JSON: {error}. Fix the file at that position."
        ) from None
    columns: Columns = {"barrier": content}
    if isinstance(content, Mapping) and "barriers" in content:
        check_format(content.get("format", FORMAT), FORMAT)
        columns = content.get("all_barriers") or {"barrier": content["barriers"]}
        if "classes" in content and "all_barriers" not in content:
            columns["class"] = content["classes"]
    if isinstance(columns, dict) and isinstance(by_label := columns.get("barrier"), Mapping):
        columns = {"class": list(by_label), "barrier": list(by_label.values())}
    lists = isinstance(columns, dict) and all(isinstance(each, list) for each in columns.values())
    if not lists or "barrier" not in columns or len(set(map(len, columns.values()))) > 1:
        raise InputError(
            f"expected a list of {len(scenario.scale)} barriers, an object from class to barrier, "
            'or {"classes": [...], "barriers": [...]} with lists of one length.'
        )
    for name in ("barrier", *filter(_describes_state, columns)):
        never = (None, math.inf) if name == "barrier" else ()
        values = [math.inf if x in never else number(f"a {name}", x) for x in columns[name]]
        columns[name] = np.array(values)
    return {plain_name(name): values for name, values in columns.items()}


def _arrange(columns: Columns, scenario: Scenario) -> Floats | BarrierPolicy:
    scale = scenario.scale
    barriers = columns["barrier"]
    if "class" in columns:
        labels = Labels(scale.classes)
        class_index = np.array([labels.index(label) for label in columns["class"]], dtype=int)
    elif len(barriers) == len(scale):
        class_index = np.arange(len(scale))
    else:
        raise InputError(f"{len(barriers)} barriers for {len(scale)} classes. Give one for each.")

    names = [plain_name(kind.name) for kind in scenario.model.kinds]
    given = [plain_name(str(kind)).lstrip("'") for kind in columns.get("kind", [])]
    refuse_unknown(given, names, "there is no kind")
    width = len(names) if given else 1
    kind = np.array([names.index(name) for name in given], dtype=int) if given else 0

    by_state = any(map(_describes_state, columns))
    rows = _states(columns, class_index, scenario) if by_state else class_index
    size = scenario.model.size if by_state else len(scale)
    count = np.bincount(rows * width + kind, minlength=size * width)
    if (cell := first(count != 1)) is not None:
        label = shown(scale.classes[scenario.model.class_index[cell // width]])
        fault = "is given twice" if count[cell] else "is missing"
        raise InputError(f"a barrier of class {label} {fault}. Give each exactly once.")
    table = np.empty((size, width))
    table[rows, kind] = barriers
    if by_state:
        return BarrierPolicy(scenario, np.repeat(table, len(names) // width, axis=1))
    return table if width > 1 else table[:, 0]


def _states(columns: Columns, class_index: Ints, scenario: Scenario) -> Ints:
    model = scenario.model
    needed = [plain_name(name) for name in state_columns(scenario)]
    given = sorted(filter(_describes_state, columns))
    if given != sorted(needed):
        raise InputError(
            f"the barriers are by {', '.join(given)}, but this scenario's are by "
            f"{', '.join(['class', *needed])}. Use the periods and horizon they were made for."
        )

    def column(name: str, factor: int = 1) -> Ints:
        values = np.nan_to_num(columns.get(name, np.zeros(len(class_index))), nan=-1)
        return np.rint(np.clip(values * factor, -1, 1e9)).astype(int)

    counts = [name for name in needed if name.startswith("claims")]
    counts = counts or ["claims"] * (scenario.scale.moves.ndim - 1)
    states = model.find(
        class_index,
        np.column_stack([column(name) for name in counts]),
        column("time", model.periods - 1) if scenario.continuous else column("period"),
        (scenario.driver.horizon or 0) - column("years_left"),
        column("accidents"),
    )
    if not np.all((states >= 0) & (states < model.size)):
        raise InputError(
            "some barriers are for states that this scenario lacks. "
            "Use the periods and horizon they were made for."
        )
    return states
