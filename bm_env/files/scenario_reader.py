"""Builds scenarios from scenario files."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from bm_env import limits
from bm_env.errors import InputError, choice, located, note, warn, whole
from bm_env.files.claims.reader import read_losses
from bm_env.files.scales.reader import read_scale
from bm_env.files.schema import FileOptions, ScenarioFile, SeveritySection, validate
from bm_env.files.tables.workbook import is_workbook_file
from bm_env.files.text import check_format, read_toml
from bm_env.losses.distribution import LossLaw
from bm_env.losses.empirical import Empirical
from bm_env.losses.named import NAMED
from bm_env.native import native_throughout
from bm_env.scenario.presets import PRESETS, preset
from bm_env.scenario.scenario import Scenario
from bm_env.scenario.writer import FORMAT
from bm_env.terms.builders import moroccan_scale
from bm_env.terms.context import Context
from bm_env.terms.parts import Accidents, Driver, DriverType, Kind
from bm_env.terms.scale import Labels, Scale

_OPTIONS = tuple(FileOptions.model_fields)


def from_file(path: Path) -> Scenario:
    with located(path):
        if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet"):
            raise InputError("a scenario is a TOML file. Give tables with --scale or --losses.")
        return from_dict({"name": path.stem} | read_toml(path), path.parent)


def from_dict(content: Mapping[str, Any], folder: Path) -> Scenario:
    content = native_throughout(dict(content))
    check_format(content.get("format", FORMAT), FORMAT)
    _refuse_python(content)
    optional: dict[str, Any] = {"accidents": {}} if "context" in content else {}
    file = validate(ScenarioFile, optional | dict(content))
    context = Context(**file.context.given()) if file.context else None
    whole("the number of types in population", len(file.population), 0, limits.TYPES)
    with located("[accidents]"):
        accidents = _accidents(file.accidents.given(), context)
    with located("[driver]"):
        driver = Driver(**file.driver.given())
    with located("[scale]"):
        scale = _scale(file.scale.given(), folder)
    kinds = []
    population = []
    for number, kind in enumerate(file.kinds, 1):
        with located(f"[[kinds]] number {number}"):
            keys = kind.given()
            kinds.append(Kind(losses=_severity(keys.pop("severity", None), folder), **keys))
    for number, member in enumerate(file.population, 1):
        with located(f"[[population]] number {number}"):
            keys = member.given()
            population.append(
                DriverType(losses=_severity(keys.pop("severity", None), folder), **keys)
            )
    if not kinds and file.scale.preset and scale.kinds:
        kinds = list(preset(file.scale.preset).kinds)
    return Scenario(
        scale=scale,
        accidents=accidents,
        losses=_severity(file.severity, folder),
        driver=driver,
        kinds=kinds,
        population=population,
        name=file.name or "scenario",
        context=context,
    )


def _accidents(keys: dict[str, Any], context: Context | None) -> Accidents:
    if context is None or context.frequency is None:
        return Accidents(**keys)
    if keys.keys() & {"frequency", "probability"}:
        note("Each driver's frequency comes from [context], so that of [accidents] has no effect.")
        return Accidents(**keys)
    return Accidents(frequency=float(context.ranges["frequency"].at(0.5)), **keys)


def _refuse_python(content: Mapping[str, Any]) -> None:
    """Refuse a SciPy distribution or a utility, of which `Scenario.to_dict` stores only a name."""
    if list(content) == ["python"]:
        raise InputError(
            f"This scenario was stored with only the name of {content['python']}, which only "
            "Python can state. Build the Scenario in Python."
        )
    for key, value in content.items():
        listed = key in ("kinds", "population") and isinstance(value, list)
        for table in value if listed else [value]:
            if isinstance(table, Mapping) and key != "surcharges":
                _refuse_python(table)


def _only(keys: Mapping[str, Any], required: Sequence[str], optional: Sequence[str] = ()) -> None:
    """Check that all required keys are given, and no others except the optional ones."""
    for key in keys:
        if key not in (*required, *optional):
            raise InputError(f"{key} does not go with {' and '.join(required)}. Remove one.")
    for key in required:
        if key not in keys:
            raise InputError(f"{key} is missing. Give {' and '.join(required)}.")


def _scale(keys: dict[str, Any], folder: Path) -> Scale:
    terms = {key: keys.pop(key) for key in ("entry", "base_premium", "deductibles") if key in keys}
    if "preset" in keys:
        _only(keys, ["preset"])
        # A preset gives levels and transition rules. base_premium is the file's, by default 100.
        scale = replace(preset(choice("preset", keys["preset"], PRESETS)).scale, base_premium=100)
    elif "table" in keys:
        _only(keys, ["table"], ["levels", "level_column", "move_columns", *_OPTIONS])
        path = _path(folder, keys.pop("table"))
        scale = read_scale(
            path, base_premium=terms.get("base_premium", 100), **_for_file(path, keys)
        )
        if "deductibles" in terms and scale.deductibles.any():
            raise InputError("deductibles is given here and in the table. Keep one.")
    elif "surcharges" in keys or "cap" in keys:
        _only(keys, ["surcharges", "cap"], ["premiums"])
        scale = moroccan_scale(keys["surcharges"], keys["cap"])
        scale = replace(scale, levels=keys.get("premiums", scale.levels))
    else:
        if not keys:
            raise InputError(
                "it is empty. Give premiums and moves (the transition rules), a preset, or a table."
            )
        _only(keys, ["premiums", "moves"], ["classes", "kinds"])
        scale = Scale.from_table(**keys)
    if "entry" in terms:
        with located("entry"):
            terms["entry"] = Labels(scale.classes).index(terms["entry"])
    return replace(scale, **terms)


def _severity(section: SeveritySection | None, folder: Path) -> LossLaw | None:
    if section is None:
        return None
    keys = section.given()
    with located("[severity]"):
        if "file" in keys:
            _only(keys, ["file"], ["column", *_OPTIONS])
            path = _path(folder, keys.pop("file"))
            return read_losses(path, **_for_file(path, keys))
        if "amounts" in keys:
            _only(keys, ["amounts"], ["weights"])
            return Empirical(**keys)
        if "distribution" not in keys:
            raise InputError("distribution is missing. Give one, or a file and a column.")
        family = NAMED[choice("distribution", keys.pop("distribution").strip().lower(), NAMED)]
        if hasattr(family, "from_mean") and keys.keys() & {"mean", "cv"}:
            _only(keys, ["mean", "cv"])
            return family.from_mean(**keys)
        _only(keys, [field.name for field in fields(family)])
        return family(**keys)


def _for_file(path: Path, options: dict[str, Any]) -> dict[str, Any]:
    """Drop the key sheet if the file is not a workbook, so that stored scenarios still open."""
    if "sheet" in options and path.is_file() and not is_workbook_file(path):
        warn(f"{path} is not a workbook, so the key sheet has no effect. Remove it.")
        return options | {"sheet": None}
    return options


def _path(folder: Path, text: str) -> Path:
    path = folder / text
    # A file written on Windows is read elsewhere too.
    return folder / text.replace("\\", "/") if "\\" in text and not path.exists() else path
