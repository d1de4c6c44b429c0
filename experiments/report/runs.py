"""The report of a comparison or a sweep."""

from collections.abc import Callable, Sequence

import numpy as np

from bm_env.display import from_rows, text
from experiments.records.results import Results, SolvedCase, warnings_of
from experiments.report import diagnosis, drivers, learning, scores, summary
from experiments.report.page import PagePart, Section, page_files

_MAX_CASES = 24
_MAX_NAMED = 6  # agents in the opening sentence


def report_files(
    results: Results, opening: Sequence[Section], progress: Callable[[float], object]
) -> dict[str, str | bytes]:
    overview: list[PagePart] = [
        "Regret is a policy's expected discounted cost above the optimum, averaged over the "
        "classes. Gain captured is the normalised score: 100% for the optimal policy, and 0% for "
        "one that reports every loss. The column 'beyond myopic' puts 0% at the myopic baseline "
        "instead, if that is better than reporting every loss. The myopic baseline uses the "
        "barriers of a driver who expects no further accident. The column 'from entry' is the gain "
        "captured by a driver who starts in the entry class.",
        *(scores.estimates_note(results.runs) or ["All scores are exact, and use no rollouts."]),
        *scores.score_tables(results),
    ]
    if rows := scores.scores(results):
        overview.append(learning.scores(rows[-60:]))
    if without_gain := [case.label for case in results.scenarios if case.gain == 0]:
        overview.append(
            f"There is no gain to capture, and so no score, on {', '.join(without_gain)}."
        )
    if results.failures:
        keys = ("scenario", "label", "seed", "error")
        failures = [{key: getattr(run, key) for key in keys} for run in results.failures]
        overview.append(from_rows("failures", "Failed runs, left out of all figures", failures))
    if len(results.scenarios) > _MAX_CASES:
        overview.append(f"The first {_MAX_CASES} scenarios follow. results.json holds them all.")

    sections = [*opening, Section("Summary", overview)]
    if warnings := warnings_of(results.runs):
        sections.insert(0, Section("Warnings", warnings))
    for number, case in enumerate(results.scenarios[:_MAX_CASES], 1):
        groups = scores.by_agent(results, case)
        figures = learning.for_case(f"scenario-{number}", case, groups)
        parts: list[PagePart] = [
            _describe(case),
            case.assumed.sentence(),
            *drivers.figures(f"scenario-{number}", case, scores.graded_exactly(groups)),
            *summary.middle_driver(case),
            *figures,
            *diagnosis.figures(f"scenario-{number}", case, groups),
            *summary.case_tables(case, groups),
        ]
        reasons = (chain.no_cftp for chain in summary.chains(case, groups).values())
        parts += dict.fromkeys(filter(None, reasons))
        sections.append(Section(case.label, parts))
    return page_files("Learned against optimal reporting", _finding(results), sections, progress)


def _finding(results: Results) -> str:
    with_gain = [case.label for case in results.scenarios if case.gain != 0]
    runs = [run for run in results.runs if run.scenario in with_gain]
    if not runs:
        return "No run has a score: each one failed, or its scenario has nothing to gain."
    medians = {
        label: float(np.median(scores.gains([run for run in runs if run.label == label])))
        for label in dict.fromkeys(run.label for run in runs)
    }
    best = sorted(medians, key=medians.__getitem__, reverse=True)[:_MAX_NAMED]
    listed = ", ".join(f"{text(medians[label], ',.3%')} for {label}" for label in best)
    where = with_gain[0] if len(with_gain) == 1 else f"{len(with_gain)} scenarios"
    return (
        f"On {where}, the median gain captured over all classes is {listed}. That is the share "
        "that an agent saves of what the optimal policy saves over reporting every loss."
    )


def _describe(case: SolvedCase) -> str:
    definition = case.definition
    losses = definition.get("severity", {})
    if "amounts" in losses:
        losses = {"empirical losses": f"{sum(losses['weights']):,.0f} claims"}
    severity = "".join(f", {key.replace('_', ' ')} {value}" for key, value in losses.items())
    kinds = "".join(f", {kind['name']} claims" for kind in definition.get("kinds", []))
    return f"{len(case.classes):,} classes{severity}{kinds}."
