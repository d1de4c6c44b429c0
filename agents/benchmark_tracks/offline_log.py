"""The log that a learner gets on the offline track, in place of an environment."""

from collections.abc import Mapping

from agents.step_costs import StepCosts, steps_of
from bm_env import InputError, Log, Observer, Scenario
from bm_env.errors import warn
from bm_env.logs.log import check_is_log, fingerprint

_MIN_DECISIONS = 10  # of each action, below which a log gets a warning


def require_log(log: Log | None) -> Log:
    if log is None:
        raise InputError("The offline track needs a log. Give log=solvers.record(...).")
    check_is_log(log)
    return log


def check_origin(log: Log, scenario: Scenario) -> None:
    """Refuse a log that the scenario could not produce, and warn of one from another scenario."""
    ours = Observer(scenario)
    entry = scenario.scale.entry
    pairs = {
        "the observation's parts": (_widths(log.columns), _widths(ours.columns)),
        "the discount of a step": (f"{log.discount:.10g}", f"{scenario.model.discount:.10g}"),
        "the index of the entry class": (int(log.entries("class")[0, 0]), entry),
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


def warn_if_it_cannot_teach(log: Log) -> None:
    steps = steps_of(log.columns, log.packed, log.actions, log.rewards)
    costs = StepCosts(steps, log.columns["class"].stop, kinds=max(steps.kind.max() + 1, 1))
    reported = int((log.accidents & steps.reported).sum())
    if min(costs.held_losses, reported) < _MIN_DECISIONS:
        warn(
            f"This log is too thin to learn from: its held losses above the deductible number "
            f"{costs.held_losses:,}, and its reports {reported:,}. Where it shows nothing, the "
            "policy does as the log did. Record a longer log, with epsilon above 0."
        )


def _widths(columns: Mapping[str, slice]) -> dict[str, int]:
    return {name: each.stop - each.start for name, each in columns.items()}
