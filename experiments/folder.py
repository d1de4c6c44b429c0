"""A result folder. Each file is written whole or not at all, and no finished run is ever lost.

results.json, results.csv    the experiment as last run
runs/ID.json                 one run, with its scenario, settings, seed and library versions
policies/ID.*                what it learned
report.html, figures/
earlier/N/                   results that a changed experiment would have overwritten
"""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bm_env import InputError
from bm_env.errors import located
from bm_env.files.text import check_format, write_whole
from experiments.ownership import copy_aside, holds_something, prepare
from experiments.runs import Job, Outcome
from experiments.tables import from_rows, to_json

FORMAT = 1
_SUMMARIES = ("results.json", "results.csv", "report.html", "figures")
_FIGURE = re.compile(r"(scores|scenario-\d+-(barriers|reporting|regret|chains))\.pdf")


def load_results(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """The content of a folder's results.json. See docs/experiments.md."""
    path = Path(folder, "results.json")
    with located(path):
        results = _results_in(path.parent)
        if results is None:
            raise InputError("there are no results here. Give a folder made by compare or run.")
        return results


def _results_in(folder: Path) -> dict[str, Any] | None:
    """Other commands' JSON has a format too."""
    content = _read(folder / "results.json") or {}
    ours = all(isinstance(content.get(key), list) for key in ("scenarios", "runs", "failures"))
    return content if ours else None


def _is_run(path: Path) -> bool:
    with located(path):
        return (_read(path) or {}).get("id") == path.stem


def _names_in(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.glob("*") if holds_something(path))


def _read(path: Path) -> dict[str, Any] | None:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(content, dict) or "format" not in content:
        return None
    check_format(content["format"], FORMAT)
    return content


class Folder:
    def __init__(self, path: Path) -> None:
        prepare(path)
        self.path = path
        with located(path / "results.json"):
            self.previous = _results_in(path) or {}
        if not (self.previous or any(map(_is_run, path.glob("runs/*.json")))):
            taken = [name for name in _SUMMARIES[:3] if holds_something(path / name)]
            taken += [
                f"figures/{name}" for name in _names_in(path / "figures") if _FIGURE.fullmatch(name)
            ]
            if taken:
                raise InputError(
                    f"{path} is no result folder, and results would replace its "
                    f"{', '.join(taken)}. Move those, or choose another --out."
                )

    def finished(self, job: Job) -> dict[str, Any] | None:
        path = self.path / "runs" / f"{job.key}.json"
        with located(path):
            run = _read(path)
        if run is None or (run["policy"] and not (self.path / run["policy"]).exists()):
            return None
        return {k: v for k, v in run.items() if k not in ("format", "definition")} | job.identity()

    def others(self, jobs: list[Job]) -> int:
        """The number of finished runs here that these jobs do not ask for."""
        asked = {job.key for job in jobs}
        return sum(
            path.stem not in asked and _is_run(path) for path in self.path.glob("runs/*.json")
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

    def write(self, results: dict[str, Any], report: Mapping[str, str | bytes]) -> Path | None:
        """Write the summaries. If that would lose anything, return where the old ones are kept."""
        files = {"results.json": to_json(results), "results.csv": _csv(results), **report}
        ours = self._own_files()
        earlier = {run["id"] for run in self.previous.get("runs", [])}
        loses_runs = not earlier <= {run["id"] for run in results["runs"]}
        kept = None
        if loses_runs or any(holds_something(self.path / name) for name in files.keys() - ours):
            kept = copy_aside(
                self.path, [name for name in _SUMMARIES if (self.path / name).exists()]
            )
        for name, content in files.items():
            write_whole(self.path / name, content)
        for name in ours - files.keys():  # figures of scenarios that are gone
            (self.path / name).unlink(missing_ok=True)
        return kept

    def _own_files(self) -> set[str]:
        """The summaries that are still as an earlier sweep wrote them."""
        if not self.previous:
            return set()
        ours = {"results.json"}
        if _text(self.path / "results.csv") == _csv(self.previous):
            ours.add("results.csv")
        page = _text(self.path / "report.html")
        if "<title>Learned against optimal reporting" in page and "Made with bm-env" in page:
            named = re.findall(r"\(figures/([\w.-]+)\)</figcaption>", page)
            ours |= {
                "report.html",
                *(f"figures/{name}" for name in named if _FIGURE.fullmatch(name)),
            }
        return ours


def _text(path: Path) -> str:
    return path.read_bytes().decode(errors="replace") if path.is_file() else ""


def _csv(results: dict[str, Any]) -> str:
    rows = [_row(run) for run in results["runs"] + results["failures"]]
    return from_rows("results", "", rows).to_csv()


def _row(run: dict[str, Any]) -> dict[str, Any]:
    row = {"scenario": run["scenario"], **run["parameters"]}
    row |= {key: run[key] for key in ("agent", "label", "plain", "seed")}
    row |= {key: run.get(key) for key in ("steps", "seconds", "regret", "gain_captured")}
    row |= {key: run.get(key) for key in ("barrier_error", "integration_error")}
    row["mean_premium"] = run.get("chain", {}).get("mean_premium")
    if "error" not in run:  # JSON's null for infinite would read as missing
        row |= {key: float("inf") for key in ("regret", "barrier_error") if run[key] is None}
    return row | {"id": run["id"], "error": run.get("error")}
