"""Which finished runs a sweep may reuse, and why it trains the others again."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import bm_env
from bm_env.errors import shown
from experiments.own_code import Edits, is_checkout
from experiments.records.results import FinishedRun, Run
from experiments.sweep.folder import Folder, Stored, StoredRun
from experiments.sweep.jobs import Job, run_id


class Reuse:
    """Finds the folder's runs that are still valid for these jobs. `runs` has them by job key."""

    def __init__(self, folder: Folder[StoredRun], jobs: Sequence[Job], fresh: bool) -> None:
        self._edits = Edits()
        self.runs: dict[str, FinishedRun] = {}
        self._reasons: Counter[str] = Counter()
        stored = [] if fresh else folder.stored()
        by_seed: dict[int, list[Stored]] = defaultdict(list)
        for each in stored:
            by_seed[each.run.seed].append(each)
        for job in {job.key: job for job in jobs}.values():
            earlier = [each for each in by_seed[job.seed] if job.has_method_of(each.run)]
            found = self._with_this_code(job, earlier)
            if found and found.complete:
                self.runs[job.key] = found.run
            elif found:
                self._reasons["the saved policy is missing"] += 1
            elif reason := self._nearest_reason(job, earlier):
                self._reasons[reason] += 1
        self._unused = len(
            {each.run.id for each in stored} - {run.id for run in self.runs.values()}
        )
        self._folder = folder
        self._jobs = len(jobs)

    def notes(self) -> list[str]:
        path = self._folder.path
        notes = [f"Resuming: {len(self.runs)} of {self._jobs} runs are already in {path}."]
        notes = notes if self.runs else []
        for reason, count in self._reasons.most_common(10):
            notes.append(f"{_runs(count)} repeated, because {reason}.")
        if is_checkout() and (old := sum(x.package_files is None for x in self.runs.values())):
            notes.append(
                f"{_runs(old)} reused without a record of the code in agents/, so an edit there "
                "goes unnoticed. --fresh trains all runs again."
            )
        if self._unused:
            notes.append(
                f"{_runs(self._unused)} kept in {path}, and left out of these results, which are "
                "for other methods, settings, data, seeds or code."
            )
        return notes

    def _with_this_code(self, job: Job, earlier: Iterable[Stored]) -> Stored | None:
        for each in earlier:
            if run_id(job, each.run.code) == each.run.id and not self._code_changes(job, each.run):
                return each
        return None

    def _nearest_reason(self, job: Job, earlier: Iterable[Stored]) -> str | None:
        """How the job differs from the most similar run of its scenario and track, if any."""
        reasons = [
            [*_other_changes(job, each), *self._code_changes(job, each.run)]
            for each in earlier
            if each.run.scenario == job.case.label or each.case_key == job.case.key
        ]
        return "; ".join(min(filter(None, reasons), key=len, default=[])[:5]) or None

    def _code_changes(self, job: Job, run: FinishedRun) -> list[str]:
        if job.code and (run.code is None or job.code.only_here):
            return [f"the earlier run does not record which code {job.agent} loaded"]
        edited = self._edits.since(run, job.code)
        changes = [f"{name.removeprefix('./')} {how}" for name, how in edited.items()]
        if job.code and run.code and run.code.function != job.code.fingerprint:
            changes.append(f"the function {job.agent}, or something that it uses, has changed")
        return changes


def _other_changes(job: Job, stored: Stored) -> list[str]:
    run = stored.run
    settings = job.identity().settings
    changes = [] if stored.case_key == job.case.key else ["the scenario or its data has changed"]
    release = run.versions.get("bm-env")
    for key in settings | run.settings:
        then, now = (shown(x[key]) if key in x else "not set" for x in (run.settings, settings))
        if run.settings.get(key, ...) == settings.get(key, ...):
            continue
        if job.is_default(key) and release != bm_env.__version__:
            changes.append(f"{key} was {then} in bm-env {release}, and by default is now {now}")
        else:
            changes.append(f"the setting {key} was {then}, and is now {now}")
    if not changes and isinstance(run, Run) and tuple(map(int, run.gain_at or ())) != job.budgets:
        changes.append("suite trains at several budgets, and other commands at one")
    return changes


def _runs(count: int) -> str:
    return "1 run is" if count == 1 else f"{count:,} runs are"
