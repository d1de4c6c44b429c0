"""Benchmarks. Each job is timed beside its peer in one run, as docs/benchmarks.md describes."""

import importlib.util
import os
import platform
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from bm_env import InputError
from bm_env.display import ShownCell, Table, from_rows
from experiments.benchmarks import (
    environments,
    fitting,
    jobs,
    oracles,
    sampling,
    sizes,
    solving,
    training,
)
from experiments.benchmarks.timing import Measurement
from experiments.output import terminal
from experiments.sweep.jobs import versions

GROUPS = {
    "environments": environments.rows,
    "solvers": solving.rows,
    "sampling": sampling.rows,
    "oracle": oracles.rows,
    "training": training.rows,
    "jobs": jobs.rows,
    "sizes": sizes.rows,
    "fitting": fitting.rows,
}
_NEEDS = {"solvers": ("quantecon", "mdpsolver"), "training": ("stable_baselines3",)}


def measure(groups: Sequence[str]) -> list[Measurement]:
    for module in (module for group in groups for module in _NEEDS.get(group, ())):
        if importlib.util.find_spec(module) is None:
            raise InputError(
                f'The benchmark needs {module}. In the bm-env folder run: pip install ".[bench]"'
            )
    rows = []
    for group in groups:
        for row in GROUPS[group]():
            beside = f" beside {row.peer}" if row.peer else ""
            terminal.note(f"measured: {row.work}{beside}")
            rows.append(row)
    return rows


def report(rows: Sequence[Measurement]) -> tuple[dict[str, Any], list[Table]]:
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    content = {"machine": machine, "versions": versions(), "rows": [asdict(row) for row in rows]}
    listed: list[dict[str, ShownCell]] = []
    for row in rows:
        listed.append({"work": row.work, "unit": row.unit, "ours": row.ours})
        if row.peer:
            listed[-1] |= {"peer": row.peer, "peer's": row.theirs, "ratio": row.ratio}
    formats = {"ours": ",.4g", "peer's": ",.4g", "ratio": ",.3g"}
    return content, [from_rows("benchmark", machine, listed, formats=formats)]
