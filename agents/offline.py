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
from bm_env.errors import refuse_unknown, warn
from bm_env.logs.log import check_is_log, fingerprint


def needed(log: Log | None) -> Log:
    if log is None:
        raise InputError("The offline track needs a log. Give log=solvers.record(...).")
    check_is_log(log)
    return log


def check_origin(log: Log, scenario: Scenario) -> None:
    """Refuse a log that the scenario could not produce, and warn of one from another scenario."""
    ours, entry = Observer(scenario), scenario.scale.entry
    pairs = {
        "the observation's parts": (_widths(log.columns), _widths(ours.columns)),
        "the discount of a step": (f"{log.discount:.10g}", f"{scenario.model.discount:.10g}"),
        "the index of the entry class": (int(log.packed[0, 0]), entry),
    }
    for what, (logged, own) in pairs.items():
        if logged != own:
            raise InputError(
                f"The log and the scenario differ in {what}: {logged} in the log, and {own} in the "
                "scenario. Give the scenario that the log was recorded on."
            )
    if log.fingerprint and log.fingerprint != fingerprint(scenario):
        warn(
            f"The log was recorded on another scenario than {scenario!r}, so the policy is learned "
            f"for that other one. The log's source is: {log.source}"
        )


def _widths(columns: Mapping[str, slice]) -> dict[str, int]:
    return {name: each.stop - each.start for name, each in columns.items()}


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

        log = needed(self.log)
        book, states = Logbook(log.columns), states_in(log)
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


@dataclass(frozen=True)
class OwnAgentOnLog(own_agent.OwnAgent):
    log: Log | None = None

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        log, function = needed(self.log), self._function()
        # The log is the budget, so only a function that names `steps` is told them.
        told = {key: x for key, x in settings.items() if key != "steps" or _takes_steps(function)}
        return Trained(own_agent.learned(self._call(log, seed, told), scenario), len(log), settings)


def _takes_steps(function: Learner) -> bool:
    return "steps" in inspect.signature(function).parameters
