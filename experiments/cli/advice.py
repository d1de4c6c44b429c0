"""Commands for a driver who has had an accident."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import solvers
from bm_env import InputError
from bm_env.display import Column, Table, table_of, text
from bm_env.errors import warn
from experiments.cli.options import Given, JsonOption, takes_scenario
from experiments.cli.output import answer
from experiments.output import ownership, terminal
from experiments.records.assumed import Assumed


@takes_scenario
def advise(
    given: Given,
    class_label: Annotated[
        str,
        typer.Option("--class", help="Your class. On a scale with memory, the level is enough."),
    ],
    loss: Annotated[float, typer.Option(help="The amount of this loss.")],
    premium: Annotated[
        float | None, typer.Option(help="Your premium this year, in place of the base premium.")
    ] = None,
    month: Annotated[int, typer.Option(help="The month of the contract's year, 1 to 12.")] = 1,
    claims: Annotated[
        str,
        typer.Option(
            help="The claims reported so far this year: N, or KIND=N,KIND=N.", metavar="N"
        ),
    ] = "0",
    kind: Annotated[
        str | None, typer.Option(help="The kind of this loss. By default, every kind that fits.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Say whether to report one loss, and how much that choice saves."""
    scenario = given.one_driver()
    earlier = _claims(claims)
    with terminal.progress("solving", None):
        advice = solvers.advise(
            scenario, class_label, loss, month=month, claims=earlier, kind=kind, premium=premium
        )
    first = advice.cases[0]
    if premium is None:
        given.warn_of_illustrative_premium("--premium")
    else:
        if given.premium_from == "option":
            warn("--premium takes the place of --base-premium.")
        level = scenario.scale.levels[scenario.scale.classes.index(first.class_label)]
        scenario = scenario.replace(base_premium=100 * premium / level)
    labels = {case.class_label for case in advice.cases}
    class_label = first.class_label if len(labels) == 1 else first.class_label.rpartition("/")[0]
    if month > 1 and scenario.accidents.periods == 1:
        terminal.note("With periods = 1 the month has no effect. --periods 12 gives it one.")
    if earlier and isinstance(earlier, int) and len(scenario.scale.kinds) > 1:
        terminal.note(
            "The earlier claims are taken to be of this loss's kind. See --claims KIND=N."
        )
    table = table_of(advice)
    columns = {key: each for key, each in table.columns.items() if key != "kind" or scenario.kinds}
    cases = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    asked = f"A loss of {text(loss, ',.2f')} in class {class_label}, month {month}"
    asked += f", after {claims} claim(s)" if earlier else ""
    parts: list[str | Table] = [f"{asked}: {_verdict(advice, loss)}"]
    if len(cases) > 1:
        parts.append(replace(table, columns=columns))
    if advice.premiums_if_reported and advice.premiums_if_held and advice.barrier is not None:
        parts += _paths(first, scenario.driver.neutral)
    elif len(cases) > 1:
        parts.append("To see your next premiums, choose one case with --class or --kind.")
    content = {"report": advice.report, "barrier": advice.barrier, "saving": advice.saving}
    paths = "premiums_if_reported", "premiums_if_held"
    content |= {key: getattr(advice, key) for key in paths}
    full = [
        row | {key: getattr(case, key) for key in paths}
        for row, case in zip(cases, advice.cases, strict=True)
    ]
    answer(content | {"cases": full}, parts, as_json, Assumed.of(scenario))


def _claims(written: str) -> int | dict[str, int]:
    try:
        if "=" not in written:
            return int(written)
        pairs = (each.split("=") for each in written.split(","))
        return {kind.strip(): int(count) for kind, count in pairs}
    except ValueError:
        raise InputError(
            f"--claims {written} is not understood. Write N, or KIND=N,KIND=N."
        ) from None


def _verdict(advice: solvers.Advice, loss: float) -> str:
    if advice.report is None:
        return "it depends on the case."
    if all(case.compulsory for case in advice.cases):
        return "report it. This kind must be reported."
    action = "report it" if advice.report else "pay it yourself"
    savings = [case.saving for case in advice.cases if case.saving is not None]
    if not savings:
        return f"{action}. A claim leads to a better class here."
    span = " to ".join(dict.fromkeys(text(each, ",.2f") for each in (min(savings), max(savings))))
    barrier = (
        "" if advice.barrier is None else f" Report a loss above {text(advice.barrier, ',.2f')}."
    )
    if not advice.report and loss <= (deductible := min(x.deductible for x in advice.cases)):
        action += (
            f". It is within your deductible of {deductible:,.2f}, so the insurer would pay nothing"
        )
    return f"{action}. That saves {span}, in today's money.{barrier}"


def _paths(case: solvers.AdviceCase, neutral: bool) -> list[str | Table]:
    reported = np.array(case.premiums_if_reported)
    held = np.array(case.premiums_if_held)
    columns: dict[str, Column] = {"years from now": range(1, len(held) + 1)}
    columns |= {"if you claim": reported, "if you pay": held, "difference": reported - held}
    title = "Your next premiums, if you have no other accident"
    money = dict.fromkeys(list(columns)[1:], ",.2f")
    message = (
        f"A claim adds {(reported - held).sum():,.2f} to these premiums. Discounted to the day on "
        f"which you pay the loss, that is worth {case.extra_premiums:,.2f}."
    )
    if case.deductible:
        message += f" You would also pay the deductible of {case.deductible:,.2f}."
    rest = case.barrier - case.deductible - case.extra_premiums
    if not case.compulsory and np.isfinite(rest) and abs(rest) >= 0.005:
        message += (
            f" The barrier is {abs(rest):,.2f} {'higher' if rest > 0 else 'lower'} than "
            f"{'the two together' if case.deductible else 'that'}, because later accidents would "
            f"change both paths{'' if neutral else ' and you are risk averse'}."
        )
    return [Table("premiums", title, columns, formats=money), message]


@takes_scenario
def calculator(
    given: Given,
    out: Annotated[Path, typer.Option(help="The HTML file to write.")] = Path("calculator.html"),
    as_json: JsonOption = False,
) -> None:
    """Write a page that tells a driver whether to claim. It works offline and on a phone."""
    from experiments.calculator import calculator_page
    from experiments.calculator.grid import PREMIUM_RANGE

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is {out}. Give a file name that ends in .html.")
    scenario = given.one_driver()
    if given.scale_file:
        scenario = scenario.replace(name=given.scale_file.name)
    ownership.prepare(out.parent)
    with terminal.counting("solving", None) as add:
        page = calculator_page(scenario, progress=add)
    if earlier := ownership.write_files(out.parent, {out.name: page}, f"calculator {out.name}"):
        terminal.note(earlier)
    low, high = (scenario.scale.base_premium * each for each in PREMIUM_RANGE)
    message = (
        f"Wrote {out}. It needs no other file, so you can send it to anybody. It covers base "
        f"premiums from {low:,.2f} to {high:,.2f}, which --base-premium changes."
    )
    answer({"page": str(out)}, [message], as_json, Assumed.of(scenario))
