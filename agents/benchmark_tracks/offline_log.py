"""The log that a learner gets on the offline track, in place of an environment."""

from agents.benchmark_tracks.log_slips import warn_of_slips
from agents.step_costs import StepCosts, steps_of
from bm_env import InputError, Log
from bm_env.errors import warn
from bm_env.logs.log import check_is_log

_MIN_DECISIONS = 10  # of each action, below which a log gets a warning


def require_log(log: Log | None) -> Log:
    if log is None:
        raise InputError("The offline track needs a log. Give log=solvers.record(...).")
    check_is_log(log)
    return log


def warn_if_it_cannot_teach(log: Log) -> None:
    warn_of_slips(log)
    steps = steps_of(log.columns, log.packed, log.actions, log.rewards)
    costs = StepCosts(steps, log.columns["class"].stop, kinds=max(steps.kind.max() + 1, 1))
    reported = int((log.accidents & steps.reported).sum())
    if min(costs.held_losses, reported) < _MIN_DECISIONS:
        warn(
            f"This log is too thin to learn from: its held losses above the deductible number "
            f"{costs.held_losses:,}, and its reports {reported:,}. Where it shows nothing, the "
            "policy does as the log did. Record a longer log, with epsilon above 0."
        )
