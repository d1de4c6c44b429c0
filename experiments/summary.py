"""The tables of a comparison, from what results.json holds."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from bm_env.arrays import Floats
from experiments import indicators
from experiments.tables import Table, from_rows, text

Record = dict[str, Any]
_OUR_COLUMNS = (
    "optimal",
    "always",
    "class",
    "premium",
    "by",
    "indicator",
    "price of not knowing",
    "always reporting",
)
_PERCENT = dict.fromkeys(("gain captured", "median", "worst", "best", "IQM"), ".3%")


def numbers(values: Any) -> Floats:
    """Costs and barriers from JSON, where null is infinite."""
    return np.nan_to_num(np.array(values, dtype=float), nan=np.inf)


def by_agent(results: Record, case: Record) -> dict[str, list[Record]]:
    groups = defaultdict(list)
    for run in results["runs"]:
        if run["scenario"] == case["label"]:
            groups[run["label"]].append(run)
    labels = {run["label"] for run in results["runs"]}
    return {_shown_as(label, labels): runs for label, runs in groups.items()}


def _shown_as(label: str, labels: set[str]) -> str:
    """An agent's name in tables and figures, where it must not take the place of one of ours."""
    shown = label
    while shown in _OUR_COLUMNS or (shown != label and shown in labels):
        shown += " (agent)"
    return shown


def gains(runs: Sequence[Record]) -> Floats:
    """Of runs on a scenario that has a gain: there null is a cost without bound."""
    return np.array([-np.inf if r["gain_captured"] is None else r["gain_captured"] for r in runs])


def typical(runs: Sequence[Record]) -> Record:
    """The run with the median regret; of two, the worse."""
    return runs[np.argsort(numbers([run["regret"] for run in runs]), kind="stable")[len(runs) // 2]]


def interquartile_mean(strata: Sequence[Floats]) -> tuple[float, float | None, float | None]:
    """The mean of the middle half, and its 95% percentile bootstrap interval (Agarwal and others,
    2021). Seeds are resampled within each scenario. One seed gives no interval."""

    def middle(scores: Floats) -> Floats:
        cut = scores.shape[-1] // 4
        return np.sort(scores)[..., cut : scores.shape[-1] - cut].mean(axis=-1)

    estimate = float(middle(np.concatenate(strata)))
    if min(map(len, strata)) < 2:
        return estimate, None, None
    rng = np.random.default_rng(0)
    means = np.sort(middle(np.hstack([rng.choice(each, (2000, len(each))) for each in strata])))
    return estimate, float(means[49]), float(means[-50])


def scores(results: Record) -> list[Record]:
    """A row for each scenario and agent, and then for each agent over all scenarios."""
    rows, pooled = [], defaultdict(list)
    cases = [case for case in results["scenarios"] if case["gain"] != 0]
    for case in cases:
        for label, runs in by_agent(results, case).items():
            pooled[label].append(gains(runs))
            seconds = max(run["seconds"] for run in runs)
            rows.append(_score(case["label"], label, [gains(runs)]) | {"longest (s)": seconds})
    if len(cases) > 1:
        rows += [_score("all scenarios", label, strata) for label, strata in pooled.items()]
    return rows


def _score(scenario: str, agent: str, strata: list[Floats]) -> Record:
    pooled, (mean, low, high) = np.concatenate(strata), interquartile_mean(strata)
    row = {"scenario": scenario, "agent": agent, "runs": len(pooled)}
    row |= {"median": np.median(pooled), "worst": pooled.min(), "best": pooled.max()}
    return row | {"IQM": mean, "95% from": low, "95% to": high}


def score_tables(results: Record) -> list[Table]:
    formats = _PERCENT | {"95% from": ".3%", "95% to": ".3%", "longest (s)": ".1f"}
    rows = scores(results)
    return [from_rows("scores", "Gain captured over seeds", rows, formats=formats)] if rows else []


def runs_table(case: Record, groups: dict[str, list[Record]]) -> Table:
    rows = [
        {
            "agent": label,
            "seed": str(run["seed"]),
            "regret": numbers(run["regret"]).item(),
            "gain captured": gains([run]).item() if case["gain"] != 0 else None,
            "steps": run["steps"],
            "seconds": run["seconds"],
        }
        for label, runs in groups.items()
        for run in runs
    ]
    title = f"Runs. The whole gain over always reporting is {text(numbers(case['gain']).item())}"
    if case["gain"] == 0:
        title = "Runs. There is no gain to capture: always reporting is optimal here"
    return from_rows("runs", title, rows, formats=_PERCENT | {"seconds": ".1f"})


def chains(case: Record, groups: dict[str, list[Record]]) -> dict[str, Record]:
    """Always, each agent's typical run, and optimal."""
    learned = {
        label if len(runs) == 1 else f"{label}, seed {typical(runs)['seed']}": typical(runs)[
            "chain"
        ]
        for label, runs in groups.items()
    }
    return {"always": case["always"], **learned, "optimal": case["optimal"]}


def case_tables(case: Record, groups: dict[str, list[Record]]) -> list[Table]:
    classes, policies = {"class": case["classes"]}, chains(case, groups)
    weight = case["optimal"]["stationary"]
    barriers = classes | {"premium": case["premiums"], "optimal": numbers(case["barriers"])}
    for label, runs in groups.items():
        barriers[label] = np.median(numbers([run["barriers"] for run in runs]), axis=0)
    if "price_of_not_knowing" in case:
        barriers["price of not knowing"] = case["price_of_not_knowing"]
    title = "Barriers" + ", median over seeds" * any(len(runs) > 1 for runs in groups.values())
    title += " (first year, period, claim and kind)" * case["more_barriers"]
    tables = [Table("barriers", title, barriers, weight)]
    tables += [runs_table(case, groups)] if groups else []

    if weight is None:
        for name, chain in policies.items():
            tables.append(year_table(f"Law by year: {name}", case["classes"], chain))
    else:
        tables.append(_law_table(case, policies))
    return [*tables, indicator_table(policies)]


def _law_table(case: Record, policies: dict[str, Record]) -> Table:
    """Two rows for each class, and two for the mean premium: exact, and sampled."""
    labels = [*case["classes"], "mean premium"]
    columns: Record = {"class": [cell for label in labels for cell in (label, "")]}
    columns["by"] = ["exact", "CFTP"] * len(labels)
    forms = [".4f"] * len(case["classes"]) + [",.2f" if max(case["premiums"]) > 10 else ".4f"]
    for name, chain in policies.items():
        exact = map(format, [*chain["stationary"], chain["mean_premium"]], forms)
        sampled = ["-"] * len(labels)
        if cftp := chain.get("cftp"):
            cells = list(zip(cftp["estimate"], cftp["low"], cftp["high"], strict=True))
            cells.append((cftp["mean_premium"], *cftp["mean_premium_interval"]))
            sampled = [
                f"{middle:{form}} [{low:{form}}, {high:{form}}]"
                for (middle, low, high), form in zip(cells, forms, strict=True)
            ]
        columns[name] = [cell for pair in zip(exact, sampled, strict=True) for cell in pair]
    title = f"Stationary law: exact, and from {indicators.SAMPLES:,} CFTP samples [95% interval]"
    return Table("stationary", title, columns, np.repeat([*case["optimal"]["stationary"], 2], 2))


def year_table(title: str, classes: Sequence[str], chain: Record, most: int | None = 8) -> Table:
    """With a column for each of the `most` likely classes."""
    laws = np.asarray(chain["law_by_year"])
    columns = {"year": np.arange(len(laws)), "mean premium": chain["premium_by_year"]}
    if chain["distance_by_year"] is not None:
        columns["distance to stationary"] = chain["distance_by_year"]
    shown = np.sort(np.argsort(-laws.sum(axis=0), kind="stable")[:most])
    title += f" (the {most} most likely classes)" * (len(shown) < len(classes))
    return Table("by_year", title, columns | {f"class {classes[i]}": laws[:, i] for i in shown})


def indicator_table(policies: dict[str, Record]) -> Table:
    first = next(iter(policies.values()))
    names = {
        k: v for k, v in indicators.CHAIN.items() if k in first and first["stationary"] is not None
    }
    columns: Record = {"indicator": [*names.values(), *indicators.BOOKS.values()]}
    for name, chain in policies.items():
        books = chain["books"]
        columns[name] = [chain[key] for key in names] + [books[key] for key in indicators.BOOKS]
    title = "Indicators" if names else "The mean year of a contract from the entry class"
    return Table("indicators", title, columns)
