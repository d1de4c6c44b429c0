"""Agents for the offline track, on which a learner gets a log and no environment."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from agents import own_agent
from agents.explore_and_plan import ExploreAndPlan, warn_if_nothing_is_held
from agents.log_states import states_in
from agents.logbook import END, Logbook
from agents.own_agent import Learner
from agents.protocol import Settings, Trained, Watchers
from bm_env import BarrierPolicy, InputError, Log, Observer, Scenario
from bm_env.errors import refuse_unknown


def needed(log: Log | None, scenario: Scenario) -> Log:
    if not isinstance(log, Log):
        raise InputError("The offline track needs a log. Give log=solvers.record(...).")
    if dict(log.columns) != Observer(scenario).columns or not np.isclose(
        log.discount, scenario.model.discount, rtol=1e-12
    ):
        raise InputError(
            "The log's observations or discount are not this scenario's. Give its own."
        )
    return log


@dataclass(frozen=True)
class PlanOnLog:
    """`lspi` as on the bare track, with the log in place of its own exploration."""

    log: Log | None

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        settings = ExploreAndPlan().defaults(scenario, {})
        del settings["copies"]
        refuse_unknown(changes, settings, "On the offline track, lspi has no setting")
        return settings

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        from agents.planning import plan

        log = needed(self.log, scenario)
        book, states = Logbook(log.columns), states_in(log)
        real = np.union1d(states.before, states.after[~log.terminated])
        numbers = np.full(len(states.packed), END)
        numbers[real] = book.number(log.unpack(states.packed[real]))
        reached = np.where(log.terminated, END, numbers[states.after])
        book.add(numbers[states.before], states.kind, log.losses, log.actions, log.rewards, reached)
        places = book.place(Observer(scenario).of_quiet_states(np.arange(scenario.model.size)))
        barriers = plan(book, log.discount, settings["bins"], settings["iterations"], places)
        warn_if_nothing_is_held(barriers, len(log))
        return Trained(BarrierPolicy(scenario, barriers), len(log), settings)


@dataclass(frozen=True)
class OwnAgentOnLog(own_agent.OwnAgent):
    log: Log | None = None

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        log, function = needed(self.log, scenario), self._function()
        # The log is the budget, so only a function that names `steps` is told them.
        told = {key: x for key, x in settings.items() if key != "steps" or _takes_steps(function)}
        return Trained(own_agent.learned(self._call(log, seed, told), scenario), len(log), settings)


def _takes_steps(function: Learner) -> bool:
    return "steps" in inspect.signature(function).parameters
