"""The model-based learner on the offline track, with a log in place of its own exploration."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from agents.benchmark_tracks.log_states import states_in
from agents.benchmark_tracks.offline_log import require_log, warn_if_it_cannot_teach
from agents.model_based_learner.bare import BareModelBased
from agents.model_based_learner.empirical_model import END, EmpiricalModel
from agents.protocol import Settings, Trained, Watchers
from bm_env import BarrierPolicy, Log, Observer, Scenario
from bm_env.errors import refuse_unknown


@dataclass(frozen=True)
class OfflineModelBased:
    log: Log | None

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        settings = BareModelBased().defaults(scenario, {})
        del settings["copies"]
        refuse_unknown(changes, settings, "On the offline track, model-based has no setting")
        return settings

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        from agents.model_based_learner.planning import plan

        log = require_log(self.log)
        warn_if_it_cannot_teach(log)
        empirical_model = EmpiricalModel(log.columns)
        states = states_in(log)
        real = np.union1d(states.before, states.after[~log.terminated])
        numbers = np.full(len(states.packed), END)
        numbers[real] = empirical_model.index_states(log.unpack(states.packed[real]))
        reached = np.where(log.terminated, END, numbers[states.after])
        empirical_model.add(
            numbers[states.before], states.kind, log.losses, log.actions, log.rewards, reached
        )
        coordinates = empirical_model.coordinates_of(
            Observer(scenario).of_quiet_states(np.arange(scenario.model.size))
        )
        barriers = plan(
            empirical_model, log.discount, settings["bins"], settings["iterations"], coordinates
        )
        return Trained(BarrierPolicy(scenario, barriers), len(log), settings)
