"""What a Stable-Baselines3 model tells beyond its `predict`. This imports neither it nor torch."""

from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from bm_env.arrays import Floats, Observations
from bm_env.policy.training_record import normaliser_of

_TRANSFORMING = {
    "observation": (gymnasium.ObservationWrapper, gymnasium.vector.VectorObservationWrapper),
    "action": (gymnasium.ActionWrapper, gymnasium.vector.VectorActionWrapper),
}


def is_model(policy: object) -> bool:
    """Whether this is a Stable-Baselines3 or sb3-contrib model, or such a model's `policy`."""
    return any(base.__module__.startswith("stable_baselines3.") for base in type(policy).__mro__)


@dataclass(frozen=True)
class TrainingEvidence:
    """Evidence of how a model saw its environment in training. Other policies give none."""

    normalised: bool  # it has a `VecNormalize`
    empty_statistics: bool  # it was trained, and then loaded onto a new one
    lost_statistics: bool  # it was trained under one, and has none now
    centred: bool  # it expects observations with negative entries
    last_raw: Floats | None  # its last batch in training, with any normalisation undone
    observation_wrapper: bool
    action_wrapper: bool


def training_evidence(policy: Any) -> TrainingEvidence:
    normaliser = normaliser_of(policy)
    last = getattr(policy, "_last_obs", None)
    last = last if isinstance(last, np.ndarray) else None  # a model's file keeps it too
    return TrainingEvidence(
        normalised=normaliser is not None,
        empty_statistics=(
            normaliser is not None and normaliser.obs_rms.count < 1 and policy.num_timesteps > 0
        ),
        # Loading onto an environment wipes the last batch. PPO and A2C still keep the raw one.
        lost_statistics=(
            getattr(policy, "_last_original_obs", None) is not None
            and hasattr(policy, "rollout_buffer")
            and last is None
            and policy.get_vec_normalize_env() is None
        ),
        centred=normaliser is not None or (last is not None and last.min() < 0),
        last_raw=last if last is None or normaliser is None else _raw(last, normaliser),
        observation_wrapper=_is_under_wrapper(policy, "observation"),
        action_wrapper=_is_under_wrapper(policy, "action"),
    )


def is_still_learning(env: Any) -> bool:
    """Whether a normaliser of observations, of either library, still updates its statistics."""
    while env is not None:
        layer = vars(env)
        if "obs_rms" in layer and (layer.get("training") or layer.get("_update_running_mean")):
            return True
        env = layer.get("venv", layer.get("env"))
    return False


def _raw(seen: Observations, normaliser: Any) -> Floats | None:
    """Undo the normalisation, and round entries that are nearly 0 or 1."""
    # The statistics may be a step newer than the batch, which early in training matters much.
    slack = 0.01 + 50 * len(seen) / normaliser.obs_rms.count
    if seen.shape[1:] != normaliser.obs_rms.mean.shape or slack > 0.2:
        return None
    clipped = np.abs(seen) >= normaliser.clip_obs
    raw = np.where(clipped, seen > 0, normaliser.unnormalize_obs(seen))
    return np.where(np.abs(raw - np.rint(raw)) < slack, np.rint(raw), raw)


def _is_under_wrapper(policy: Any, of: str) -> bool:
    """Whether the model's environment transforms each "observation", or each "action"."""
    try:
        return any(policy.get_env().env_is_wrapped(_TRANSFORMING[of]))
    except (AttributeError, EOFError, OSError):  # it holds no environment, or its workers ended
        return False


def sampling_probabilities(model: Any, observations: Observations) -> Floats | None:
    """The probability that `predict(deterministic=False)` reports, or None if it is unknown."""
    if hasattr(model, "exploration_rate"):
        own = sampling_probabilities(model.policy, observations)
        if own is None:
            own = model.predict(observations, deterministic=True)[0]
        return (1 - model.exploration_rate) * own + model.exploration_rate / 2
    network = getattr(model, "policy", model)
    if hasattr(network, "reporting_probabilities"):  # that of barrier-dqn
        return network.reporting_probabilities(observations)
    if not hasattr(network, "get_distribution") or hasattr(network, "lstm_actor"):
        return None
    import torch

    network.set_training_mode(False)
    with torch.no_grad():
        distribution = network.get_distribution(network.obs_to_tensor(observations)[0]).distribution
        return distribution.logits.double().softmax(dim=1)[:, 1].cpu().numpy()
