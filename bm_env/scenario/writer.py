"""Writes scenarios as scenario files."""

from dataclasses import fields
from typing import Any

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError
from bm_env.losses.distribution import LossLaw
from bm_env.terms.builders import moroccan_scale
from bm_env.terms.scale import Scale
from bm_env.terms.terms import Terms

FORMAT = 1


def to_dict(scenario: Terms, link_files: bool = False) -> dict[str, Any]:
    """The tables of a scenario file.

    A SciPy distribution or a utility is stored by name only, under the key "python".
    """

    def written(value: Any) -> Any:
        if isinstance(value, LossLaw):
            return (link_files and getattr(value, "source", None)) or value.to_dict()
        if callable(value):
            return {"python": getattr(value, "__qualname__", type(value).__name__)}
        return value.item() if isinstance(value, np.generic) else value

    def section(owner: Any) -> dict[str, Any]:
        return {
            "severity" if field.name == "losses" else field.name: written(value)
            for field in fields(owner)
            if (value := getattr(owner, field.name)) != field.default
        }

    ranges = scenario.context.ranges if scenario.context else {}
    accidents = section(scenario.accidents)
    if "frequency" in ranges:  # the scenario's own has no effect
        accidents = {key: each for key, each in accidents.items() if key == "periods"}
    content = {
        "format": FORMAT,
        "name": scenario.name,
        "scale": _scale(scenario.scale),
        "accidents": accidents,
        "severity": written(scenario.losses),
        "driver": section(scenario.driver),
        "context": {name: [span.low, span.high] for name, span in ranges.items()},
        "kinds": [section(kind) for kind in scenario.kinds],
        "population": [section(member) for member in scenario.population],
    }
    return {key: value for key, value in content.items() if value}


def _numbers(values: Floats | float) -> list[float]:
    return [int(x) if x % 1 == 0 and x < 1e15 else x for x in np.ravel(values).tolist()]


def _builder_keys(scale: Scale) -> dict[str, Any]:
    """The keys that rebuild a Moroccan scale, unless its classes or transition rules changed."""
    if not scale.recipe:
        return {}
    built = moroccan_scale(**scale.recipe)
    same_names = (built.classes, built.kinds) == (tuple(scale.classes), tuple(scale.kinds))
    if not (same_names and np.array_equal(built.moves, scale.moves)):
        return {}
    if np.array_equal(built.levels, scale.levels):
        return dict(scale.recipe)
    return scale.recipe | {"premiums": _numbers(scale.levels)}


def _scale(scale: Scale) -> dict[str, Any]:
    plain = all(
        x.isascii() and x.isdigit() and len(x) < 9 and x == str(int(x)) for x in scale.classes
    )
    labels = np.array([int(x) if plain else x for x in scale.classes], dtype=object)
    keys = _builder_keys(scale) or {
        "classes": labels.tolist(),
        "premiums": _numbers(scale.levels),
        "moves": labels[scale.moves].tolist(),
    } | ({"kinds": list(scale.kinds)} if scale.kinds else {})
    keys |= {"entry": labels[scale.entry], "base_premium": _numbers(scale.base_premium)[0]}
    if scale.deductibles.any():
        amounts = _numbers(scale.deductibles)
        keys["deductibles"] = amounts if len(set(amounts)) > 1 else amounts[0]
    return keys


def to_toml(scenario: Terms) -> str:
    lines = []
    for name, value in to_dict(scenario, link_files=True).items():
        if not isinstance(value, dict | list):
            lines.append(f"{name} = {_value(value)}")
            continue
        for table in value if isinstance(value, list) else [value]:
            _refuse_python(table)
            lines += ["", f"[[{name}]]" if isinstance(value, list) else f"[{name}]"]
            lines += [f"{key} = {_value(entry)}" for key, entry in table.items()]
    return "\n".join(lines) + "\n"


def _refuse_python(table: dict[str, Any]) -> None:
    if "python" in table:
        raise InputError(
            f"A scenario file cannot hold {table['python']}, which only Python can state. "
            "Use a named distribution or amounts, and risk_aversion."
        )


def _value(value: object) -> str:
    """TOML with one row of `moves` per line, so that a scale reads as a table."""
    if isinstance(value, dict):
        _refuse_python(value)
        pairs = (
            f"{k if k.isascii() and k.isalpha() else _value(k)} = {_value(v)}"
            for k, v in value.items()
        )
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        if value and isinstance(value[0], list):
            return "[\n" + "".join(f"    {_value(row)},\n" for row in value) + "]"
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, str):
        escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in value)
        return '"' + "".join(escaped) + '"'
    return str(value).lower()
