"""Logs as Minari data sets. Each episode's `infos` hold the probabilities and losses."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from bm_env.errors import InputError
from bm_env.logs.files import described, description
from bm_env.logs.log import Log, check_is_log, pack

_KEY = "bm_env"  # in the data set's metadata
_FIELDS = {
    "actions": "actions",
    "rewards": "rewards",
    "terminated": "terminations",
    "truncated": "truncations",
}
_INFOS = "probabilities", "losses"


def to_minari(log: Log, dataset_id: str) -> None:
    """Store the `log` as the local Minari data set `dataset_id`, such as "mine/spain-v0"."""
    check_is_log(log)
    minari = _minari()

    def episode(rows: slice) -> Any:
        observations = np.concatenate([log.packed[rows], log.next_packed[rows][-1:]])
        return minari.data_collector.EpisodeBuffer(
            observations=log.unpack(observations),
            **{theirs: getattr(log, ours)[rows] for ours, theirs in _FIELDS.items()},
            # Minari has one more info than actions. Entry t here belongs to action t.
            infos={name: np.append(getattr(log, name)[rows], np.nan) for name in _INFOS},
        )

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning)  # it asks for an author
            dataset = minari.create_dataset_from_buffers(
                dataset_id,
                [],
                observation_space=spaces.Box(0, np.inf, (log.size,), np.float32),
                action_space=spaces.Discrete(2),
                description=log.source,
            )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Minari refuses {dataset_id!r}: {error} Give a new id, such as mine/spain-v0. Its "
            "namespace needs two characters or more."
        ) from None
    dataset.storage.update_metadata({_KEY: description(log)})
    dataset.storage.update_episodes(map(episode, map(slice, log.starts, [*log.starts[1:], None])))


def from_minari(dataset_id: str) -> Log:
    """The log that `to_minari` stored as `dataset_id`."""
    try:
        dataset = _minari().load_dataset(dataset_id)
    except FileNotFoundError:
        raise InputError(f"Minari has no local data set {dataset_id!r}. Check the id.") from None
    if _KEY not in dataset.storage.metadata:
        raise InputError(
            f"{dataset_id} has no action probabilities of ours. Give a data set from to_minari."
        )
    parts = described(dataset.storage.metadata[_KEY])
    episodes = []
    for each in dataset.iterate_episodes():
        observations = pack(each.observations, parts["columns"]["class"].stop)
        arrays = {ours: getattr(each, theirs) for ours, theirs in _FIELDS.items()}
        arrays |= {name: each.infos[name][:-1] for name in _INFOS}
        episodes.append(arrays | {"packed": observations[:-1], "next_packed": observations[1:]})
    parts |= {name: np.concatenate([each[name] for each in episodes]) for name in episodes[0]}
    return Log(**parts)


def _minari() -> Any:
    try:
        import minari
        import minari.data_collector
    except ImportError:
        raise InputError('This needs the extra: pip install "bm-env[minari]"') from None
    return minari
