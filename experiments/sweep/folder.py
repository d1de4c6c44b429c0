"""A result folder. Each file is written whole or not at all, and no finished run is ever lost.

results.json, results.csv    the experiment as last run
runs/ID.json                 one run, with its scenario, settings, seed and library versions
policies/ID.*                what it learned
report.html, figures/
earlier/N/                   results and edited files that would have been overwritten
"""

import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, TypeVar

from bm_env import InputError
from bm_env.display import ShownCell, from_rows
from bm_env.errors import located
from bm_env.files.text import check_format
from experiments.output import ownership, terminal
from experiments.records.as_json import Json, from_json, plain, to_json
from experiments.records.results import FORMAT, Failure, FinishedRun, Run
from experiments.sweep.jobs import Job, Success, case_key

StoredRun = TypeVar("StoredRun", bound=FinishedRun)

_SUMMARIES = ("results.json", "results.csv", "report.html")
_WRITER = "sweep"  # compare, run, suite and evaluate write the same files
_COLUMNS = ("steps", "seconds", "regret", "gain_captured", "barrier_error", "integration_error")
_FIGURE = re.compile(
    r"(scores|suite|scenario-\d+-(barriers|reporting|regret|chains|drivers|plane|classes|values))\.pdf"
)


def load_results(folder: str | os.PathLike[str]) -> Json:
    """The content of a folder's results.json. See docs/outputs.md."""
    path = Path(folder, "results.json")
    with located(path):
        results = _results_in(path.parent)
        if results is None:
            raise InputError(
                "there are no results here. Give a folder made by compare, run, suite or evaluate."
            )
        return results


def _results_in(folder: Path) -> Json | None:
    """The folder's results.json, or None if it is missing or another command's JSON."""
    content = _read(folder / "results.json") or {}
    ours = all(isinstance(content.get(key), list) for key in ("scenarios", "runs", "failures"))
    return content if ours else None


def _read(path: Path) -> Json | None:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(content, dict) or "format" not in content:
        return None
    check_format(content["format"], FORMAT)
    return content


@dataclass(frozen=True)
class Stored:
    run: FinishedRun
    case_key: str
    complete: bool  # False if its saved policy is missing


class Folder(Generic[StoredRun]):
    def __init__(self, path: Path, record: type[StoredRun]) -> None:
        """Prepare the folder at `path`. `record` is the type of its runs."""
        ownership.prepare(path)
        self.path = path
        self.record = record
        self._backup_folder: Path | None = None  # where the runs that were replaced are kept
        if self._summary() is None and not any(self._stored()):
            figures = [x for x in path.glob("figures/*") if _FIGURE.fullmatch(x.name)]
            names = [*_SUMMARIES, *(f"figures/{figure.name}" for figure in figures)]
            ownership.refuse_foreign_files(path, names, _WRITER)

    def _summary(self) -> Json | None:
        with located(self.path / "results.json"):
            return _results_in(self.path)

    def stored(self) -> list[Stored]:
        """The finished runs, newest first."""
        return list(self._stored())

    def _stored(self) -> Iterator[Stored]:
        for path in sorted(self.path.glob("runs/*.json"), key=os.path.getmtime, reverse=True):
            with located(path):
                content = _read(path) or {}
            try:
                run = from_json(self.record, content)
                key = case_key(content["definition"])
            except (AttributeError, KeyError, TypeError, ValueError):  # damaged, so it is run again
                continue
            if run.id == path.stem:
                yield Stored(run, key, run.policy is None or (self.path / run.policy).exists())

    def keep(self, job: Job, success: Success) -> FinishedRun:
        run = success.run
        files = {}
        if success.policy:
            suffix, content = success.policy
            name = f"policies/{run.id}{suffix}"
            run = replace(run, policy=name)
            files[name] = content
        # The record comes last: once it exists the run counts as finished.
        stored_record = {"format": FORMAT, **plain(run), "definition": job.case.scenario.to_dict()}
        files[f"runs/{run.id}.json"] = to_json(stored_record).encode()
        backup_folder = ownership.add_files(self.path, files, self._backup_folder)
        if backup_folder != self._backup_folder:
            terminal.note(f"The runs that are replaced are kept in {backup_folder}.")
        self._backup_folder = backup_folder
        return run

    def write(
        self, results: Json, rows: Sequence[Mapping[str, ShownCell]], report: ownership.Contents
    ) -> str:
        """Write the summaries, and return what the user should know of the earlier ones."""
        files = {
            "results.json": to_json(results),
            "results.csv": from_rows("results", "", rows).to_csv(),
            **report,
        }
        with ownership.locked(self.path):
            previous = self._summary()  # read now, as another command may have written meanwhile
            listed = (previous or {}).get("runs", [])
            earlier = {str(run.get("id")) for run in listed if isinstance(run, dict)}
            loses_runs = bool(self._backup_folder) or not earlier <= {
                run["id"] for run in results["runs"]
            }
            # Without recorded hashes we cannot tell if the summaries were edited, so keep all.
            unrecorded = previous is not None and not ownership.written_by(self.path, _WRITER)
            return ownership.write_files(
                self.path,
                files,
                _WRITER,
                outdated=self._figures_in_report() if unrecorded else (),
                keep_all=loses_runs or unrecorded,
            )

    def _figures_in_report(self) -> list[str]:
        page = self.path / "report.html"
        text = page.read_bytes().decode(errors="replace") if page.is_file() else ""
        named = re.findall(r"\(figures/([\w.-]+)\)</figcaption>", text)
        return [f"figures/{name}" for name in named if _FIGURE.fullmatch(name)]


def csv_row(run: Run | Failure) -> dict[str, ShownCell]:
    row: dict[str, ShownCell] = {"scenario": run.scenario, **run.parameters}
    row |= {"agent": run.agent, "label": run.label, "plain": run.plain, "seed": run.seed}
    if isinstance(run, Failure):
        return row | dict.fromkeys([*_COLUMNS, "mean_premium"]) | {"id": run.id, "error": run.error}
    row |= {name: getattr(run, name) for name in _COLUMNS}
    row |= {"mean_premium": run.chain.mean_premium if run.chain else None}
    row |= {"id": run.id, "error": None}
    if run.gain_captured_interval is not None:
        row |= {"barrier_error": None, "integration_error": None, "margin": run.margin}
    if run.track is not None:
        row["track"] = run.track
    if run.gain_beyond_rule is not None and not math.isnan(run.gain_beyond_rule):
        row["gain_beyond_rule"] = run.gain_beyond_rule
    if run.cost_of_learning is None or not math.isnan(run.cost_of_learning):
        row["cost_of_learning"] = run.cost_of_learning
    if run.drivers is not None:
        row |= {"worst_tenth": run.worst_tenth, "gain_beyond_blind": run.gain_beyond_blind}
    if run.warnings:
        row["warnings"] = " ".join(run.warnings)
    row |= {f"gain_at_{steps}": gain for steps, gain in (run.gain_at or {}).items()}
    if run.gain_captured_from_entry is None or not math.isnan(run.gain_captured_from_entry):
        row["gain_captured_from_entry"] = run.gain_captured_from_entry
    return row | run.critic_errors
