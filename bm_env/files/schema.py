"""The keys of a scenario file and their types. Ranges are checked where the values are used."""

import dataclasses
import typing
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, create_model

from bm_env.errors import InputError, shown, suggest
from bm_env.losses.named import NAMED
from bm_env.scenario.writer import FORMAT


class FileSection(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None}


class FileOptions(FileSection):
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None


class ScaleSection(FileOptions):
    premiums: list[Any] | None = None
    moves: list[Any] | None = None
    classes: list[Any] | None = None
    kinds: list[str] | None = None
    preset: str | None = None
    table: str | None = None
    levels: str | None = None
    level_column: str | int | None = None
    move_columns: str | list[str | int] | None = None
    surcharges: dict[str, float] | None = None
    cap: float | None = None
    entry: Any = None
    base_premium: float | None = None
    deductibles: Any = None


class AccidentsSection(FileSection):
    frequency: float | None = None
    probability: float | None = None
    periods: Any = None
    gamma_shape: float | None = None


class _Severity(FileOptions):
    distribution: str | None = None
    mean: float | None = None
    cv: float | None = None
    file: str | None = None
    column: str | int | None = None
    amounts: list[float] | None = None
    weights: list[float] | None = None


# The parameters of every named distribution, so that a new one needs no entry here.
_PARAMETERS: dict[str, Any] = {
    field.name: (float | None, None)
    for family in NAMED.values()
    for field in dataclasses.fields(family)
}
if TYPE_CHECKING:
    SeveritySection = _Severity
else:
    SeveritySection = create_model("SeveritySection", __base__=_Severity, **_PARAMETERS)


class DriverSection(FileSection):
    interest: float | None = None
    discount: float | None = None
    risk_aversion: float | None = None
    loss_timing: str | None = None
    horizon: int | None = None
    prior_strength: float | None = None


class KindSection(FileSection):
    name: str
    share: float | None = None
    severity: SeveritySection | None = None
    above: float | None = None
    up_to: float | None = None
    claims: int | None = None
    compulsory: bool | None = None


class TypeSection(FileSection):
    weight: float
    rational: bool | None = None
    frequency: float | None = None
    interest: float | None = None
    risk_aversion: float | None = None
    severity: SeveritySection | None = None


class ContextSection(FileSection):
    frequency: Any = None
    loss_factor: Any = None


class ScenarioFile(FileSection):
    format: int = FORMAT
    name: str | None = None
    scale: ScaleSection
    accidents: AccidentsSection
    severity: SeveritySection | None = None
    driver: DriverSection
    context: ContextSection | None = None
    kinds: list[KindSection] = []
    population: list[TypeSection] = []


Schema = TypeVar("Schema", bound=FileSection)

_TYPES = {
    "float": "a number, without quotes",
    "int": "a whole number",
    "string": "text, in quotes",
    "bool": "true or false",
    "list": "a list, in square brackets (or [[tables]])",
}


def validate(schema: type[Schema], content: Mapping[str, Any]) -> Schema:
    """The content as a schema, or one error that names the key and the fix."""
    try:
        return schema.model_validate(dict(content))
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and the misspelling is the cause.
        fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    *parents, last = path = fault["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)[1:]
    if fault["type"] == "missing":
        raise InputError(f"{key} is missing. Add it; `bm-env show spain` prints a scenario.")
    if fault["type"] != "extra_forbidden":
        wanted = _TYPES.get(fault["type"].split("_")[0], "a table of keys")
        raise InputError(f"{key} is {shown(fault['input'])}. Give {wanted}.")
    owner: type[FileSection] = schema
    for part in parents:
        if isinstance(part, str):
            owner = _section_in(owner, part) or owner
    for name in schema.model_fields:
        if (home := _section_in(schema, name)) and last in home.model_fields:
            raise InputError(f"{key} is not a known key there. Move {last} to [{name}].")
    raise InputError(f"{key} is not a known key. {suggest(last, owner.model_fields)}")


def _section_in(owner: type[FileSection], key: str) -> type[FileSection] | None:
    annotation = owner.model_fields[key].annotation
    options: Any = (annotation, *typing.get_args(annotation))
    return next(
        (x for x in options if type(x) is type(FileSection) and issubclass(x, FileSection)), None
    )
