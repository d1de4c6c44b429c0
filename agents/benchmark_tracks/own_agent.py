"""A user's own function as an agent on each track."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass

from agents.benchmark_tracks.bare_env import Budget, EnvMaker
from agents.benchmark_tracks.offline_log import require_log
from agents.benchmark_tracks.own_function import Learner, load
from agents.protocol import Settings, Trained, Watchers
from agents.seeding import seeded
from bm_env import Log, Observer, Policy, Scenario
from bm_env.errors import InputError, shown
from bm_env.policy.training_record import TrainedOn

_WRONG_TRACK_ERRORS = "'(Scenario|Log)' object is not callable|unexpected keyword argument 'steps'"


@dataclass(frozen=True)
class OwnAgent:
    learner: str | Learner

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        return {"steps": 100_000}  # the function checks its other settings itself

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        policy = self._call(scenario, seed, settings)
        steps = policy.num_timesteps if hasattr(policy, "num_timesteps") else settings["steps"]
        return Trained(policy, int(steps), settings)

    def _function(self) -> Learner:
        return load(self.learner) if isinstance(self.learner, str) else self.learner

    def _call(self, given: Scenario | EnvMaker | Log, seed: int, settings: Settings) -> Policy:
        function = self._function()
        try:
            with seeded(seed):
                policy = function(given, seed=seed, **settings)
        except TypeError as error:
            if not re.search(_WRONG_TRACK_ERRORS, str(error)):
                raise
            raise InputError(
                f"The agent may be written for another track ({error}). The aided track calls "
                "learn(scenario, seed=, steps=), --track bare calls learn(make_env, seed=, "
                "steps=), and --track offline calls learn(log, seed=)."
            ) from error
        if policy is None:
            name = getattr(function, "__name__", "The agent")
            raise InputError(f"{name} returned None. End it by returning its policy.")
        return policy


class BareOwnAgent(OwnAgent):
    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        budget = Budget(settings["steps"], watchers.moves)
        policy = self._call(EnvMaker(scenario, budget, seed), seed, settings)
        return Trained(learned(policy, scenario), budget.spent, settings)


@dataclass(frozen=True)
class OfflineOwnAgent(OwnAgent):
    log: Log | None = None

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        log = require_log(self.log)
        function = self._function()
        # The log is the budget, so `steps` is passed only to a function that names it.
        arguments = {
            key: x for key, x in settings.items() if key != "steps" or _takes_steps(function)
        }
        return Trained(learned(self._call(log, seed, arguments), scenario), len(log), settings)


def _takes_steps(function: Learner) -> bool:
    return "steps" in inspect.signature(function).parameters


def learned(policy: Policy, scenario: Scenario) -> Policy:
    """Check the policy of an agent that was not told the scenario."""
    if isinstance(policy, str):
        raise InputError(
            f"The agent returned {shown(policy)}, which it did not learn. On this track "
            "return a model, a function or barriers."
        )
    if hasattr(policy, "num_timesteps"):  # its space lacks this record, so add it for saving
        TrainedOn.of(Observer(scenario)).attach_to_model(policy)
    return policy
