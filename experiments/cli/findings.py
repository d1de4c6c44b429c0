"""The sentence or two with which each command's page opens."""

from collections.abc import Sequence

import numpy as np

import solvers
from bm_env.display import text
from experiments.records.indicators import ChainRecord, PortfolioRecord


def _money(amount: float | None) -> str:
    return text(amount, ",.2f")


def of_solution(solution: solvers.Solution) -> str:
    scale = solution.scenario.scale
    barriers = solution.barriers
    kinds = solution.scenario.kinds
    loss = f"loss of the kind “{kinds[0].name}”" if len(kinds) > 1 else "loss"
    return (
        f"A new driver, in class {scale.classes[scale.entry]}, does best to claim only for a "
        f"{loss} above {_money(barriers[scale.entry])}. Over all classes, that barrier runs from "
        f"{_money(barriers.min())} to {_money(barriers.max())}."
    )


def of_chain(classes: Sequence[str], record: ChainRecord) -> str:
    premiums = record.premium_by_year
    start = f"A new driver pays a premium of {_money(premiums[0])}"
    if record.stationary is None:
        return f"{start}, and {_money(premiums[-1])} on average {len(premiums) - 1} years later."
    commonest = int(np.argmax(record.stationary))
    return (
        f"{start}, and {_money(record.mean_premium)} on average in the long run. The commonest "
        f"class is then {classes[commonest]}, with {record.stationary[commonest]:.1%} of drivers."
    )


def of_portfolio(with_hunger: PortfolioRecord, without: PortfolioRecord) -> str:
    books = with_hunger.books
    return (
        f"In the long run {text(books.unreported_accidents, '.1%')} of accidents go unreported. "
        f"For each driver and year, the insurer takes {_money(books.premium)} in premiums and pays "
        f"{_money(books.claims_paid)} in claims, against {_money(without.books.premium)} and "
        f"{_money(without.books.claims_paid)} without bonus hunger."
    )


def of_study(rows: Sequence[solvers.StudyRow]) -> str:
    def share(row: solvers.StudyRow) -> str:
        return f"{text(row.books.unreported_accidents, '.1%')} for {row.label}"

    ordered = sorted(rows, key=lambda row: row.books.unreported_accidents or 0)
    premiums = [row.books.premium for row in rows]
    if len(rows) == 1:
        return (
            f"In the long run, the share of accidents that go unreported is {share(rows[0])}. The "
            f"mean premium is {_money(premiums[0])}."
        )
    return (
        f"In the long run, the share of accidents that go unreported runs from {share(ordered[0])} "
        f"to {share(ordered[-1])}. The mean premium runs from {_money(min(premiums))} to "
        f"{_money(max(premiums))}."
    )


def of_design(found: solvers.Design) -> str:
    present = found.present
    new_share, old_share = (1 - x.rescaled_error / found.flat_error for x in (found, present))
    return (
        f"The new levels run from {found.levels.min():.1f} to {found.levels.max():.1f}, and the "
        f"present ones from {present.levels.min():.1f} to {present.levels.max():.1f}. At the same "
        f"mean level, the new ones price {new_share:.1%} of the variance in drivers' risk, against "
        f"{old_share:.1%} today. They leave {text(found.books.unreported_accidents, '.1%')} of "
        f"accidents unreported, against {text(present.books.unreported_accidents, '.1%')} today."
    )


def of_fit(found: solvers.Fit) -> str:
    low, high = found.intervals["unreported_accidents"]
    if found.verdict == "hunger":
        return (
            f"These claims show bonus hunger. We estimate that {found.unreported_accidents:.1%} of "
            f"accidents go unreported, with a 95% interval from {low:.1%} to {high:.1%}."
        )
    bound = f" At most {high:.1%} of accidents go unreported, with 95% confidence." * (high < 1)
    if found.verdict == "no hunger":
        return f"These claims show no bonus hunger.{bound}"
    return f"These claims cannot tell whether there is bonus hunger.{bound}"


def of_rules(found: solvers.RuleDesigns) -> str:
    best = found.best
    unreported = (text(x.books.unreported_accidents, ".1%") for x in (best.design, found.present))
    return (
        f"The best rules tried have {best.classes} classes, and lead {best.up} up for a claim. "
        f"They "
        f"price {best.design.variance_priced:.1%} of the variance in drivers' risk, against "
        f"{found.present_variance_priced:.1%} today at the same mean level. They leave "
        f"{next(unreported)} of accidents unreported, against {next(unreported)} today."
    )


def of_projection(found: solvers.Projection) -> str:
    def course(projection: solvers.Projection) -> str:
        first, last = (text(x, ".1%") for x in projection.loss_ratio[[0, -1]])
        return f"{first} in year 0" + f" and {last} in year {final}" * (final > 0)

    final = len(found.claims) - 1
    if found.unchanged is None:
        return (
            f"The loss ratio is {course(found)}. By then the book has {found.policies[-1]:,.0f} "
            f"policies, and a premium income of {found.premium_income[-1]:,.0f}."
        )
    return (
        f"With the switch, the loss ratio is {course(found)}, against {course(found.unchanged)} "
        f"without it. In year {final}, {text(found.unreported_accidents[-1], '.1%')} of accidents "
        f"go unreported, against {text(found.unchanged.unreported_accidents[-1], '.1%')}."
    )
