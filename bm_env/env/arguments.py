"""Turns the arguments of `gymnasium.make` into a scenario, and serialises them as JSON."""

import dataclasses
import json
from collections.abc import Mapping

from gymnasium.envs.registration import EnvSpec

from bm_env.errors import InputError, refuse_unknown, warn
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.policy.observation import Layout, Observer
from bm_env.policy.training_record import TrainedOn
from bm_env.scenario.scenario import Scenario
from bm_env.terms.terms import REPLACEABLE

_OPTIONS = (
    "scenario",
    "observation",
    "exploring_starts",
    "hide_history",
    "render_mode",
    "trained_on",
)
# The arguments that an environment reads only once, when it is created.
FIXED = {*_OPTIONS, *REPLACEABLE, "max_episode_steps"} - {"render_mode", "name"}


def scenario_with(source: ScenarioLike, changes: Mapping[str, object]) -> Scenario:
    """Load the scenario and apply the environment's arguments that `Scenario.replace` takes."""
    refuse_unknown(changes, [*_OPTIONS, *REPLACEABLE], "The environment has no argument")
    for key in changes:
        if key in ("population", "gamma_shape") and changes[key]:
            warn(f"{key} has no effect on an environment, which is for one driver. Leave it out.")
    scenario = load_scenario(source)
    return scenario.replace(**changes) if changes else scenario


def observer_of(
    scenario: Scenario, layout: Layout, hide_history: bool, trained_on: ScenarioLike | None
) -> Observer:
    if trained_on is None:
        return Observer(scenario, layout, hide_history)
    record = TrainedOn.of(Observer(load_scenario(trained_on), layout, hide_history))
    observer = Observer(scenario, layout, hide_history, ranges=record.ranges_on(scenario))
    if parts := record.differences(observer):
        warn(
            "trained_on changes only how the driver is encoded. These parts of the observation "
            f"still have a different meaning than in that scenario: {', '.join(parts)}."
        )
    elif not (record.ranges or scenario.context):
        warn("trained_on has no effect, since neither scenario has a context. Leave it out.")
    return observer


def fixed(name: str) -> InputError:
    return InputError(
        f"An environment's {name} is fixed when it is made. For a curriculum, make an environment "
        "for each stage, and hand it to the learner: in Stable-Baselines3, model.set_env(env). "
        "With a context, give every stage the same trained_on."
    )


class FixedScenario:
    """Makes `scenario` read-only, since all tables and spaces are built from it."""

    observer: Observer

    @property
    def scenario(self) -> Scenario:
        return self.observer.scenario

    @scenario.setter
    def scenario(self, _: Scenario) -> None:
        raise fixed("scenario")


class _ScenarioSpec(EnvSpec):
    """Keeps the arguments as they were given, and writes the scenario out only when asked."""

    def to_json(self) -> str:
        changes = {key: value for key, value in self.kwargs.items() if key in REPLACEABLE}
        options = {key: value for key, value in self.kwargs.items() if key not in changes}
        scenario = load_scenario(options.get("scenario", "spain")).replace(**changes)
        options["scenario"] = scenario.to_dict()
        if options.get("trained_on") is not None:
            options["trained_on"] = load_scenario(options["trained_on"]).to_dict()
        if "autoreset_mode" in options:
            mode = options["autoreset_mode"]
            options["autoreset_mode"] = getattr(mode, "value", mode)
        return EnvSpec.to_json(dataclasses.replace(self, kwargs=options))


class SerialisableSpec:
    """Lets a spec's `to_json` handle a `Scenario`, a path or a severity distribution."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec
        if spec is not None:
            try:
                json.dumps(spec.kwargs)
            except TypeError:
                given = (field.name for field in dataclasses.fields(spec) if field.init)
                self._spec = _ScenarioSpec(**{name: getattr(spec, name) for name in given})
