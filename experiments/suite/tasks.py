"""The suite's tasks and budgets. Changing either needs a new `VERSION`, and new baselines."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from agents.benchmark_tracks.own_function import Learner
from bm_env import InputError, load_scenario
from bm_env.errors import refuse_unknown, whole
from bm_env.native import native_list
from bm_env.scenario.ids import IDS
from experiments.sweep import plan
from experiments.sweep.jobs import Case
from experiments.sweep.training_job import TrainingJob
from solvers.insurer.studies import named

VERSION = 1
BUDGETS = (10_000, 100_000, 1_000_000)
# Each task is defined by an environment id, whose episodes never change.
TASKS = {
    "spain": "BonusMalusSpain-v0",
    "ladder_6": "BonusMalusLadderSix-v0",
    "switzerland": "BonusMalusSwitzerlandFrequent-v0",
    "taiwan": "BonusMalusTaiwanFrequent-v0",
    "belgium": "BonusMalusBelgiumMonthly-v0",
    "morocco": "BonusMalusMorocco-v0",
    "france": "BonusMalusFrance-v0",
    "spain_unknown_risk": "BonusMalusUnknownRisk-v0",
}
EXTRA = {"drivers": "BonusMalusDrivers-v0"}  # outside the aggregate
_IDS = TASKS | EXTRA


def label(task: str) -> str:
    return task if task in EXTRA else named(task, _changes(task))


def _changes(task: str) -> dict[str, object]:
    return {key: value for key, value in IDS[_IDS[task]].items() if key != "scenario"}


def case(task: str) -> Case:
    parameters = {} if task in EXTRA else _changes(task)
    return plan.case(label(task), load_scenario(_IDS[task]), parameters)


def chosen(tasks: str | Sequence[str], among: Iterable[str]) -> list[str]:
    by_id = {env_id: task for task, env_id in _IDS.items()}
    tasks = [by_id.get(each, each) for each in native_list(tasks)]
    refuse_unknown(tasks, ["all", *among], "The suite has no task")
    if not tasks:
        raise InputError('There is no task to run. Name one, or give "all".')
    return list(dict.fromkeys(x for each in tasks for x in (TASKS if each == "all" else [each])))


def budgets(steps: int) -> tuple[int, ...]:
    """The suite's budgets below `steps`, and then `steps`."""
    steps = whole("steps", steps, 1, BUDGETS[-1])
    return (*(budget for budget in BUDGETS if budget < steps), steps)


def jobs(
    tasks: str | Sequence[str],
    agents: Sequence[plan.AgentEntry],
    seeds: Sequence[int],
    steps: int,
    functions: Mapping[str, Learner | None] | None = None,
) -> list[TrainingJob]:
    """Each job trains for `steps`, and from scratch for each smaller budget of the suite."""
    tasks = chosen(tasks, _IDS)
    sizes = budgets(steps)
    if any("steps" in agent.settings for agent in agents):
        raise InputError("In the suite all agents have one budget. Give it with --steps.")
    tables = [agent.name for agent in agents if agent.name in ("model-based", "lspi", "q-learning")]
    if tables and "drivers" in tasks:
        raise InputError(
            f"{tables[0]} learns a table for one driver. For the task drivers, give --agent "
            "barrier-dqn, dqn, ppo, a2c or one of your own."
        )
    budgeted = [
        agent.model_copy(update={"settings": agent.settings | {"steps": sizes[-1]}})
        for agent in agents
    ]
    planned = plan.jobs([case(task) for task in tasks], budgeted, seeds, functions=functions)
    return [replace(job, budgets=sizes) for job in planned]
