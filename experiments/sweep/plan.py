"""From an experiment file to its jobs. Everything is checked before anything runs."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from agents import training
from agents.benchmark_tracks.own_function import Learner, is_own
from bm_env import InputError, Scenario, limits, load_scenario
from bm_env.errors import located, shown, suggest, warn, whole
from bm_env.files.schema import FileSection, validate
from bm_env.files.text import check_format, read_toml
from bm_env.native import native_throughout
from bm_env.scenario.presets import PRESETS
from bm_env.terms.terms import WHOLE_PARTS
from experiments.own_code import OwnCode
from experiments.records.as_json import Json
from experiments.sweep.jobs import Case
from experiments.sweep.training_job import TrainingJob
from solvers.insurer.studies import named

FORMAT = 1
DEFAULT_AGENT = "lspi"  # the older name of model-based, which programs expect in results


class ExperimentFile(FileSection):
    format: int = FORMAT
    scenarios: list[Any]
    agents: list[Any] = [DEFAULT_AGENT]  # noqa: RUF012
    seeds: Any = 1
    steps: int | None = None
    track: str | None = None
    grid: dict[str, Any] = {}  # noqa: RUF012


class AgentEntry(FileSection):
    name: str
    label: str | None = None
    plain: bool = False
    track: str | None = None
    settings: dict[str, Any] = {}  # noqa: RUF012

    @property
    def title(self) -> str:
        if self.plain:
            return f"{self.name} plain"
        return f"{self.name} {self.track}" if self.track in ("bare", "offline") else self.name


def read_experiment(path: Path) -> list[TrainingJob]:
    with located(path):
        content = read_toml(path)
        check_format(content.get("format", FORMAT), FORMAT)
        file = validate(ExperimentFile, content)
        if not (file.scenarios and file.agents):
            raise InputError("scenarios or agents is empty. List at least one of each.")
        seeds = seed_list(file.seeds)
        by_agent = {key: axes for key, axes in file.grid.items() if isinstance(axes, dict)}
        points = _points({key: axes for key, axes in file.grid.items() if key not in by_agent})
        agents = _agents(file, by_agent)
        count = len(file.scenarios) * len(points) * len(agents) * len(seeds)
        whole("the number of runs", count, 1, limits.RUNS)
        cases = [case for entry in file.scenarios for case in _cases(entry, points, path.parent)]
        return jobs(cases, agents, seeds, path.parent)


def seed_list(seeds: object) -> list[int]:
    seeds = native_throughout(seeds)
    if not isinstance(seeds, list | tuple | range) or not seeds:
        return list(range(whole("seeds", seeds, 1, limits.RUNS)))
    return list(dict.fromkeys(whole("a seed", seed, 0, 2**32 - 1) for seed in seeds))


def _points(axes: Json) -> list[Json]:
    for key, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"grid.{key} is {shown(values)}. Give a list of values.")
    whole("the number of grid points", math.prod(map(len, axes.values())), 1, limits.RUNS)
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _cases(entry: object, points: list[Json], folder: Path) -> list[Case]:
    own = dict(entry) if isinstance(entry, dict) else {"scenario": entry}
    source = own.pop("scenario", None)
    if not isinstance(source, str):
        raise InputError(
            f"scenarios holds {shown(entry)}. Give a name, a path, or {{ scenario = ... }}."
        )
    is_preset = source in PRESETS or not (Path(source).suffix or (folder / source).exists())
    scenario = load_scenario(source if is_preset else folder / source)
    cases = []
    for parameters in (own | point for point in points):
        label = named(scenario.name, parameters)
        with located(label):
            if fixed := [key for key in parameters if key in WHOLE_PARTS]:
                raise InputError(
                    f"{fixed[0]} cannot be varied here. Write a scenario file for each."
                )
            if parameters.get("gamma_shape") is not None:
                warn("gamma_shape has no effect on an agent, which is one driver. Leave it out.")
            varied = scenario.without_portfolio().replace(**parameters)
            cases.append(case(label, varied, parameters))
    return cases


def case(label: str, scenario: Scenario, parameters: Json) -> Case:
    """A case without the scenario's population, since an agent is one driver."""
    return Case(label, scenario.without_portfolio(), parameters)


def _agents(file: ExperimentFile, grids: Json) -> list[AgentEntry]:
    entries = [entry if isinstance(entry, dict) else {"name": entry} for entry in file.agents]
    with located("agents"):
        given = [validate(AgentEntry, {"track": file.track} | entry) for entry in entries]
    names = [agent.name for agent in given]
    if unknown := [name for name in grids if name not in names]:
        raise InputError(
            f"grid.{unknown[0]} is for no agent in the list. {suggest(unknown[0], names)}"
        )
    agents = []
    for agent in given:
        for point in _points(grids.get(agent.name, {})):
            label = agent.label or named(agent.title, agent.settings)
            settings = (
                ({} if file.steps is None else {"steps": file.steps}) | agent.settings | point
            )
            changes = {"label": named(label, point), "settings": settings}
            agents.append(agent.model_copy(update=changes))
    return agents


def jobs(
    cases: Sequence[Case],
    agents: Sequence[AgentEntry],
    seeds: Sequence[int],
    folder: Path = Path(),
    functions: Mapping[str, Learner | None] | None = None,
) -> list[TrainingJob]:
    """A job for each case, agent and seed. An agent's file is looked up in `folder`.

    `functions` holds, by name, the agents that were given as functions.
    """
    labels = [agent.label or agent.title for agent in agents]
    for what, names in (("scenarios", [each.label for each in cases]), ("agents", labels)):
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"{what} holds {shown(twice)} twice. Remove or rename one.")
    whole("the number of runs", len(cases) * len(agents) * len(seeds), 1, limits.RUNS)
    own = dict.fromkeys(agent.name for agent in agents if is_own(agent.name))
    codes = {name: OwnCode.find(name, folder, (functions or {}).get(name)) for name in own}
    result = []
    for each in cases:
        with located(each.label), each.scenario.compiled() as scenario:
            for agent, label in zip(agents, labels, strict=True):
                track = training.track_of(agent.track, agent.plain)
                settings = training.settings_for(
                    agent.name, scenario, agent.settings, agent.plain, track
                )
                job = TrainingJob(
                    case=each,
                    agent=agent.name,
                    settings=settings,
                    seed=0,
                    code=codes.get(agent.name),
                    label=label,
                    track=track,
                    plain=agent.plain,
                    chosen=frozenset(agent.settings),
                )
                result += [replace(job, seed=seed) for seed in seeds]
    return result
