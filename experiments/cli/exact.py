"""Commands that give exact answers."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import typer

import solvers
from bm_env import limits
from bm_env.arrays import Floats
from bm_env.display import READABLE_ROWS, Column, Table, from_rows, table_of, text
from bm_env.errors import choice
from bm_env.policy import barrier_file
from bm_env.terms.scale import by_class
from experiments.cli import findings
from experiments.cli.options import (
    AllRows,
    Deterministic,
    Given,
    JsonOption,
    Observation,
    Out,
    PolicyOption,
    Statistics,
    layout_of,
    note_model_mode,
    takes_scenario,
)
from experiments.cli.output import Page, answer, export
from experiments.output import terminal
from experiments.records.as_json import plain
from experiments.records.assumed import Assumed
from experiments.records.indicators import (
    BalanceRecord,
    ChainRecord,
    PortfolioRecord,
    SamplesRecord,
    labels,
)
from experiments.report import summary
from solvers.markov.sampling import SAMPLING_METHODS
from solvers.optimum.methods import METHODS

_MAX_DENSE_CLASSES = 3000


@takes_scenario
def solve(
    given: Given,
    method: Annotated[
        str, typer.Option(help="The solver: policy-iteration, value-iteration or lemaire.")
    ] = "policy-iteration",
    out: Out = None,
    all_rows: AllRows = False,
    as_json: JsonOption = False,
) -> None:
    """Compute the optimal barrier (retention) of each class: the loss above which to report."""
    scenario = given.one_driver()
    with terminal.progress("solving", None):
        solution = solvers.solve(scenario, choice("method", method, METHODS))
    size = len(scenario.scale)
    content = barrier_file.to_json(solution) if as_json else {}
    content |= {key: getattr(solution, key) for key in ("values", "iterations", "error_bound")}
    content["method"] = method
    columns = dict(table_of(solution).columns)
    notes = [f"{solution.iterations:,} iterations. Values are within {solution.error_bound:.1e}."]
    if method == "lemaire":
        grade = solvers.grade(scenario.replace(periods="continuous"), solution)
        content |= {"regret": grade.regret, "gain_captured": grade.gain_captured}
        notes = [
            f"{solution.iterations:,} iterations. The values are those of Lemaire's approximation. "
            f"In the continuous model these barriers have a regret of {text(grade.regret)}, "
            f"where the optimal ones gain {text(grade.gain)} over always reporting."
        ]
    if scenario.driver.prior_strength:
        price = solvers.price_of_not_knowing(scenario)
        columns["price of not knowing"] = content["price_of_not_knowing"] = price
    if np.isinf(solution.values).any():
        notes = ["At this risk aversion the values overflow. That does not affect the barriers."]
    more = solution.state_barriers.size > size
    if len(solution.state_barriers) > size:
        notes.append(
            f"These barriers apply at the start, before any claim. --json and --out give all "
            f"{solution.state_barriers.size:,}."
        )
    title = f"{scenario.name}, by {method}"
    assumed = Assumed.of(scenario)
    if method == "lemaire":
        assumed = replace(assumed, periods="continuous", loss_timing="middle")
    shortened = size > READABLE_ROWS and (out is not None or not (as_json or all_rows))
    weight = _class_weights(solution) if shortened else None
    table = Table("barriers", title, columns, weight, entry=scenario.scale.entry)
    export(
        given,
        out,
        lambda: [table, *([Table("all_barriers", "", solution.table())] if more else [])],
        assumed,
        Page(
            "solve",
            f"When to claim on {given.subject}",
            findings.of_solution(solution),
            [table, "A class's value is all that its driver expects to pay, discounted.", *notes],
            lambda figures: [figures.barriers(solution)],
        ),
    )
    answer(content, [table, *notes], as_json, assumed, all_rows)


def _class_weights(solution: solvers.Solution) -> Floats:
    """How common each class is, for choosing the rows of a shortened table.

    This only ranks the classes, so the first period's barriers serve for the whole year.
    """
    size = len(solution.scenario.scale)
    years = min(50, limits.SAMPLES // size - 1)
    induced = solvers.chain(solution.scenario, solution.state_barriers[:size], years=years)
    if size <= _MAX_DENSE_CLASSES and induced.stationary is not None:
        return induced.stationary
    return induced.law_by_year.sum(axis=0)


@takes_scenario
def chain(
    given: Given,
    policy: PolicyOption = "optimal",
    years: Annotated[int, typer.Option(help="How many years to follow a new driver.")] = 30,
    observation: Observation = None,
    deterministic: Deterministic = True,
    vec_normalize: Statistics = None,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: JsonOption = False,
) -> None:
    """Show a policy's transition matrix, stationary distribution and indicators."""
    scenario = given.one_driver()
    scale = given.scenario.scale
    chosen = given.policy(policy, vec_normalize)
    with terminal.progress("following the chain", None):
        induced = solvers.chain(
            scenario,
            chosen,
            years=years,
            observation=layout_of(observation),
            deterministic=deterministic,
        )
        record = ChainRecord.of(induced)
        content = {"classes": scale.classes, **plain(record)}
        content["responding_efficiency"] = induced.responding_efficiency
        content["de_pril_efficiency"] = induced.de_pril_efficiency
    content |= note_model_mode(chosen, deterministic)
    transitions = induced.sparse_matrix.tocoo()
    if len(scale) <= _MAX_DENSE_CLASSES:
        content["matrix"] = induced.matrix
    else:
        content |= {
            "matrix": None,
            "moves": {"from": transitions.row, "to": transitions.col, "chance": transitions.data},
        }

    parts: list[str | Table] = []
    if induced.stationary is None:
        parts.append("A contract with a horizon has no stationary distribution.")
    else:
        title = f"{scenario.name}, policy {policy}: stationary distribution"
        parts.append(replace(table_of(induced), title=title))
        levels, shares = scale.by_level(induced.stationary)
        content["by_level"] = {"levels": levels, "stationary": shares}
        if len(scale) > 10 and len(levels) < len(scale):
            by_level = {"level": levels, "stationary": shares}
            parts.append(Table("by_level", "Summed by level", by_level, shares, {"level": "g"}))
        if not induced.unique:
            parts.append(
                "The stationary distribution depends on the starting class. This one is reached "
                "from the entry class."
            )
    if len(scale) <= 10:
        columns = {f"to {label}": induced.matrix[:, at] for at, label in enumerate(scale.classes)}
        title = "Transition matrix" + (" of the first year" if induced.stationary is None else "")
        parts.append(Table("matrix", title, {"from": scale.classes} | columns))
    parts.append(summary.indicator_table({"value": record}))
    title = f"From class {scale.classes[scale.entry]}"

    def tables() -> list[Table]:
        names = np.array(scale.classes, dtype=object)
        listed = {
            "from": names[transitions.row],
            "to": names[transitions.col],
            "chance": transitions.data,
        }
        by_year = summary.year_table(title, scale.classes, record, max_classes=None)
        main = [*(p for p in parts if isinstance(p, Table)), by_year, Table("moves", "", listed)]
        return main + _efficiency_tables(induced)

    shown = _with_efficiencies(parts, induced)
    shown.append(summary.year_table(title, scale.classes, record, max_classes=6))
    assumed = Assumed.of(scenario)
    page = Page(
        "chain",
        f"The long run on {given.subject}, with the policy “{policy}”",
        findings.of_chain(scale.classes, record),
        shown,
        lambda figures: [figures.chains("chain", scale.classes, scale.levels, {policy: record})],
    )
    export(given, out, tables, assumed, page)
    answer(content, shown, as_json, assumed, all_rows)


def _efficiency_tables(induced: solvers.Chain) -> list[Table]:
    """The efficiencies get their own files, so the other CSV files keep their released form."""
    tables = []
    if induced.efficiency is not None:
        values = [induced.efficiency, induced.responding_efficiency]
        columns: dict[str, Column] = {
            "barriers": ["held fixed", "responding"],
            "efficiency": values,
        }
        tables.append(Table("loimaranta", "", columns))
    if induced.de_pril_efficiency is not None:
        by_class: dict[str, Column] = {
            "class": induced.classes,
            "efficiency": induced.de_pril_efficiency,
        }
        tables.append(Table("de_pril", "De Pril's efficiency by starting class", by_class))
    return tables


def _with_efficiencies(parts: list[str | Table], induced: solvers.Chain) -> list[str | Table]:
    """For display, the efficiencies become a column and a row of the other tables."""
    if induced.stationary is None or induced.de_pril_efficiency is None:
        return [*parts, *_efficiency_tables(induced)]
    shown: list[str | Table] = []
    for part in parts:
        if isinstance(part, Table) and part.name == "stationary":
            de_pril = {"De Pril efficiency": induced.de_pril_efficiency}
            part = replace(part, columns={**part.columns, **de_pril})
        elif isinstance(part, Table) and part.name == "indicators":
            names = list(part.columns["indicator"])
            values = list(part.columns["value"])
            below = names.index(labels(ChainRecord)["efficiency"]) + 1
            names.insert(below, "Loimaranta efficiency, barriers responding")
            values.insert(below, induced.responding_efficiency)
            part = replace(part, columns={"indicator": names, "value": values})
        shown.append(part)
    return shown


@takes_scenario
def sample(
    given: Given,
    policy: PolicyOption = "optimal",
    method: Annotated[str, typer.Option(help="The sampling algorithm: cftp or dual.")] = "cftp",
    n: Annotated[int, typer.Option("-n", help="The number of samples.")] = 10_000,
    seed: Annotated[int, typer.Option(help="The random seed.")] = 0,
    observation: Observation = None,
    deterministic: Deterministic = True,
    vec_normalize: Statistics = None,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: JsonOption = False,
) -> None:
    """Draw perfect samples of the stationary distribution, by coupling from the past."""
    scenario = given.scenario
    chosen = given.policy(policy, vec_normalize)
    policy_options: dict[str, Any] = {"observation": observation, "deterministic": deterministic}
    with terminal.counting("sampling", n) as add:
        samples = solvers.sample(
            scenario,
            chosen,
            n,
            method=choice("method", method, SAMPLING_METHODS),
            seed=seed,
            progress=add,
            **policy_options,
        )
    with terminal.counting("the exact distribution", 1) as add:
        stationary = solvers.portfolio(scenario, chosen, progress=add, **policy_options).stationary
    record = SamplesRecord.of(samples, scenario)
    content = {"classes": scenario.scale.classes, **plain(record)}
    content |= note_model_mode(chosen, deterministic)
    columns = {**table_of(samples).columns, "exact": stationary}
    table = Table(
        "samples",
        f"{scenario.name}, policy {policy}: {n:,} samples",
        columns,
        stationary,
        entry=scenario.scale.entry,
    )
    low, high = map(text, record.mean_premium_interval)
    times = record.coalescence_time
    last = (
        f"Mean premium {text(record.mean_premium)} [{low}, {high}]; exactly "
        f"{text(float(stationary @ scenario.scale.premiums))}. Coalescence took "
        f"{times.mean:.1f} years on average and {times.max:,} at most."
    )
    assumed = Assumed.of(scenario)
    export(given, out, lambda: [table], assumed)
    answer(content | {"stationary": stationary}, [table, last], as_json, assumed, all_rows)


@takes_scenario
def portfolio(
    given: Given,
    policy: PolicyOption = "optimal",
    balance: Annotated[
        bool,
        typer.Option("--balance", help="Find the base premium at which premiums equal claims."),
    ] = False,
    observation: Observation = None,
    deterministic: Deterministic = True,
    vec_normalize: Statistics = None,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: JsonOption = False,
) -> None:
    """Show a portfolio's premiums, claims and relativities, with and without bonus hunger."""
    scenario = given.scenario
    scale = given.scenario.scale
    versions = {}
    figures = {}
    notes = []
    with_hunger = given.policy(policy, vec_normalize)
    for name, chosen in (("with hunger", with_hunger), ("without", "always")):
        with terminal.counting(f"portfolio {name}", 1) as add:
            result = solvers.portfolio(
                scenario,
                chosen,
                observation=layout_of(observation),
                deterministic=deterministic,
                progress=add,
            )
        versions[name] = PortfolioRecord.of(result)
        figures[name] = table_of(result).columns
        if balance:
            with terminal.counting("balancing", None) as add:
                found = solvers.balance(scenario, chosen, progress=add)
            balanced = BalanceRecord(found.base_premium, found.reason)
            versions[name] = replace(versions[name], balance=balanced)
            verdict = f"none, as {found.reason}" if found.reason else text(found.base_premium)
            notes.append(f"The base premium at which premiums equal claims, {name}: {verdict}.")
    columns = by_class(scale)
    for key in [key for key in figures["without"] if key not in columns]:
        columns |= {f"{key} {name}": each[key] for name, each in figures.items()}
    stationary = versions["with hunger"].stationary
    tables = [
        Table(
            "portfolio",
            f"{scenario.name}, policy {policy}: stationary distribution and relativities",
            columns,
            stationary,
            entry=scale.entry,
        ),
        replace(summary.indicator_table(versions), title="For each driver, in the long run"),
    ]
    assumed = Assumed.of(scenario)
    parts: list[str | Table] = [*tables, *notes]
    if balance:
        balances = [{"hunger": name} | plain(each.balance) for name, each in versions.items()]
        tables.append(from_rows("balance", "", balances))
    page = Page(
        "portfolio",
        f"A portfolio on {given.subject}",
        findings.of_portfolio(versions["with hunger"], versions["without"]),
        parts,
        lambda figures: [figures.portfolio(scale.classes, scale.levels, versions)],
    )
    export(given, out, lambda: tables, assumed, page)
    content = plain(versions["with hunger"]) | {"without_hunger": versions["without"]}
    content |= note_model_mode(with_hunger, deterministic)
    answer(content, parts, as_json, assumed, all_rows)
