"""The options of the commands that read an insurer's policies and claims."""

from typing import Annotated

import typer

from bm_env import InputError


def column_option(what: str) -> typer.models.OptionInfo:
    return typer.Option(help=f"The column of {what}.", rich_help_panel="Column names")


Only = Annotated[
    list[str] | None,
    typer.Option(help="COLUMN=VALUE keeps those claims, COLUMN!=VALUE the others. Repeatable."),
]
ClassColumn = Annotated[str | None, column_option("classes or premium levels")]
ExposureColumn = Annotated[str | None, column_option("time insured")]
ClaimsColumn = Annotated[str | None, column_option("numbers of claims")]
AmountColumn = Annotated[str | None, column_option("claim amounts")]
IdColumn = Annotated[str | None, column_option("policy ids, in both files; or several, as A,B")]
ClaimIdColumn = Annotated[
    str | None, column_option("claim ids, to merge the payments of one claim")
]


def filters_of(options: list[str]) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """By column, the values to keep and those to leave out."""
    kept: dict[str, list[str]] = {}
    excluded: dict[str, list[str]] = {}
    for option in options:
        left, equals, value = (part.strip() for part in option.partition("="))
        column = left.removesuffix("!").strip()
        if not (column and equals) or column[-1] in "!<>":
            raise InputError(
                f"--only {option} is not understood. Write COLUMN=VALUE for each value to keep, "
                "or COLUMN!=VALUE for each value to leave out."
            )
        (excluded if left.endswith("!") else kept).setdefault(column, []).append(value)
    return kept, excluded
