"""Train any agent by name, and save or load what it learned."""

import importlib
import importlib.util
import io
import json
import os
import sys
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents import lspi, q_learning
from agents.experience import Watch
from bm_env import BarrierPolicy, InputError, Observer, Scenario, limits, read_barriers
from bm_env.errors import located, shown, suggest, whole
from bm_env.files import barrier_file
from bm_env.files.text import check_format, read_bytes
from bm_env.loading import ScenarioLike, load_scenario

AGENTS = ("lspi", "q-learning", "ppo", "dqn", "a2c")
_NUMPY: dict[str, Any] = {"lspi": lspi, "q-learning": q_learning}
_MODEL_FORMAT = 1
_COUNTS = {
    "steps": (1, limits.STEPS),
    "copies": (1, 1_000_000),
    "episode_steps": (1, limits.STEPS),
    "bins": (2, 1024),
    "iterations": (1, 10_000),
}


@dataclass(frozen=True)
class Trained:
    policy: Any  # `solvers.grade` takes it
    steps: int
    settings: dict[str, Any]


def _sb3(purpose: str) -> Any:
    if importlib.util.find_spec("stable_baselines3") is None:
        raise InputError(
            f'{purpose} needs Stable-Baselines3. In the bm-env folder run: pip install ".[sb3]" '
            "(the extra is bm-env[sb3]). The agents lspi and q-learning run without it."
        )
    return importlib.import_module("agents.sb3")


def factory(agent: str) -> Any:
    module, _, name = agent.partition(":")
    sys.path.append(os.getcwd())  # a console script does not look in the current folder
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"The agent {shown(agent)} cannot be loaded: {error}. Give module:function, with the "
            "module installed or in the current folder."
        ) from None
    finally:
        sys.path.reverse()
        sys.path.remove(os.getcwd())
        sys.path.reverse()


def settings_for(
    agent: str, scenario: Scenario, changes: Mapping[str, Any], plain: bool = False
) -> dict[str, Any]:
    """The recipe's settings for this scenario, with the user's changes. It checks their names."""
    Observer(scenario)  # refuses a scenario that has no environment
    if ":" in agent:
        factory(agent)
        settings, others = {"steps": 100_000}, list(changes)
    elif agent in _NUMPY:
        settings, others = _NUMPY[agent].defaults(scenario), []
    elif agent in AGENTS:
        recipes = _sb3(agent)
        settings, others = recipes.defaults(agent, scenario, plain), recipes.keys(agent)
    else:
        raise InputError(f"There is no agent {shown(agent)}. {suggest(agent, AGENTS)}")
    if plain and (agent in _NUMPY or ":" in agent):
        raise InputError(f"{agent} has no plain form. Use plain with ppo, dqn or a2c.")
    known = list(dict.fromkeys([*settings, *others]))
    for key in changes.keys() - known:
        raise InputError(f"{agent} has no setting {shown(key)}. {suggest(key, known)}")
    for key, value in changes.items():
        if key in _COUNTS and key in settings:
            whole(key, value, *_COUNTS[key])
        elif isinstance(settings.get(key), int | float) and isinstance(value, str):
            raise InputError(f"{key} is {shown(value)}. Give a value like {settings[key]}.")
    settings |= changes
    return settings


def train(
    agent: str,
    scenario: ScenarioLike,
    *,
    seed: int = 0,
    plain: bool = False,
    watch: Watch | None = None,
    **settings: Any,
) -> Trained:
    """Train one of `AGENTS`, or "module:function". `settings`, such as `steps`, change the recipe.

    `plain` uses Stable-Baselines3's defaults on the bare environment. `watch` is called with the
    steps so far and a function that gives the current policy. A function of your own is called as
    `function(scenario, seed=seed, steps=steps, **settings)` and returns a trained policy.
    """
    scenario, seed = load_scenario(scenario), whole("seed", seed, 0, 2**32 - 1)
    settings, watch = settings_for(agent, scenario, settings, plain), watch or (lambda *_: None)
    if ":" in agent:
        policy = factory(agent)(scenario, seed=seed, **settings)
        steps = getattr(policy, "num_timesteps", settings["steps"])
    elif agent in _NUMPY:
        policy, steps = _NUMPY[agent].learn(scenario, seed, settings, watch)
    else:
        policy, steps = _sb3(agent).learn(agent, scenario, seed, settings, watch, plain)
    return Trained(policy, int(steps), settings)


def policy_file(policy: Any) -> tuple[str, bytes] | None:
    """The suffix and content of the file that holds a policy, or None if we cannot save it."""
    if isinstance(policy, BarrierPolicy):
        return ".json", json.dumps(barrier_file.to_json(policy)).encode()
    if isinstance(policy, q_learning.TablePolicy):
        return ".npz", policy.to_bytes()
    if not (hasattr(policy, "num_timesteps") and hasattr(policy, "save")):
        return None
    stream = io.BytesIO()
    policy.save(stream)
    with zipfile.ZipFile(stream, "a") as archive:
        note = {"format": _MODEL_FORMAT, "algorithm": type(policy).__name__.lower()}
        archive.writestr("bm_env.json", json.dumps(note))
    return ".zip", stream.getvalue()


def load_policy(path: str | os.PathLike[str], scenario: ScenarioLike, **options: Any) -> Any:
    """A saved policy: an SB3 model (.zip), a Q-table (.npz), or barriers (see `read_barriers`).

    An SB3 file runs code when it is loaded. Load only files that you trust.
    """
    path, scenario = Path(path), load_scenario(scenario)
    if not path.exists() and Path(f"{path}.zip").exists():  # SB3 adds the suffix when it saves
        path = Path(f"{path}.zip")
    if path.suffix.lower() not in (".zip", ".npz"):
        return read_barriers(path, scenario, **options)
    with located(path):
        data = read_bytes(path)
        try:
            if path.suffix.lower() == ".npz":
                return q_learning.TablePolicy.load(path, scenario)
            return _load_model(data)
        except InputError:
            raise
        except Exception as error:  # unpickling fails in any number of ways
            raise InputError(
                f"this is no saved policy that we can load ({shown(error)}). Give a PPO, A2C or "
                "DQN model, or load it yourself and call solvers.grade."
            ) from None


def _load_model(data: bytes) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "bm_env.json" in archive.namelist():
            check_format(json.loads(archive.read("bm_env.json"))["format"], _MODEL_FORMAT)
        fields = json.loads(archive.read("data"))
    name = "dqn" if "exploration_rate" in fields else "ppo" if "clip_range" in fields else "a2c"
    # A loaded DQN would set aside its whole replay buffer.
    small = {"buffer_size": 1} if name == "dqn" else {}
    return _sb3("A saved model").ALGORITHMS[name].load(io.BytesIO(data), device="cpu", **small)
