"""The report of a comparison or a sweep."""

from typing import Any

from experiments import summary
from experiments.assumed import Assumed
from experiments.report import learning
from experiments.report.page import Section, page_files
from experiments.summary import Record
from experiments.tables import from_rows

_MOST_CASES = 24


def report_files(results: Record) -> dict[str, str | bytes]:
    overview: list[Any] = [
        "Regret is a policy's expected discounted cost above the optimum, averaged over the "
        "classes. Gain captured is 100% for the optimal policy and 0% for one that reports every "
        "loss. Both are computed exactly, without rollouts.",
        *summary.score_tables(results),
    ]
    if rows := summary.scores(results):
        overview.append(learning.scores(rows[-60:]))
    if results["failures"]:
        keys = ("scenario", "label", "seed", "error")
        failures = [{key: run[key] for key in keys} for run in results["failures"]]
        overview.append(from_rows("failures", "Failed runs, which no figure includes", failures))
    if len(results["scenarios"]) > _MOST_CASES:
        overview.append(f"The first {_MOST_CASES} scenarios follow. results.json holds them all.")

    sections = [Section("Summary", overview)]
    for number, case in enumerate(results["scenarios"][:_MOST_CASES], 1):
        groups = summary.by_agent(results, case)
        figures = learning.for_case(f"scenario-{number}", case, groups)
        parts: list[Any] = [
            _describe(case),
            Assumed(**case["assumed"]).sentence(),
            *figures,
            *summary.case_tables(case, groups),
        ]
        parts += {chain.get("no_cftp") for chain in summary.chains(case, groups).values()} - {None}
        sections.append(Section(case["label"], parts))
    return page_files("Learned against optimal reporting", sections)


def _describe(case: Record) -> str:
    definition = case["definition"]
    losses = definition.get("severity", {})
    if "amounts" in losses:
        losses = {"empirical losses": f"{sum(losses['weights']):,.0f} claims"}
    law = "".join(f", {key.replace('_', ' ')} {value}" for key, value in losses.items())
    kinds = "".join(f", {kind['name']} claims" for kind in definition.get("kinds", []))
    return f"{len(case['classes']):,} classes{law}{kinds}."
