"""Describes the public interface as JSON, for `test_interface.py`.

At a release, pin what it added: python tests/interface.py > tests/data/interface/VERSION.json
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import io
import json
import shutil
import tempfile
import typing
from pathlib import Path

import gymnasium
import typer

import bm_env
import solvers
from experiments.cli import app, main

NAMES = [
    *(f"bm_env:{name}" for name in bm_env.__all__),
    *(f"solvers:{name}" for name in solvers.__all__),
    "agents.training:train",
    "agents.training:load_policy",
    "agents.vec_env:BonusMalusVecEnv",
    "experiments.calculator:calculator_page",
    "experiments.callbacks:RegretCallback",
    "experiments.evaluation:evaluate",
    "experiments.folder:load_results",
    "experiments.plots:barriers",
    "experiments.plots:learning_curve",
    "experiments.plots:stationary",
    "experiments.suite:run_suite",
    "experiments.sweep:run_experiment",
    # Saved models and environment specs name these.
    "agents.barrier_network:BarrierDQNPolicy",
    "agents.buffers:DecisionReplay",
    "agents.buffers:AccidentReplay",
    "agents.buffers:AccidentRollouts",
    "agents.features:Features",
    "agents.neural_agents.barrier_network:BarrierDQNPolicy",
    "agents.neural_agents.buffers:DecisionReplay",
    "agents.neural_agents.buffers:AccidentReplay",
    "agents.neural_agents.buffers:AccidentRollouts",
    "agents.neural_agents.features:Features",
    "bm_env.env:BonusMalusEnv",
    "bm_env.vector_env:BonusMalusVectorEnv",
    "bm_env.wrappers:ShapedReward",
]
CALLS = [
    "list",
    "show morocco --deductibles 10",
    "solve spain",
    "solve morocco --periods 2",
    "solve spain_unknown_risk",
    "solve spain --method lemaire",
    "chain spain",
    "chain spain --horizon 3",
    "sample spain -n 100",
    "portfolio spain --balance",
    "grade spain always",
    "grade spain_unknown_risk hidden.zip --hide-history",
    "compare spain --steps 2000",
    "compare spain_unknown_risk --steps 2000",
    "run experiment.toml --workers 1",
    "reproduce reporting",
    "advise spain --class 3 --loss 50",
    "study spain --vary frequency=0.1,0.2",
    "grade examples/drivers.toml rule",
    "suite --task spain --steps 2000 --seeds 1 --workers 1",
    "fit taiwan --scale examples/scale.csv --policies examples/exposure.csv "
    "--claims examples/reported.csv",
    "design spain --gamma-shape 1.5 --policy always",
    "design spain --gamma-shape 1.5 --policy always --classes 2:3 --up 1",
    "project taiwan --scale examples/scale.csv --book examples/exposure.csv --switch-to spain",
    "advise spain --class 3 --loss 50 --premium 200",
    "cover singapore --free-claims 1 --price 20",
    "record spain rule --steps 100",
    "evaluate --task spain --steps 1000 --seeds 1 --workers 1",
]
PACKAGES = ("bm_env", "solvers", "agents", "experiments")


def parameters(function):
    return [
        {"name": each.name, "kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": repr(each.default)})
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls")
    ]


def describe(name):
    """A function's parameters; or a class's, with its bases and its own public members."""
    module, _, attribute = name.partition(":")
    thing = getattr(importlib.import_module(module), attribute)
    if typing.get_origin(thing) is typing.Union:  # a type, which has a signature before Python 3.14
        return {"parameters": parameters(lambda *args, **kwargs: None)}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    ours = [base for base in thing.__mro__ if base.__module__.startswith(PACKAGES)]
    members = {}
    if dataclasses.is_dataclass(thing):
        members = {field.name: None for field in dataclasses.fields(thing)}
    for member in sorted({key for base in ours for key in vars(base) if key[0] != "_"}):
        value = getattr(thing, member)
        members[member] = parameters(value) if callable(value) else None
    own_constructor = any("__init__" in vars(base) for base in ours)
    return {
        "parameters": parameters(thing.__init__) if own_constructor else [],
        "bases": [base.__name__ for base in thing.__mro__ if base.__name__[0] != "_"],
        "members": members,
    }


def instances():
    """For what constructors set, which the classes themselves do not show."""
    from agents.training import train
    from agents.vec_env import BonusMalusVecEnv
    from experiments.callbacks import RegretCallback

    made = [
        gymnasium.make("BonusMalus-v0").unwrapped,
        gymnasium.make_vec("BonusMalus-v0", 2),
        BonusMalusVecEnv("spain", 2),
        RegretCallback("spain"),
        bm_env.Observer("spain"),
        bm_env.Observer("spain").decode(bm_env.Observer("spain").encode(0, 1.0)),
        bm_env.Empirical([1, 2]),
        solvers.chain("spain"),
        train("lspi", "spain", steps=100),
    ]
    return {type(each).__name__: each for each in made}


def commands():
    """By command: its arguments in order, and each spelling of an option with its default."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        options = [each for each in command.params if each.param_type_name == "option"]
        found[name] = {
            "arguments": [each.name for each in command.params if each not in options],
            "options": {
                spelling: {"default": str(each.default), "flag": each.is_flag}
                for each in options
                for spelling in (*each.opts, *each.secondary_opts)
            },
        }
    return found


def key_paths(content, prefix=""):
    if isinstance(content, list):
        return {path for each in content for path in key_paths(each, f"{prefix}[]")}
    if not isinstance(content, dict):
        return set()
    paths = {f"{prefix}.{key}" for key in content}
    # Which libraries are installed, and what a recipe sets, is no part of the interface.
    inner = content.keys() - {"versions", "settings"}
    return paths.union(*(key_paths(content[key], f"{prefix}.{key}") for key in inner))


@functools.cache  # each release pins the calls of those before it too
def json_keys(call):
    from stable_baselines3 import PPO

    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("experiment.toml").write_text('scenarios = ["spain"]\nsteps = 2000')
        shutil.copytree(Path(__file__).parents[1] / "examples", "examples")
        if "hidden.zip" in call:
            env = gymnasium.make("BonusMalusUnknownRisk-v0", hide_history=True)
            PPO("MlpPolicy", env, seed=0).save("hidden")
        with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
            main([*call.split(), "--json"])
    return sorted(key_paths(json.loads(printed.getvalue())))


def environments():
    return {
        name: [spec.entry_point, spec.vector_entry_point, spec.max_episode_steps, spec.kwargs]
        for name, spec in gymnasium.registry.items()
        if name.startswith("BonusMalus")
    }


if __name__ == "__main__":
    sections = {
        "names": {name: describe(name) for name in NAMES},
        "attributes": {
            name: [key for key in vars(each) if key[0] != "_"] for name, each in instances().items()
        },
        "commands": commands(),
        "json_keys": {call: json_keys(call) for call in CALLS},
        "environments": environments(),
    }
    blocks = (
        f'"{section}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for section, entries in sections.items()
    )
    print("{\n" + ",\n".join(blocks) + "\n}")
