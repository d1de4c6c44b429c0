"""What a Stable-Baselines3 model tells beyond its `predict`. This imports neither it nor torch."""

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
    """Those of sb3-contrib count too, and so does a model's own `policy`."""
    return any(base.__module__.startswith("stable_baselines3.") for base in type(policy).__mro__)


def has_empty_statistics(policy: Any) -> bool:
    """Whether a trained model was loaded onto a new `VecNormalize`."""
    normaliser = normaliser_of(policy)
    return normaliser is not None and normaliser.obs_rms.count < 1 and policy.num_timesteps > 0


def is_still_learning(env: Any) -> bool:
    """Whether a normaliser of observations, of either library, still updates its statistics."""
    while env is not None:
        layer = vars(env)
        if "obs_rms" in layer and (layer.get("training") or layer.get("_update_running_mean")):
            return True
        env = layer.get("venv", layer.get("env"))
    return False


def last_observations(policy: object) -> Observations | None:
    """The last batch that the model saw in training. Its file keeps them too."""
    seen = getattr(policy, "_last_obs", None)
    return seen if isinstance(seen, np.ndarray) else None


def last_raw_observations(policy: object) -> Floats | None:
    """That batch with any normalisation undone, and with what is nearly 0 or 1 made so."""
    seen, normaliser = last_observations(policy), normaliser_of(policy)
    if seen is None or normaliser is None:
        return seen
    # The statistics may be a step newer than the batch, which early in training matters much.
    slack = 0.01 + 50 * len(seen) / normaliser.obs_rms.count
    if seen.shape[1:] != normaliser.obs_rms.mean.shape or slack > 0.2:
        return None
    clipped = np.abs(seen) >= normaliser.clip_obs
    raw = np.where(clipped, seen > 0, normaliser.unnormalize_obs(seen))
    return np.where(np.abs(raw - np.rint(raw)) < slack, np.rint(raw), raw)


def may_have_lost_statistics(policy: Any) -> bool:
    """Loading onto an environment wipes the last batch. PPO and A2C still show a `VecNormalize`."""
    return (
        getattr(policy, "_last_original_obs", None) is not None
        and hasattr(policy, "rollout_buffer")
        and last_observations(policy) is None
        and policy.get_vec_normalize_env() is None
    )


def misses_statistics(policy: Any, observations: Any) -> bool:
    """Whether the model expects centred observations, and these have no negative entry."""
    last = last_observations(policy)
    centred = normaliser_of(policy) is not None or (last is not None and last.min() < 0)
    return centred and isinstance(observations, np.ndarray) and observations.min() >= 0


def is_under_wrapper(policy: Any, of: str) -> bool:
    """Whether the model's environment transforms each "observation", or each "action"."""
    try:
        return any(policy.get_env().env_is_wrapped(_TRANSFORMING[of]))
    except (AttributeError, EOFError, OSError):  # it holds no environment, or its workers ended
        return False


def sampling_chances(model: Any, observations: Observations) -> Floats | None:
    """The chance that `predict(deterministic=False)` reports, or None if we cannot know it."""
    if hasattr(model, "exploration_rate"):
        greedy = model.predict(observations, deterministic=True)[0]
        return (1 - model.exploration_rate) * greedy + model.exploration_rate / 2
    network = getattr(model, "policy", model)
    if not hasattr(network, "get_distribution") or hasattr(network, "lstm_actor"):
        return None
    import torch

    network.set_training_mode(False)
    with torch.no_grad():
        law = network.get_distribution(network.obs_to_tensor(observations)[0]).distribution
        return law.logits.double().softmax(dim=1)[:, 1].cpu().numpy()
