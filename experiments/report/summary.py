"""The tables of one case: barriers, runs, distributions and indicators."""

from collections.abc import Mapping, Sequence

import numpy as np

from bm_env.display import Column, ShownCell, Table, from_rows, text
from experiments.records.indicators import SAMPLES, ChainRecord, PortfolioRecord, labels
from experiments.records.results import Run, SolvedCase
from experiments.report.scores import RunsByAgent, beyond_rule, gains, graded_exactly


def typical(runs: Sequence[Run]) -> Run:
    """The run with the median regret. Of two middle runs, it is the worse one."""
    return sorted(runs, key=lambda run: run.regret)[len(runs) // 2]


def chains(case: SolvedCase, groups: RunsByAgent) -> dict[str, ChainRecord]:
    """The chains of always reporting, of each agent's typical run, and of the optimal policy."""
    learned = {}
    for label, runs in graded_exactly(groups).items():
        run = typical(runs)
        assert run.chain is not None
        learned[label if len(runs) == 1 else f"{label}, seed {run.seed}"] = run.chain
    return {"always": case.always, **learned, "optimal": case.optimal}


def case_tables(case: SolvedCase, groups: RunsByAgent) -> list[Table]:
    policies = chains(case, groups)
    tables = [_barrier_table(case, graded_exactly(groups))]
    if groups:
        tables.append(_runs_table(case, groups))
    critics: list[dict[str, ShownCell]] = [
        {"agent": label, "seed": str(run.seed)}
        | {name.replace("_", " "): figure for name, figure in run.critic_errors.items()}
        for label, runs in groups.items()
        for run in runs
        if run.critic_errors
    ]
    if critics:
        title = "Critics: the mean and root mean square of the estimated minus the true V"
        tables.append(from_rows("critics", title, critics))
    if case.optimal.stationary is None:
        for name, chain in policies.items():
            tables.append(year_table(f"Class distribution by year: {name}", case.classes, chain))
    else:
        tables.append(_stationary_table(case, policies))
    return [*tables, indicator_table(policies)]


def _barrier_table(case: SolvedCase, groups: RunsByAgent) -> Table:
    columns: dict[str, Column] = {"class": case.classes, "premium": case.premiums}
    columns["optimal"] = case.barriers
    for label, runs in groups.items():
        columns[label] = np.median([run.barriers for run in runs], axis=0)
    if case.price_of_not_knowing is not None:
        columns["price of not knowing"] = case.price_of_not_knowing
    title = "Barriers"
    if any(len(runs) > 1 for runs in groups.values()):
        title += ", median over seeds"
    if case.more_barriers:
        title += " (first year, period, claim and kind)"
    return Table("barriers", title, columns, case.optimal.stationary)


def _runs_table(case: SolvedCase, groups: RunsByAgent) -> Table:
    rows: list[dict[str, ShownCell]] = [
        {
            "agent": label,
            "track": run.on_track,
            "seed": str(run.seed),
            "regret": run.regret,
            "gain captured": gains([run]).item() if case.gain != 0 else None,
            **({} if run.margin is None else {"estimate, ±": run.margin}),
            "from entry": _from_entry(run),
            "beyond myopic": beyond_rule(run, case),
            **_over_drivers(run),
            "cumulative regret": np.inf if run.cost_of_learning is None else run.cost_of_learning,
            "steps": run.steps,
            "seconds": run.seconds,
        }
        for label, runs in groups.items()
        for run in runs
    ]
    title = f"Runs. The whole gain over always reporting is {text(case.gain)}"
    if 0 < case.rule_regret < case.gain:
        title += f", and the myopic baseline's regret is {text(case.rule_regret)}"
    elif 0 < case.gain <= case.rule_regret:
        title += ". The myopic baseline is no better than always reporting, which replaces it here"
    if case.logging_gain_captured is not None:
        title += f". The logging policy captures {text(case.logging_gain_captured, ',.1%')}"
    if case.gain == 0:
        title = "Runs. There is no gain to capture: always reporting is optimal here"
    formats = {"gain captured": ".3%", "beyond myopic": ",.1%", "seconds": ".1f"}
    formats |= {"cumulative regret": ".3g", "worst tenth": ".3%", "beyond context-free": ",.1%"}
    formats |= {"estimate, ±": ",.3%", "from entry": ",.3%"}
    if case.drivers is not None and case.gain > 0:
        rule, blind = (
            1 - left / case.gain for left in (case.rule_regret, case.drivers.left_by_blind)
        )
        title += (
            f". Pooled over the drivers, the myopic baseline captures {rule:,.2%} of the gain. "
            "The context-free baseline (the best barriers that ignore the driver) captures "
            f"{blind:.2%}"
        )
    return from_rows("runs", title, rows, formats)


def _from_entry(run: Run) -> float | None:
    unbounded = run.gain_captured_from_entry is None and run.regret == np.inf
    return -np.inf if unbounded else run.gain_captured_from_entry


def _over_drivers(run: Run) -> dict[str, ShownCell]:
    if run.drivers is None:
        return {}
    scores = {"worst tenth": run.worst_tenth, "beyond context-free": run.gain_beyond_blind}
    return {name: -np.inf if score is None else score for name, score in scores.items()}


def middle_driver(case: SolvedCase) -> list[str]:
    """If the case has a context, a note that says which driver the results by class describe."""
    if case.drivers is None:
        return []
    frequency, factor = np.median([case.drivers.frequency, case.drivers.loss_factor], axis=1)
    return [
        "Barriers by class, distributions and indicators are for the driver in the middle of the "
        f"context: frequency {frequency:.3g}, loss factor {factor:.3g}. Regret and gain are "
        "pooled over all drivers."
    ]


def _stationary_table(case: SolvedCase, policies: Mapping[str, ChainRecord]) -> Table:
    """Two rows for each class, and two for the mean premium: exact, and sampled."""
    names = [*case.classes, "mean premium"]
    columns: dict[str, Column] = {"class": [cell for name in names for cell in (name, "")]}
    columns["by"] = ["exact", "CFTP"] * len(names)
    formats = [".4f"] * len(case.classes) + [",.2f" if case.premiums.max() > 10 else ".4f"]
    for name, chain in policies.items():
        assert chain.stationary is not None
        exact = map(format, [*chain.stationary, chain.mean_premium], formats)
        sampled = ["-"] * len(names)
        if cftp := chain.cftp:
            cells = list(zip(cftp.estimate, cftp.low, cftp.high, strict=True))
            cells.append(
                (cftp.mean_premium, cftp.mean_premium_interval[0], cftp.mean_premium_interval[1])
            )
            sampled = [
                f"{middle:{form}} [{low:{form}}, {high:{form}}]"
                for (middle, low, high), form in zip(cells, formats, strict=True)
            ]
        columns[name] = [cell for pair in zip(exact, sampled, strict=True) for cell in pair]
    title = f"Stationary distribution: exact, and from {SAMPLES:,} CFTP samples [95% interval]"
    assert case.optimal.stationary is not None
    weights = np.append(case.optimal.stationary, np.inf)  # the mean premium is always shown
    return Table("stationary", title, columns, np.repeat(weights, 2))


def year_table(
    title: str, classes: Sequence[str], chain: ChainRecord, max_classes: int | None = 8
) -> Table:
    """The class distribution by year, with columns for the `max_classes` likeliest classes."""
    distributions = chain.law_by_year
    assert distributions is not None
    columns: dict[str, Column] = {
        "year": np.arange(len(distributions)),
        "mean premium": chain.premium_by_year,
    }
    if chain.distance_by_year is not None:
        columns["distance to stationary"] = chain.distance_by_year
    shown = np.sort(np.argsort(-distributions.sum(axis=0), kind="stable")[:max_classes])
    if len(shown) < len(classes):
        title += f" (the {max_classes} most likely classes)"
    return Table(
        "by_year", title, columns | {f"class {classes[i]}": distributions[:, i] for i in shown}
    )


def indicator_table(policies: Mapping[str, ChainRecord | PortfolioRecord]) -> Table:
    first = next(iter(policies.values()))
    long_run = {} if first.stationary is None else labels(first)
    books = labels(first.books)
    columns: dict[str, Column] = {"indicator": [*long_run.values(), *books.values()]}
    for name, record in policies.items():
        own = [getattr(record, key) for key in long_run]
        columns[name] = own + [getattr(record.books, key) for key in books]
    title = "Indicators" if long_run else "Yearly means of a contract from the entry class"
    return Table("indicators", title, columns)
