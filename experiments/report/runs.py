"""The report of a comparison or a sweep."""

from collections.abc import Callable, Sequence

from bm_env.display import from_rows
from experiments.records.results import Results, SolvedCase, warnings_of
from experiments.report import diagnosis, drivers, learning, scores, summary
from experiments.report.page import PagePart, Section, page_files

_MAX_CASES = 24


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
    return page_files("Learned against optimal reporting", sections, progress)


def _describe(case: SolvedCase) -> str:
    definition = case.definition
    losses = definition.get("severity", {})
    if "amounts" in losses:
        losses = {"empirical losses": f"{sum(losses['weights']):,.0f} claims"}
    severity = "".join(f", {key.replace('_', ' ')} {value}" for key, value in losses.items())
    kinds = "".join(f", {kind['name']} claims" for kind in definition.get("kinds", []))
    return f"{len(case.classes):,} classes{severity}{kinds}."
