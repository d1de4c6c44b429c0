"""The single entry point for loading a scenario from any source."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bm_env.errors import InputError, shown, suggest
from bm_env.scenario import generator
from bm_env.scenario.environments import Environment, is_environment, observer_in
from bm_env.scenario.ids import IDS
from bm_env.scenario.presets import PRESETS, preset
from bm_env.scenario.scenario import Scenario

ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any] | Environment


def load_scenario(source: ScenarioLike) -> Scenario:
    """The scenario of a `source`.

    That is a preset, "random:SEED", an environment or its id, a TOML file or its tables.
    """
    if isinstance(source, Scenario):
        return source
    if is_environment(source):
        return observer_in(source).scenario
    if isinstance(source, str) and source in PRESETS:
        return preset(source)
    if isinstance(source, str) and source.startswith(generator.PREFIX):
        return generator.random_scenario(generator.seed_in(source))
    if isinstance(source, str) and source.removeprefix("bm_env:") in IDS:
        changes = dict(IDS[source.removeprefix("bm_env:")])
        base = preset(str(changes.pop("scenario")))
        return base.replace(**changes) if changes else base
    from bm_env.files import scenario_reader  # pydantic is slow to import

    if isinstance(source, Mapping):
        return scenario_reader.from_dict(source, Path())
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"scenario is {shown(source)}. Give a preset's name, a path, a Scenario or an "
            "environment."
        )
    path = Path(source)
    if not path.suffix and not os.path.isfile(path):
        names = IDS if "BonusMalus" in str(source) else PRESETS
        fix = suggest(source, names)
        if str(source).lower().startswith("rand"):
            fix = f"For a generated scenario, write its seed as in {generator.PREFIX}7."
        raise InputError(f"{shown(str(source))} is neither a preset nor a file. {fix}")
    return scenario_reader.from_file(path)


def load_one_driver(source: ScenarioLike) -> Scenario:
    """`load_scenario`, for work that needs a single driver and so cannot accept a context."""
    scenario = load_scenario(source)
    scenario.need_one_driver()
    return scenario
