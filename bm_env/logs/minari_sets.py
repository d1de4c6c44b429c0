"""Logs as Minari data sets. Each episode's `infos` hold the probabilities and losses."""

import json
import pkgutil
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from bm_env.errors import InputError, shown, warn
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.logs.files import described, description
from bm_env.logs.log import Log, check_is_log, stored_arrays
from bm_env.logs.origin import Origin, check_origin, joined, origin_of, pooled_origin
from bm_env.logs.packing import pack

# The reference scores need a solver, which lies above this package. As with Gymnasium's entry
# points, it is found by name when it is needed.
_REFERENCE = "solvers.grader.recording:reference_returns"
_KEY = "bm_env"  # in the data set's metadata
_FIELDS = {
    "actions": "actions",
    "rewards": "rewards",
    "terminated": "terminations",
    "truncated": "truncations",
}
_INFOS = "probabilities", "losses"


def to_minari(log: Log, dataset_id: str, *, scenario: ScenarioLike | None = None) -> None:
    """Store the `log` as the local Minari data set `dataset_id`, such as "mine/spain-v0".

    The set has the environment and its reference scores. Give the `scenario` if the log lacks its
    definition, as one from release 1.2.0 does.
    """
    check_is_log(log)
    minari = _minari()
    arrays = stored_arrays(log)

    def episode(rows: slice) -> Any:
        observations = np.concatenate([log.packed[rows], log.next_packed[rows][-1:]])
        return minari.data_collector.EpisodeBuffer(
            observations=log.unpack(observations),
            **{theirs: arrays[ours][rows] for ours, theirs in _FIELDS.items()},
            # Minari has one more info than actions. Entry t here belongs to action t.
            infos={name: np.append(arrays[name][rows], np.nan) for name in _INFOS},
        )

    environment = _environment_of(log, scenario)
    with _all_or_nothing(dataset_id), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning)  # it asks for an author
        try:
            dataset = minari.create_dataset_from_buffers(
                dataset_id, [], description=log.source, **environment
            )
        except (TypeError, ValueError) as error:
            raise _refusal(dataset_id, error) from None
        dataset.storage.update_metadata({_KEY: description(log)})
        episodes = map(slice, log.starts, [*log.starts[1:], None])
        dataset.storage.update_episodes(map(episode, episodes))


def _environment_of(log: Log, given: ScenarioLike | None) -> dict[str, Any]:
    """The arguments of Minari that describe the log's environment."""
    if given is not None:
        check_origin(log, load_scenario(given))
    tables = (
        load_scenario(given).to_dict() if given is not None else json.loads(log.definition or "{}")
    )
    try:
        scenario = load_scenario(tables)
    except InputError:
        reason = (
            "The scenario has a Python function or distribution, which cannot be stored"
            if tables
            else "The log does not hold its scenario, and no scenario= was given"
        )
        warn(f"{reason}. So the data set has no environment and no reference scores.")
        observations = spaces.Box(0, np.inf, (log.size,), np.float32)
        return {"observation_space": observations, "action_space": spaces.Discrete(2)}
    always, optimal, steps = pkgutil.resolve_name(_REFERENCE)(scenario)
    env = gymnasium.make("BonusMalus-v0", scenario=tables, max_episode_steps=steps)
    scores = {"ref_min_score": always, "ref_max_score": optimal} if optimal > always else {}
    return {"env": env} | scores


@contextmanager
def _all_or_nothing(dataset_id: str) -> Iterator[None]:
    """Remove the folders of a set that is not completed, since they break Minari's listing."""
    minari = _minari()
    try:
        minari.dataset.minari_dataset.parse_dataset_id(dataset_id)
    except (TypeError, ValueError) as error:
        raise _refusal(dataset_id, error) from None
    root = minari.storage.get_dataset_path()
    path = minari.storage.get_dataset_path(dataset_id)
    new = [x for x in (path, *path.parents) if root in x.parents and not x.exists()]
    try:
        yield
    except BaseException:
        if new:
            shutil.rmtree(new[-1], ignore_errors=True)
        raise


def _refusal(dataset_id: str, error: Exception) -> InputError:
    return InputError(
        f"Minari refuses {shown(dataset_id)} ({error}). Give a new id with a version, such as "
        "mine/spain-v0. Its namespace needs two characters or more."
    )


def from_minari(dataset_id: str) -> Log:
    """The log that `to_minari` stored as `dataset_id`, or that of such sets combined in Minari."""
    if not isinstance(dataset_id, str):
        raise InputError(f"dataset_id is {shown(dataset_id)}. Give an id, such as mine/spain-v0.")
    dataset = _load(dataset_id)
    origin = _origin_in(dataset)
    episodes = []
    for each in dataset.iterate_episodes():
        if not all(name in (each.infos or {}) for name in _INFOS):
            raise _not_ours(dataset_id)
        observations = pack(each.observations, origin["columns"]["class"].stop)
        arrays = {ours: getattr(each, theirs) for ours, theirs in _FIELDS.items()}
        arrays |= {name: each.infos[name][:-1] for name in _INFOS}
        episodes.append(arrays | {"packed": observations[:-1], "next_packed": observations[1:]})
    return joined(episodes, origin)


def _load(dataset_id: str) -> Any:
    try:
        return _minari().load_dataset(dataset_id)
    except FileNotFoundError:
        raise InputError(f"Minari has no local data set {dataset_id!r}. Check the id.") from None


def _origin_in(dataset: Any) -> Origin:
    """A combined set loses our metadata, but keeps its environment and the ids of its parts."""
    metadata = dataset.storage.metadata
    if _KEY in metadata:
        return described(metadata[_KEY])
    if not (parts := metadata.get("combined_datasets")):
        raise _not_ours(dataset.id)
    if dataset.env_spec is None or "scenario" not in dataset.env_spec.kwargs:
        return pooled_origin([_origin_in(_load(part)) for part in parts])
    scenario = load_scenario(dataset.env_spec.kwargs["scenario"])
    return origin_of(scenario, f"The Minari data sets {', '.join(parts)}, on {scenario!r}.")


def _not_ours(dataset_id: str) -> InputError:
    return InputError(
        f"{dataset_id} has no losses and action probabilities of ours. Give a data set from "
        "to_minari. To log a loop of your own, use LogRecorder."
    )


def _minari() -> Any:
    try:
        import minari
        import minari.data_collector
    except ImportError:
        raise InputError('This needs the extra: pip install "bm-env[minari]"') from None
    return minari
