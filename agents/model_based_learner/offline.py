"""The model-based learner on the offline track, with a log in place of its own exploration."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from agents.benchmark_tracks.log_states import states_in
from agents.benchmark_tracks.offline_log import needed
from agents.model_based_learner.bare import BareModelBased, warn_if_nothing_is_held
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

        log = needed(self.log)
        book = EmpiricalModel(log.columns)
        states = states_in(log)
        real = np.union1d(states.before, states.after[~log.terminated])
        numbers = np.full(len(states.packed), END)
        numbers[real] = book.number(log.unpack(states.packed[real]))
        reached = np.where(log.terminated, END, numbers[states.after])
        book.add(numbers[states.before], states.kind, log.losses, log.actions, log.rewards, reached)
        places = book.place(Observer(scenario).of_quiet_states(np.arange(scenario.model.size)))
        barriers = plan(book, log.discount, settings["bins"], settings["iterations"], places)
        fix = "It needs both held and reported losses. Record a longer log, with epsilon above 0."
        warn_if_nothing_is_held(barriers, len(log), fix)
        return Trained(BarrierPolicy(scenario, barriers), len(log), settings)
