"""A Stable-Baselines3 model's file, with what grading needs beside the network.

It is the library's own zip, so the library loads it too. We add `bm_env.json`, and for a model
under `VecNormalize` its statistics.
"""

import importlib
import io
import json
import pickle
import zipfile
from dataclasses import asdict
from typing import Any

import numpy as np

from agents.scaling_record import keep_scaling
from bm_env import InputError
from bm_env.files.text import check_format
from bm_env.policy.training_record import TrainedOn, may_be_outdated, normaliser_of

FORMAT = 1
_METADATA = "bm_env.json"
_STATISTICS = "vec_normalize.pkl"
# A file does not name its algorithm. Each algorithm saves a setting that those listed after it
# lack.
_IDENTIFYING_SETTINGS = [
    ("n_quantiles", "QRDQN"),
    ("cg_max_steps", "TRPO"),
    ("n_delta", "ARS"),
    ("exploration_rate", "DQN"),
    ("clip_range", "PPO"),
]


def to_bytes(model: Any) -> bytes:
    stream = io.BytesIO()
    keep_scaling(model)
    model.save(stream)
    metadata = {"format": FORMAT, "algorithm": type(model).__name__.lower()}
    if record := TrainedOn.of_model(model):
        metadata["trained_on"] = asdict(record)
        metadata["may_be_outdated"] = may_be_outdated(model)
    with zipfile.ZipFile(stream, "a") as archive:
        archive.writestr(_METADATA, json.dumps(metadata))
        if (normaliser := normaliser_of(model)) is not None:
            archive.writestr(_STATISTICS, pickle.dumps(normaliser))
    return stream.getvalue()


def from_bytes(data: bytes) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        metadata = json.loads(archive.read(_METADATA)) if _METADATA in names else {}
        check_format(metadata.get("format", FORMAT), FORMAT)
        fields = json.loads(archive.read("data"))
        statistics = archive.read(_STATISTICS) if _STATISTICS in names else None
    # A loaded DQN would otherwise allocate its whole replay buffer.
    small = {"buffer_size": 1} if "buffer_size" in fields else {}
    model = _algorithm(fields).load(io.BytesIO(data), device="cpu", **small)
    if "trained_on" in metadata:
        record = TrainedOn(**metadata["trained_on"])
        (record.attach_to if metadata.get("may_be_outdated") else record.attach_to_model)(model)
    if statistics is not None:
        give_statistics(model, statistics)
    return model


def _algorithm(fields: dict[str, Any]) -> Any:
    name = next((name for setting, name in _IDENTIFYING_SETTINGS if setting in fields), "A2C")
    if name == "PPO":  # its variants save the same settings, and differ in their buffers
        buffer = fields.get("rollout_buffer_class", {})
        modules = [(each or {}).get("__module__", "") for each in (buffer, fields["policy_class"])]
        if any(".maskable." in module for module in modules):
            name = "MaskablePPO"
        elif buffer is None or any(".recurrent." in module for module in modules):
            name = "RecurrentPPO"
    if name in ("A2C", "DQN", "PPO"):
        return getattr(importlib.import_module("stable_baselines3"), name)
    try:
        return getattr(importlib.import_module("sb3_contrib"), name)
    except ImportError:
        raise InputError(
            f"this {name} model needs sb3-contrib. Run: pip install sb3-contrib"
        ) from None


def give_statistics(model: Any, data: bytes) -> None:
    """Make `model.get_vec_normalize_env()` return the `VecNormalize` that was saved as `data`."""
    from stable_baselines3.common.vec_env import VecNormalize

    statistics = pickle.loads(data)
    if not isinstance(statistics, VecNormalize):
        raise TypeError(f"it holds a {type(statistics).__name__}")
    # A frame stack around the statistics gives the model a multiple of their length.
    if model.observation_space.shape[-1] % (statistics.observation_space.shape or [1])[-1]:
        raise InputError(
            "these statistics are for observations of shape "
            f"{statistics.observation_space.shape}, and the model takes "
            f"{model.observation_space.shape}. Give the statistics that were saved with this "
            "model."
        )
    # Saving drops `class_attributes` and `returns`, but saving again needs them.
    statistics.training = False
    statistics.class_attributes = {}
    statistics.returns = np.zeros(1)
    model._vec_normalize_env = statistics
