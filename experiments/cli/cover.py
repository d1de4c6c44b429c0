"""The command that prices no-claims protection or another excess."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import typer

import solvers
from bm_env import Cover, InputError
from bm_env.display import from_rows, table_of, text
from bm_env.errors import warn
from experiments.cli.options import (
    AllRows,
    Given,
    JsonOption,
    Out,
    note_unused_rules,
    takes_scenario,
)
from experiments.cli.output import Page, answer, export
from experiments.output import terminal
from experiments.records.assumed import Assumed

_USUAL_PRICES = 40  # the number of prices that the search for the break-even price usually tries


@takes_scenario
def cover(
    given: Given,
    free_claims: Annotated[int, typer.Option(help="So many claims a year do not count.")] = 0,
    freezes: Annotated[
        bool, typer.Option("--freezes", help="After a free claim, the class stays where it is.")
    ] = False,
    cover_deductible: Annotated[
        float | None, typer.Option(help="The deductible (excess) with the cover.")
    ] = None,
    price: Annotated[
        float, typer.Option(help="What the cover adds to a year's premium. A discount is negative.")
    ] = 0,
    loading: Annotated[
        float, typer.Option(help="What it adds as a share of the premium. Write 10% as 0.1.")
    ] = 0,
    in_class: Annotated[
        list[str] | None, typer.Option(help="A class in which it is sold; default all. Repeatable.")
    ] = None,
    out: Out = None,
    all_rows: AllRows = False,
    as_json: JsonOption = False,
) -> None:
    """Say whether no-claims protection, or a voluntary excess, is worth its price."""
    if not (free_claims or freezes) and cover_deductible is None:
        raise InputError("The cover changes nothing. Give --free-claims N or --cover-deductible D.")
    if abs(loading) > 1:
        warn(f"--loading {loading:g} is {loading:,.0%} of the premium. Write 10% as 0.1.")
    scenario = given.scenario
    scale = given.scenario.scale
    terms = Cover(
        "cover",
        price=price,
        loading=loading,
        free_claims=free_claims,
        freezes=freezes,
        deductible=cover_deductible,
        classes=in_class or None,
    )
    given.warn_of_illustrative_premium("--base-premium")
    with terminal.counting("pricing", _USUAL_PRICES) as add:
        found = solvers.choose_cover(scenario, [terms])
        add(5)  # it is solved more finely than the other prices
        curve = found.price_curve(add)
        plain = solvers.solve(scenario)
    if scenario.mixed:
        terminal.note(
            "The table is for the one driver in [driver]. Take-up and margin are for all."
        )
    note_unused_rules([scenario.replace(scale=terms.applied_to(scale))])
    worth = found.worth[terms.name]
    buys = [each is not None for each in found.choice]
    table = table_of(found)
    table = replace(table, columns={**table.columns, "barrier without": plain.barriers})
    insurer = {"take_up": found.take_up, "margin_change": found.margin_change}
    figures = insurer | {"break_even_price": curve.break_even_price, "reason": curve.reason}
    where_sold = [
        x if is_sold else "not sold" for x, is_sold in zip(buys, terms.is_sold(scale), strict=True)
    ]
    shown = replace(table, columns={**table.columns, "buys": where_sold})
    for_driver = _for_driver(found)
    for_insurer = _for_insurer(found, curve)
    notes = []
    if scenario.accidents.gamma_shape is not None:
        figures["integration_error"] = found.integration_error
        notes.append(
            "Integrating over the gamma leaves an estimated error of "
            f"{found.integration_error:.2g} in the margin, and of up to "
            f"{curve.integration_error:.2g} at other prices."
        )
    assumed = Assumed.of(scenario)
    export(
        given,
        out,
        lambda: [table, from_rows("insurer", "", [figures]), table_of(curve)],
        assumed,
        Page(
            "cover",
            f"An optional cover on {given.subject}",
            f"{_what_it_is(terms)} {for_driver}",
            [for_insurer, shown, *notes],
            lambda x: [x.priced(curve, price)],
            "insurer",
        ),
        {"covered.toml": found.scenario.to_toml()},
    )
    content = {"classes": scale.classes, "worth": worth, "buys": buys}
    content |= {"barriers": found.barriers, "values": found.values}
    answer(content | figures, [shown, for_driver, for_insurer, *notes], as_json, assumed, all_rows)


def _what_it_is(terms: Cover) -> str:
    effects = []
    if terms.free_claims:
        claims = "first claim" if terms.free_claims == 1 else f"first {terms.free_claims} claims"
        outcome = "leave the class where it is" if terms.freezes else "not count"
        effects.append(f"makes a year's {claims} {outcome}")
    if terms.deductible is not None:
        effects.append(f"sets the deductible to {terms.deductible:,.2f}")
    amounts = [f"{terms.price:,.2f}"] * bool(terms.price or not terms.loading)
    amounts += [f"{terms.loading:.1%} of the premium"] * bool(terms.loading)
    where = f", and is sold in class {', '.join(map(str, terms.classes))}" if terms.classes else ""
    return f"The cover {' and '.join(effects)}. It adds {' plus '.join(amounts)} a year{where}."


def _for_driver(found: solvers.CoverChoice) -> str:
    bought = [label for label, name in zip(found.classes, found.choice, strict=True) if name]
    if not bought:
        return "For the driver: the cover is not worth its price in any class."
    where = f"class {', '.join(bought)}" if len(bought) <= 10 else f"{len(bought)} classes"
    return f"For the driver: buy the cover in {where}."


def _for_insurer(found: solvers.CoverChoice, curve: solvers.PriceCurve) -> str:
    message = (
        f"For the insurer: in the long run {found.take_up:.1%} of policies have the cover, and the "
        f"yearly margin per policy changes by {text(found.margin_change, ',.2f')}."
    )
    if curve.break_even_price is None:
        return f"{message} No price breaks even, because {curve.reason}."
    take_up = curve.take_up[np.abs(curve.prices - curve.break_even_price).argmin()]
    return (
        f"{message} The lowest price that sells and breaks even is {curve.break_even_price:,.2f}. "
        f"At that price {take_up:.1%} of policies have the cover."
    )
