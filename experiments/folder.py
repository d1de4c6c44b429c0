"""A result folder. Each file is written whole or not at all, and no finished run is ever lost.

results.json, results.csv    the experiment as last run
runs/ID.json                 one run, with its scenario, settings, seed and library versions
policies/ID.*                what it learned
report.html, figures/
earlier/N/                   results that a changed experiment would have overwritten
"""

import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

from bm_env import InputError
from bm_env.errors import located
from bm_env.files.text import check_format, write_whole
from experiments.runs import Job, Outcome
from experiments.tables import from_rows, to_json

FORMAT = 1
_SUMMARIES = ("results.json", "results.csv", "report.html", "figures")


def load_results(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """The content of a folder's results.json. See docs/experiments.md."""
    path = Path(folder, "results.json")
    with located(path):
        results = _read(path)
        if results is None:
            raise InputError("there are no results here. Give a folder made by compare or run.")
        return results


def _read(path: Path) -> dict[str, Any] | None:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(content, dict) or "format" not in content:
        return None
    check_format(content["format"], FORMAT)
    return content


def prepare(path: Path) -> None:
    """Find out now, and not after hours of training, whether results can be written."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}). Choose another folder."
        ) from None


class Folder:
    def __init__(self, path: Path) -> None:
        prepare(path)
        self.path = path
        with located(path / "results.json"):
            self.previous = _read(path / "results.json") or {}

    def finished(self, job: Job) -> dict[str, Any] | None:
        path = self.path / "runs" / f"{job.key}.json"
        with located(path):
            run = _read(path)
        if run is None or (run["policy"] and not (self.path / run["policy"]).exists()):
            return None
        return {k: v for k, v in run.items() if k not in ("format", "definition")} | job.identity()

    def others(self, jobs: list[Job]) -> int:
        """The number of finished runs here that these jobs do not ask for."""
        return len(
            {path.stem for path in self.path.glob("runs/*.json")} - {job.key for job in jobs}
        )

    def keep(self, job: Job, outcome: Outcome) -> dict[str, Any]:
        run: dict[str, Any] = job.identity() | (outcome.record or {}) | {"policy": None}
        if outcome.policy:
            run["policy"] = f"policies/{job.key}{outcome.policy[0]}"
            write_whole(self.path / run["policy"], outcome.policy[1])
        # The record comes last: once it exists the run counts as finished.
        whole = {"format": FORMAT, **run, "definition": job.case.scenario.to_dict()}
        write_whole(self.path / "runs" / f"{job.key}.json", to_json(whole))
        return run

    def set_aside(self, results: dict[str, Any]) -> Path | None:
        """Copy the earlier results away, unless the new ones hold all their runs."""
        present = [name for name in _SUMMARIES if (self.path / name).exists()]
        earlier = {run["id"] for run in self.previous.get("runs", [])}
        if not present or (self.previous and earlier <= {run["id"] for run in results["runs"]}):
            return None
        number = 1
        while (target := self.path / "earlier" / str(number)).exists():
            number += 1
        target.mkdir(parents=True)
        for name in present:
            source = self.path / name
            (shutil.copytree if source.is_dir() else shutil.copy2)(source, target / name)
        return target

    def write(self, results: dict[str, Any]) -> None:
        rows = [_row(run) for run in results["runs"] + results["failures"]]
        write_whole(self.path / "results.json", to_json(results))
        write_whole(self.path / "results.csv", from_rows("results", "", rows).to_csv())


def _row(run: dict[str, Any]) -> dict[str, Any]:
    row = {"scenario": run["scenario"], **run["parameters"]}
    row |= {key: run[key] for key in ("agent", "label", "plain", "seed")}
    row |= {key: run.get(key) for key in ("steps", "seconds", "regret", "gain_captured")}
    row |= {key: run.get(key) for key in ("barrier_error", "integration_error")}
    row["mean_premium"] = run.get("chain", {}).get("mean_premium")
    if "error" not in run:  # JSON's null for infinite would read as missing
        row |= {key: float("inf") for key in ("regret", "barrier_error") if run[key] is None}
    return row | {"id": run["id"], "error": run.get("error")}
