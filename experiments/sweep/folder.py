"""A result folder. Each file is written whole or not at all, and no finished run is ever lost.

results.json, results.csv    the experiment as last run
runs/ID.json                 one run, with its scenario, settings, seed and library versions
policies/ID.*                what it learned
report.html, figures/
earlier/N/                   results that a changed experiment would have overwritten
"""

import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bm_env import InputError
from bm_env.errors import located
from bm_env.files.text import check_format, write_whole
from experiments.output.ownership import copy_aside, holds_something, prepare
from experiments.output.tables import Cell, from_rows
from experiments.records.as_json import Json, from_json, plain, to_json
from experiments.records.results import FORMAT, Failure, Results, Run
from experiments.sweep.runs import Job, Success

_SUMMARIES = ("results.json", "results.csv", "report.html", "figures")
_COLUMNS = ("steps", "seconds", "regret", "gain_captured", "barrier_error", "integration_error")
_FIGURE = re.compile(
    r"(scores|suite|scenario-\d+-(barriers|reporting|regret|chains|drivers|plane))\.pdf"
)


def load_results(folder: str | os.PathLike[str]) -> Json:
    """The content of a folder's results.json. See docs/experiments.md."""
    path = Path(folder, "results.json")
    with located(path):
        results = _results_in(path.parent)
        if results is None:
            raise InputError(
                "there are no results here. Give a folder made by compare, run or suite."
            )
        return results


def _results_in(folder: Path) -> Json | None:
    """Other commands' JSON has a format too."""
    content = _read(folder / "results.json") or {}
    ours = all(isinstance(content.get(key), list) for key in ("scenarios", "runs", "failures"))
    return content if ours else None


def _listed_in(folder: Path) -> list[Run | Failure] | None:
    """The runs and failures of the folder's results, or None if it has none of ours."""
    content = _results_in(folder)
    if content is None:
        return None
    try:
        runs = [from_json(Run, each) for each in content["runs"]]
        return [*runs, *(from_json(Failure, each) for each in content["failures"])]
    except (AttributeError, TypeError, ValueError):
        return None


def _is_run(path: Path) -> bool:
    with located(path):
        return (_read(path) or {}).get("id") == path.stem


def _names_in(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.glob("*") if holds_something(path))


def _read(path: Path) -> Json | None:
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
            self._previous = _listed_in(path)
        if not (self._previous is not None or any(map(_is_run, path.glob("runs/*.json")))):
            taken = [name for name in _SUMMARIES[:3] if holds_something(path / name)]
            taken += [
                f"figures/{name}" for name in _names_in(path / "figures") if _FIGURE.fullmatch(name)
            ]
            if taken:
                raise InputError(
                    f"{path} is no result folder, and results would replace its "
                    f"{', '.join(taken)}. Move those, or choose another --out."
                )

    def finished(self, job: Job) -> Run | None:
        path = self.path / "runs" / f"{job.key}.json"
        with located(path):
            content = _read(path)
        if content is None:
            return None
        try:
            run = from_json(Run, content)
        except (AttributeError, TypeError, ValueError):  # damaged, so it is run again
            return None
        return run if run.policy is None or (self.path / run.policy).exists() else None

    def others(self, jobs: list[Job]) -> int:
        """The number of finished runs here that these jobs do not ask for."""
        asked = {job.key for job in jobs}
        return sum(
            path.stem not in asked and _is_run(path) for path in self.path.glob("runs/*.json")
        )

    def keep(self, job: Job, success: Success) -> Run:
        run = success.run
        if success.policy:
            suffix, content = success.policy
            name = f"policies/{job.key}{suffix}"
            write_whole(self.path / name, content)
            run = replace(run, policy=name)
        # The record comes last: once it exists the run counts as finished.
        whole = {"format": FORMAT, **plain(run), "definition": job.case.scenario.to_dict()}
        write_whole(self.path / "runs" / f"{job.key}.json", to_json(whole))
        return run

    def write(self, results: Results, report: Mapping[str, str | bytes]) -> Path | None:
        """Write the summaries. If that would lose anything, return where the old ones are kept."""
        files = {
            "results.json": to_json(results),
            "results.csv": _csv([*results.runs, *results.failures]),
            **report,
        }
        ours = self._own_files()
        earlier = {run.id for run in self._previous or [] if isinstance(run, Run)}
        loses_runs = not earlier <= {run.id for run in results.runs}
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
        if self._previous is None:
            return set()
        ours = {"results.json"}
        if _text(self.path / "results.csv") == _csv(self._previous):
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


def _csv(runs: Sequence[Run | Failure]) -> str:
    return from_rows("results", "", [_row(run) for run in runs]).to_csv()


def _row(run: Run | Failure) -> dict[str, Cell]:
    row: dict[str, Cell] = {"scenario": run.scenario, **run.parameters}
    row |= {"agent": run.agent, "label": run.label, "plain": run.plain, "seed": run.seed}
    if isinstance(run, Failure):
        return row | dict.fromkeys([*_COLUMNS, "mean_premium"]) | {"id": run.id, "error": run.error}
    row |= {name: getattr(run, name) for name in _COLUMNS}
    row |= {"mean_premium": run.chain.mean_premium, "id": run.id, "error": None}
    # Last, and only where they are: a table written without them must still be known as ours.
    if run.track is not None:
        row["track"] = run.track
    if run.gain_beyond_rule is not None and not math.isnan(run.gain_beyond_rule):
        row["gain_beyond_rule"] = run.gain_beyond_rule
    if run.cost_of_learning is None or not math.isnan(run.cost_of_learning):
        row["cost_of_learning"] = run.cost_of_learning
    if run.drivers is not None:
        row |= {"worst_tenth": run.worst_tenth, "gain_beyond_blind": run.gain_beyond_blind}
    return row | {f"gain_at_{steps}": gain for steps, gain in (run.gain_at or {}).items()}
