"""The single entry point for loading a scenario from any source."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bm_env.errors import InputError, shown, suggest
from bm_env.scenario.presets import PRESETS, preset
from bm_env.scenario.scenario import Scenario

ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]


def load_scenario(source: ScenarioLike) -> Scenario:
    """Load a scenario from `source`: a preset's name, a TOML file, or such a file's tables."""
    if isinstance(source, Scenario):
        return source
    if isinstance(source, str) and source in PRESETS:
        return preset(source)
    from bm_env.files import scenario_reader  # pydantic is slow to import

    if isinstance(source, Mapping):
        return scenario_reader.from_dict(source, Path())
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"scenario is {shown(source)}. Give a preset's name, a path or a Scenario."
        )
    path = Path(source)
    if not path.suffix and not os.path.isfile(path):
        raise InputError(
            f"{shown(str(source))} is neither a preset nor a file. {suggest(source, PRESETS)}"
        )
    return scenario_reader.from_file(path)


def load_one_driver(source: ScenarioLike) -> Scenario:
    """`load_scenario`, for work that needs a single driver and so cannot accept a context."""
    scenario = load_scenario(source)
    scenario.need_one_driver()
    return scenario
