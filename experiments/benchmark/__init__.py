"""Each job timed beside its peer, in one run. docs/benchmarks.md gives the method."""

import importlib.util
import os
import platform
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from bm_env import InputError
from experiments import terminal
from experiments.benchmark import environments, sampling, sizes, solving, training
from experiments.benchmark.timing import Row
from experiments.runs import versions
from experiments.tables import Table, from_rows

GROUPS = {
    "environments": environments.rows,
    "solvers": solving.rows,
    "sampling": sampling.rows,
    "training": training.rows,
    "sizes": sizes.rows,
}
_NEEDS = {"solvers": ("quantecon", "mdpsolver"), "training": ("stable_baselines3",)}


def measure(groups: Sequence[str]) -> list[Row]:
    for module in (module for group in groups for module in _NEEDS.get(group, ())):
        if importlib.util.find_spec(module) is None:
            raise InputError(
                f'The benchmark needs {module}. In the bm-env folder run: pip install ".[bench]"'
            )
    rows = []
    for group in groups:
        for row in GROUPS[group]():
            terminal.note(f"measured: {row.work}" + f" beside {row.peer}" * bool(row.peer))
            rows.append(row)
    return rows


def report(rows: Sequence[Row]) -> tuple[dict[str, Any], list[Table]]:
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    content = {"machine": machine, "versions": versions(), "rows": [asdict(row) for row in rows]}
    listed = [
        {"work": row.work, "unit": row.unit, "ours": row.ours, "peer": row.peer}
        | {"peer's": row.theirs, "ratio": row.ratio, "target": row.target, "met": row.met}
        for row in rows
    ]
    formats = {"ours": ",.4g", "peer's": ",.4g", "ratio": ",.3g"}
    return content, [from_rows("benchmark", machine, listed, formats=formats)]
