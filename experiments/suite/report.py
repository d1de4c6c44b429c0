"""The suite's tables and figure, which open its report."""

import math
from collections.abc import Sequence

from matplotlib.ticker import NullLocator

from bm_env.display import ShownCell, Table, from_rows
from experiments.records.results import Results, SolvedCase
from experiments.report.drawing import (
    Drawing,
    colours,
    legend_below,
    literal,
    nines,
    nines_axis,
    panels,
)
from experiments.report.page import PagePart, Section
from experiments.report.scores import estimates_note
from experiments.suite.standings import Standing, standings
from experiments.suite.tasks import BUDGETS, GENERATED, VERSION, is_generated
from solvers.grader.grading import worst_tenth

_METHOD = (
    "A score is the gain captured (the normalised score) by an agent trained from scratch with "
    "that many steps. It averages over all starting classes, while 'from entry' is the score from "
    "the entry class alone, where episodes start. In this section a generated task, named "
    "random:SEED, is scored from the entry class, since its other classes may be out of reach. The "
    "later sections average over all its classes. Cumulative regret sums the regret of all "
    "decisions in the longest of those training runs, in the task's own money or utility."
)


def section(results: Results) -> Section:
    found = standings(results)
    parts: list[PagePart] = [_METHOD, *notes(results, found), *tables(results, found)]
    if not found:
        return Section(f"Suite {VERSION}", parts)
    stored = [each for each in found if each.stored]
    details = _by_budget("Our stored baselines by task", results, stored)
    figure = _figure(results, _on_these_tasks(results.scenarios, found))
    return Section(f"Suite {VERSION}", [*parts, figure, *details])


def notes(results: Results, found: Sequence[Standing]) -> list[str]:
    """What a reader must know before quoting these figures."""
    if not results.runs:
        return []
    sentences = []
    steps = max(run.settings["steps"] for run in results.runs)
    if steps < BUDGETS[-1]:
        sentences.append(
            f"These runs had {steps:,} steps, and the suite's budget is {BUDGETS[-1]:,}."
        )
    if not any(
        x.stored and steps in _budgets([x]) for x in _on_these_tasks(results.scenarios, found)
    ):
        sentences.append(
            f"No baseline is stored for {steps:,} steps on these tasks and this track."
        )
    new = [each for each in found if not each.stored]
    if partial := [x.agent for x in new if not (x.aggregates or all(map(is_generated, x.tasks)))]:
        sentences.append(
            f"{', '.join(partial)}: no aggregate score, because it needs every run of all eight "
            "tasks."
        )
    if partial := [x.agent for x in new if x.tasks.keys() & GENERATED and not x.generated]:
        sentences.append(
            f"{', '.join(partial)}: no score over the generated test tasks, because it needs every "
            f"run of all {len(GENERATED)}."
        )
    if any(each.low is None for one in new for each in one.aggregates.values()):
        sentences.append("An interval needs two seeds or more.")
    own = {run.label for run in results.runs if ":" in run.agent and run.on_track == "aided"}
    if own:
        sentences.append(
            f"{', '.join(sorted(own))}: on the aided track an agent of your own makes its own "
            "environments, so its steps are not counted and its cumulative regret is not "
            "measured."
        )
    return [*sentences, *estimates_note(results.runs)]


def tables(results: Results, found: Sequence[Standing]) -> list[Table]:
    if not found:
        return []
    new = [each for each in found if not each.stored]
    parts = _by_budget("Gain captured by budget of steps: medians over seeds", results, new)
    generated = [case for case in results.scenarios if is_generated(case.label)]
    others = [case for case in results.scenarios if not is_generated(case.label)]
    if others:
        parts += [_side_by_side(others, found), *_over_drivers(results, found), *_aggregates(found)]
    if generated:
        parts.append(_side_by_side(generated, found))
    if any(case.label in GENERATED for case in generated):
        parts += _over_generated(found)
    return parts


def _myopic_score(case: SolvedCase) -> float:
    if is_generated(case.label):
        return -math.inf if case.rule_from_entry is None else case.rule_from_entry
    return 1 - case.rule_regret / case.gain


def _in_per_cent(name: str, title: str, rows: Sequence[dict[str, ShownCell]]) -> list[Table]:
    formats = {key: ",.3%" for row in rows for key in row}
    formats |= {"beyond myopic": ",.1%", "beyond context-free": ",.1%", "cumulative regret": ".3g"}
    return [from_rows(name, title, rows, formats)] if rows else []


def _budgets(found: Sequence[Standing]) -> list[int]:
    return sorted({steps for each in found for task in each.tasks.values() for steps in task.gains})


def _on_these_tasks(cases: Sequence[SolvedCase], found: Sequence[Standing]) -> list[Standing]:
    labels = {case.label for case in cases}
    return [each for each in found if labels & each.tasks.keys()]


def _by_budget(title: str, results: Results, found: Sequence[Standing]) -> list[Table]:
    rows = []
    generated_rows = []
    for case in results.scenarios:
        for each in found:
            if score := each.tasks.get(case.label):
                row: dict[str, ShownCell] = {"task": case.label, "agent": each.agent}
                row |= {"track": each.track, "seeds": score.seeds}
                row |= {f"{steps:,}": score.gains.get(steps) for steps in _budgets(found)}
                row |= {} if math.isnan(score.margin) else {"estimate, ±": score.margin}
                row["worst seed"] = score.worst
                regret = {"cumulative regret": score.cost_of_learning}
                if is_generated(case.label):
                    generated_rows.append(row | regret)
                else:
                    row["from entry"] = score.gain_captured_from_entry
                    rows.append(row | {"beyond myopic": score.gain_beyond_rule} | regret)
    return [
        *_in_per_cent("tasks", title, rows),
        *_in_per_cent("generated_tasks", f"{title}, from the entry class", generated_rows),
    ]


def _side_by_side(cases: Sequence[SolvedCase], found: Sequence[Standing]) -> Table:
    """The `cases` are either all generated, or none is."""
    from_entry = is_generated(cases[0].label)
    steps = _budgets([each for each in found if not each.stored])[-1]
    shown = [each for each in _on_these_tasks(cases, found) if steps in _budgets([each])]
    rows = []
    for case in cases:
        row: dict[str, ShownCell] = {"task": case.label}
        for each in shown:
            score = each.tasks.get(case.label)
            row[each.title] = score.gains.get(steps) if score else None
        logged = case.logging_from_entry if from_entry else case.logging_gain_captured
        if logged is not None:
            row["logging policy"] = logged
        rows.append(row | {"myopic baseline": _myopic_score(case)})
    title = f"Beside our baselines: medians after {steps:,} steps, on the {found[0].track} track"
    if from_entry:
        return _in_per_cent("generated_beside", f"{title}, from the entry class", rows)[0]
    return _in_per_cent("beside", title, rows)[0]


def _over_generated(found: Sequence[Standing]) -> list[Table]:
    rows: list[dict[str, ShownCell]] = []
    for each in found:
        for steps, score in each.generated.items():
            row: dict[str, ShownCell] = {"agent": each.title, "track": each.track}
            row |= {"steps": f"{steps:,}", "median": score.median, "worst task": score.worst_task}
            row["its score"] = score.worst_task_score
            rows.append(row | {"runs below 0": f"{score.runs_below_zero} of {score.runs}"})
    title = f"Over all {len(GENERATED)} generated test tasks, from the entry class"
    return _in_per_cent("generated", title, rows)


def _over_drivers(results: Results, found: Sequence[Standing]) -> list[Table]:
    rows: list[dict[str, ShownCell]] = []
    for case in (case for case in results.scenarios if case.drivers):
        assert case.drivers is not None
        for each in found:
            if score := each.tasks.get(case.label):
                steps = max(score.gains)
                row: dict[str, ShownCell] = {"agent": each.title, "steps": steps}
                row |= {"gain captured": score.gains[steps], "worst tenth": score.worst_tenth}
                rows.append(row | {"beyond context-free": score.gain_beyond_blind})
        regret = case.drivers.blind_regret
        gain = case.drivers.gain
        row = {"agent": "context-free baseline"}
        row["gain captured"] = 1 - case.drivers.left_by_blind / case.gain
        rows.append(row | {"worst tenth": worst_tenth(1 - regret / gain, case.drivers.weight)})
    return _in_per_cent("drivers", "The task drivers: medians over seeds", rows)


def _aggregates(found: Sequence[Standing]) -> list[Table]:
    rows: list[dict[str, ShownCell]] = []
    complete = [each for each in found if each.aggregates]
    for each in complete:
        row: dict[str, ShownCell] = {"agent": each.title, "track": each.track}
        for steps in _budgets(complete):
            row[f"{steps:,}"] = each.aggregates[steps].score if steps in each.aggregates else None
        last = each.aggregates[max(each.aggregates)]
        row |= {"95% from": last.low, "95% to": last.high, "optimality gap": last.optimality_gap}
        rows.append(row | {"worst task": last.worst_task, "its score": last.worst_task_score})
    title = (
        "Aggregate over all eight tasks: the interquartile mean by budget of steps, and further "
        "figures at the largest budget"
    )
    return _in_per_cent("aggregate", title, rows)


def _figure(results: Results, found: Sequence[Standing]) -> Drawing:
    figure, all_axes = panels(len(results.scenarios), 4, 2.9, sharey=True)
    named = colours([each.title for each in found])
    budgets = _budgets(found)
    for axes, case in zip(all_axes, results.scenarios, strict=True):
        for each in found:
            gains = each.tasks[case.label].gains if case.label in each.tasks else {}
            axes.plot(
                list(gains),
                nines(list(gains.values())),
                ".--" if each.stored else "o-",
                color=named[each.title],
                lw=1 if each.stored else 2,
                ms=5,
                label=literal(each.title),
            )
        axes.axhline(
            float(nines(_myopic_score(case))), color="black", ls=":", lw=1, label="myopic baseline"
        )
        axes.set(xscale="log", xlabel="steps")
        axes.set_xticks(budgets, [f"{steps:,}" for steps in budgets], fontsize=7)
        axes.xaxis.set_minor_locator(NullLocator())
        title = f"{case.label} (from the entry class)" if is_generated(case.label) else case.label
        axes.set_title(literal(title).replace(" (", "\n("), fontsize=9)
        nines_axis(axes.yaxis)
    all_axes[0].set_ylabel("gain captured")
    legend_below(figure, all_axes[0], columns=4)
    caption = "Median scores by budget. Scores outside the axis are clipped to its ends."
    return Drawing("suite", caption, figure)
