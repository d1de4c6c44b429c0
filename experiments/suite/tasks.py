"""The suite's tasks and budgets. Changing either needs a new `VERSION`, and new baselines."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from agents.benchmark_tracks.own_function import Learner
from bm_env import InputError, load_scenario
from bm_env.errors import refuse_unknown, whole
from bm_env.native import native_list
from bm_env.scenario import generator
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
# The test tasks: the first 24 seeds from a million on which the myopic baseline captures under 90%
# from the entry class. Nothing may be tuned on them.
_OFFSETS = 0, 1, 2, 5, 6, 9, 10, 13, 14, 17, 18, 21, 22, 23, 24, 27, 28, 29, 31, 32, 33, 36, 37, 38
GENERATED = tuple(f"{generator.PREFIX}{1_000_000 + offset}" for offset in _OFFSETS)
_GROUPS = {"all": tuple(TASKS), "generated": GENERATED}


def is_generated(task: str) -> bool:
    """Such a task is scored from the entry class, since its other classes may be out of reach."""
    return task.startswith(generator.PREFIX)


def label(task: str) -> str:
    return named(task, _changes(task))


def _changes(task: str) -> dict[str, object]:
    """How one of the eight tasks differs from its preset."""
    changes = IDS[TASKS[task]] if task in TASKS else {}
    return {key: value for key, value in changes.items() if key != "scenario"}


def case(task: str) -> Case:
    return plan.case(label(task), load_scenario(_IDS.get(task, task)), _changes(task))


def chosen(tasks: str | Sequence[str], among: Iterable[str]) -> list[str]:
    """The names of these tasks and groups of tasks, each once."""
    by_id = {env_id: task for task, env_id in _IDS.items()}
    tasks = [by_id.get(each, each) for each in native_list(tasks)]
    if not tasks:
        raise InputError('There is no task to run. Name one, or give "all".')
    names: list[str] = []
    for task in tasks:
        if isinstance(task, str) and is_generated(task):
            names.append(load_scenario(task).name)
        else:
            refuse_unknown([task], [*_GROUPS, *among], "The suite has no task")
            names += _GROUPS.get(task, [task])
    return list(dict.fromkeys(names))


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
    return [replace(job, budgets=sizes, from_entry=is_generated(job.case.label)) for job in planned]
