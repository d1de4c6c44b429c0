"""Train any agent by name, and save or load what it learned."""

import importlib.util
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, get_args

from agents import q_learning
from agents.benchmark_tracks import offline_log
from agents.benchmark_tracks.own_agent import BareOwnAgent, OfflineOwnAgent, OwnAgent
from agents.benchmark_tracks.own_function import Learner, is_own
from agents.model_based_learner.aided import AidedModelBased
from agents.model_based_learner.bare import BareModelBased
from agents.model_based_learner.offline import OfflineModelBased
from agents.neural_agents import model_file
from agents.protocol import Agent, PolicyWatcher, Settings, Trained, Watchers, ignore
from bm_env import BarrierPolicy, InputError, Log, Observer, Policy, Scenario, limits, read_barriers
from bm_env.errors import choice, located, refuse_unknown, shown, whole
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.files.text import read_bytes
from bm_env.logs.origin import check_origin
from bm_env.native import native_throughout
from bm_env.policy import barrier_file

Track = Literal["aided", "bare", "offline"]
TRACKS: tuple[Track, ...] = get_args(Track)
OLDER_NAMES = {"lspi": "model-based"}


def _neural(module: str) -> ModuleType:
    """Import a neural agent on demand, as Stable-Baselines3 is optional and slow to import."""
    _need_sb3("This agent")
    return importlib.import_module(f"agents.neural_agents.{module}")


# A factory for each agent and track. It is given the log, or None if the track has none. To add an
# agent, give a class the two methods of `Agent`, and list it here.
_BUILT_IN: dict[tuple[str, Track], Callable[[Log | None], Agent]] = {
    ("model-based", "aided"): lambda _: AidedModelBased(),
    ("model-based", "bare"): lambda _: BareModelBased(),
    ("model-based", "offline"): OfflineModelBased,
    ("q-learning", "aided"): lambda _: q_learning.QLearning(),
    ("ppo", "aided"): lambda _: _neural("configurations").AIDED["ppo"],
    ("ppo", "bare"): lambda _: _neural("configurations").BARE["ppo"],
    ("dqn", "aided"): lambda _: _neural("configurations").AIDED["dqn"],
    ("dqn", "bare"): lambda _: _neural("configurations").BARE["dqn"],
    ("a2c", "aided"): lambda _: _neural("configurations").AIDED["a2c"],
    ("a2c", "bare"): lambda _: _neural("configurations").BARE["a2c"],
    ("barrier-dqn", "aided"): lambda _: _neural("barrier_dqn").BarrierDQN(aided=True),
    ("barrier-dqn", "bare"): lambda _: _neural("barrier_dqn").BarrierDQN(aided=False),
    ("barrier-dqn", "offline"): lambda log: _neural("barrier_dqn").OfflineBarrierDQN(log),
}
_USER_AGENTS: dict[Track, Callable[[str | Learner, Log | None], Agent]] = {
    "aided": lambda function, _: OwnAgent(function),
    "bare": lambda function, _: BareOwnAgent(function),
    "offline": OfflineOwnAgent,
}
AGENTS = tuple(dict.fromkeys(name for name, _ in _BUILT_IN))
_WITH_PLAIN_FORM = ("ppo", "dqn", "a2c")
_NEURAL = ("ppo", "dqn", "a2c", "barrier-dqn")
_LOADING_HINT = (
    "Give a model of Stable-Baselines3 or sb3-contrib, or load it yourself and call solvers.grade."
)
_INTEGER_RANGES = {
    "steps": (1, limits.STEPS),
    "copies": (1, 1_000_000),
    "episode_steps": (1, limits.STEPS),
    "episode_years": (1, limits.STEPS),
    "bins": (2, 1024),
    "iterations": (1, 10_000),
}


def _need_sb3(purpose: str) -> None:
    if importlib.util.find_spec("stable_baselines3") is None:
        raise InputError(
            f'{purpose} needs Stable-Baselines3. In the bm-env folder run: pip install ".[sb3]" '
            "(the extra is bm-env[sb3]). model-based and q-learning run without it."
        )


def track_of(track: str | None, plain: bool) -> Track:
    if track is None:
        return "bare" if plain else "aided"
    checked = choice("track", track, TRACKS)
    if plain and checked != "bare":
        raise InputError("A plain run is on the bare track. Leave out the track, or plain.")
    return checked


def _agent(given: str | Learner, plain: bool, track: str | None, log: Log | None = None) -> Agent:
    name = OLDER_NAMES.get(str(given), str(given))
    if not is_own(given):
        refuse_unknown([name], AGENTS, "There is no agent")
    if plain and name not in _WITH_PLAIN_FORM:
        raise InputError(f"{given} has no plain form. Use plain with ppo, dqn or a2c.")
    track = track_of(track, plain)
    if is_own(given):
        return _USER_AGENTS[track](given, log)
    if plain:
        return _neural("configurations").PLAIN[name]
    if (name, track) not in _BUILT_IN:
        others = ", ".join(other for other, its_track in _BUILT_IN if its_track == track)
        raise InputError(
            f"{name} has no configuration for the {track} track. Use {others} or a function of "
            "your own."
        )
    return _BUILT_IN[name, track](log)


def module_of(agent: str, plain: bool, track: str) -> str:
    """The module that defines a built-in agent."""
    return type(_agent(agent, plain, track)).__module__


def settings_for(
    agent: str | Learner,
    scenario: Scenario,
    changes: Mapping[str, object],
    plain: bool = False,
    track: str | None = None,
) -> Settings:
    """The agent's hyperparameters for this scenario, after checking and applying `changes`."""
    Observer(scenario)  # refuses a scenario that has no environment
    if not is_own(agent):  # a function of the user's gets its settings as they are
        changes = native_throughout(dict(changes))
    settings = _agent(agent, plain, track).defaults(scenario, changes)
    for key, value in changes.items():
        if key in _INTEGER_RANGES and key in settings:
            whole(key, value, *_INTEGER_RANGES[key])
        elif isinstance(settings.get(key), int | float) and isinstance(value, str):
            raise InputError(f"{key} is {shown(value)}. Give a value like {settings[key]}.")
    settings |= changes
    return settings


def train(
    agent: str | Learner,
    scenario: ScenarioLike,
    *,
    seed: int = 0,
    plain: bool = False,
    track: Track | None = None,
    watch: PolicyWatcher | None = None,
    callback: object = None,
    **settings: Any,
) -> Trained:
    """Train an agent on `scenario`. The result has its `policy`, `steps` and `settings`.

    Args:
        agent: "model-based" (or its older name "lspi"), "q-learning", "ppo", "dqn", "a2c",
            "barrier-dqn", or a function of your own. Give the function itself, or name it as
            "module:function" or "file.py:function". It is called as
            `function(scenario, seed=seed, steps=steps, **settings)`, and returns a policy.
        seed: The same seed gives the same policy. For your function it also seeds the global
            generators of Python, NumPy and, if it is already imported, torch.
        plain: Use Stable-Baselines3's default hyperparameters, on the bare track.
        track: "aided" (the default) or "bare". On the bare track your function gets `make_env` in
            place of the scenario.
            On the track "offline", give a `Log` as the setting `log`. Your function then gets it in
            place of the scenario.
        watch: A callback that gets the steps so far and a function that returns the current policy.
        callback: For a neural agent, a Stable-Baselines3 callback or a list of them. A function of
            your own gets it as a setting.
        settings: Hyperparameters that override the agent's defaults, such as `steps`.
    """
    # then `track` is one of the function's own settings
    if is_own(agent) and track not in (None, *TRACKS):
        settings["track"] = track
        track = None
    if callback is not None and is_own(agent):
        settings["callback"] = callback
    elif callback is not None and (str(agent) not in _NEURAL or track == "offline"):
        refuse_unknown([OLDER_NAMES.get(str(agent), str(agent))], AGENTS, "There is no agent")
        raise InputError(
            f"callback needs a neural agent that steps an environment: {', '.join(_NEURAL)}, on "
            "the aided or bare track. For the others, use watch."
        )
    log = None
    if track == "offline":
        log = offline_log.require_log(settings.pop("log", None))
        check_origin(log, load_scenario(scenario))
        log = replace(log, definition="") if log.definition else log
        if settings.setdefault("steps", len(log)) != len(log):
            raise InputError("On the offline track the log is the budget. Leave steps out.")
    elif isinstance(settings.get("log"), Log):
        raise InputError('A log is for the offline track. Give track="offline" too.')
    watchers = Watchers(watch or ignore, sb3_callback=callback)
    return train_with(settings, agent, scenario, seed, plain, track, watchers, log)


def train_with(
    changes: Settings,
    agent: str | Learner,
    scenario: ScenarioLike,
    seed: int,
    plain: bool,
    track: str | None,
    watchers: Watchers,
    log: Log | None = None,
) -> Trained:
    """The same as `train`, but the settings come as a dictionary, so they may have any name."""
    scenario = load_scenario(scenario)
    seed = whole("seed", seed, 0, 2**32 - 1)
    settings = settings_for(agent, scenario, changes, plain, track)
    trained = _agent(agent, plain, track, log).learn(scenario, seed, settings, watchers)
    return replace(trained, scenario=scenario)


def policy_file(policy: Policy) -> tuple[str, bytes] | None:
    """The suffix and content of the file that holds a policy, or None if we cannot save it."""
    if isinstance(policy, BarrierPolicy):
        return ".json", json.dumps(barrier_file.to_json(policy)).encode()
    if isinstance(policy, q_learning.TablePolicy):
        return ".npz", policy.to_bytes()
    if not (hasattr(policy, "num_timesteps") and hasattr(policy, "save")):
        return None
    return ".zip", model_file.to_bytes(policy)


def load_policy(
    path: str | os.PathLike[str],
    scenario: ScenarioLike,
    *,
    vec_normalize: str | os.PathLike[str] | None = None,
    **options: str | None,
) -> Policy:
    """Load a saved policy for `scenario`.

    SB3's files run code when loaded, so load only files that you trust.

    Args:
        path: An SB3 model (.zip), a Q-table (.npz), or a file of barriers.
        vec_normalize: The file that `VecNormalize.save` wrote for a model. It runs code too.
        options: The options of `read_barriers`.
    """
    path = Path(path)
    scenario = load_scenario(scenario)
    if not path.exists() and Path(f"{path}.zip").exists():  # SB3 adds the suffix when it saves
        path = Path(f"{path}.zip")
    suffix = path.suffix.lower()
    if vec_normalize is not None and suffix != ".zip":
        raise InputError(f"{path} is no Stable-Baselines3 model. Leave vec_normalize out.")
    if suffix in (".pt", ".pth", ".ckpt", ".safetensors", ".onnx", ".pkl"):
        raise InputError(f"{path}: we cannot load a {suffix} file. {_LOADING_HINT}")
    if suffix not in (".zip", ".npz"):
        return read_barriers(path, scenario, **options)
    with located(path), _loading("no saved policy that we can load", _LOADING_HINT):
        data = read_bytes(path)
        if suffix == ".npz":
            return q_learning.TablePolicy.load(path, scenario)
        _need_sb3("A saved model")
        model = model_file.from_bytes(data)
    if vec_normalize is not None:
        fix = "Give the file that VecNormalize.save wrote."
        with located(vec_normalize), _loading("no saved VecNormalize", fix):
            model_file.give_statistics(model, read_bytes(Path(vec_normalize)))
    return model


@contextmanager
def _loading(problem: str, fix: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # unpickling fails in any number of ways
        raise InputError(f"this is {problem} ({shown(error)}). {fix}") from None
