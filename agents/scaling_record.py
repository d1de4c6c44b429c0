"""Finds the `RewardScaling` that a policy was trained under, and keeps it on the policy."""

import math
from dataclasses import asdict
from typing import Any

from bm_env import RewardScaling
from bm_env.env.reward_scaling import normalised

# Stable-Baselines3 saves a model's attributes with it, so the record survives `model.save`.
_ATTRIBUTE = "bm_env_reward_scaling"
_LIBRARIES = ("agents", "bm_env", "gymnasium", "solvers", "stable_baselines3")
# Any other wrapper might change the rewards in a way that cannot be seen from outside.
_KEEP_REWARDS = {
    "BareEnv",
    "BareVectorEnv",
    "BonusMalusEnv",
    "BonusMalusVecEnv",
    "BonusMalusVectorEnv",
    "DummyVecEnv",
    "LogRecorder",
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RandomRestarts",
    "RecordEpisodeStatistics",
    "RegretMeter",
    "TimeLimit",
    "TowardsRareClasses",
    "VecCheckNan",
    "VecMonitor",
    "VecNormalize",
    "_VectorMeter",
    "_VectorRecorder",
}


def keep_scaling(policy: object, scaling: RewardScaling | None = None) -> None:
    """Record this scaling on the policy, or else the one that it is known to have."""
    scaling = scaling or scaling_of(policy)
    if scaling is not None:
        setattr(policy, _ATTRIBUTE, {"training": _training(policy), "scaling": asdict(scaling)})


def scaling_of(policy: Any) -> RewardScaling | None:
    """The scaling of the policy's latest training, or None if it is not known."""
    # The replay buffer of barrier-dqn scales the rewards, and refuses any but the original ones.
    if in_buffer := (getattr(policy, "replay_buffer_kwargs", None) or {}).get("scaling"):
        return RewardScaling(**in_buffer)
    has_stepped = getattr(policy, "_last_obs", None) is not None
    if has_stepped and policy.get_env() is not None and (found := _scaling_in(policy.get_env())):
        return found
    kept = getattr(policy, _ATTRIBUTE, None)
    if kept is None or kept["training"] != _training(policy):
        return None
    return RewardScaling(**kept["scaling"])


def _training(policy: object) -> object:
    """What changes whenever a model goes on learning."""
    return [getattr(policy, name, None) for name in ("start_time", "num_timesteps")]


def _scaling_in(env: Any) -> RewardScaling | None:
    """The scaling that an environment applies with all its wrappers, if they are all known."""
    attributes = vars(env)
    inner = [attributes[name] for name in ("venv", "vector_env", "env") if name in attributes]
    scalings = {_scaling_in(each) for each in attributes.get("envs", inner)} or {RewardScaling()}
    scaling = scalings.pop()
    if scaling is None or scalings or type(env).__module__.split(".")[0] not in _LIBRARIES:
        return None
    if "reward_scaling" in attributes:
        return attributes["reward_scaling"] if scaling == RewardScaling() else None
    if type(env).__name__ not in _KEEP_REWARDS:
        return None
    if attributes.get("norm_reward"):
        return normalised(scaling, math.sqrt(env.ret_rms.var + env.epsilon), env.clip_reward)
    # To evaluate a model, people turn off both `training` and `norm_reward` of a `VecNormalize`.
    return scaling if attributes.get("training", True) else None
