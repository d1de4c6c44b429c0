"""The native vector environment, as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from agents.benchmark_tracks.bare_env import BareVectorEnv
from agents.protocol import Info
from bm_env import InputError, Scenario, VectorShapedReward
from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.env.arguments import FIXED, fixed
from bm_env.env.vector import BonusMalusVectorEnv
from bm_env.files.loading import ScenarioLike


class BonusMalusVecEnv(VecEnv):
    """A Stable-Baselines3 `VecEnv` of `num_envs` parallel environments that step as arrays.

    `scenario` may also be an existing native vector environment, with any wrappers, or the bare
    track's `make_env(n)`. `shaped` adds `VectorShapedReward`, which takes `potential`. Other
    `options` go to the environment. The parallel environments share one random generator and one
    set of attributes.
    """

    def __init__(
        self,
        scenario: ScenarioLike | VectorEnv[Any, Any, Any] = "spain",
        num_envs: int = 64,
        *,
        shaped: bool = False,
        potential: bool = True,
        **options: Any,
    ) -> None:
        if not isinstance(scenario, VectorEnv):
            scenario = BonusMalusVectorEnv(num_envs, scenario, autoreset_mode="SameStep", **options)
        elif options:
            raise InputError(f"Give {', '.join(options)} to make_vec, which made this environment.")
        if not isinstance(scenario.unwrapped, BonusMalusVectorEnv | BareVectorEnv):
            raise InputError("Give a scenario, or the native vector environment of make_vec.")
        self.native = scenario.unwrapped
        self.vector_env = VectorShapedReward(scenario, potential) if shaped else scenario
        self.discount = self.native.discount
        spaces = scenario.single_observation_space, scenario.single_action_space
        super().__init__(scenario.num_envs, *spaces)

    @property
    def scenario(self) -> Scenario:
        return self.get_attr("scenario")[0]

    @scenario.setter
    def scenario(self, _: Scenario) -> None:
        raise fixed("scenario")

    def reset(self) -> Observations:
        options = self._options[0]
        if any(each != options for each in self._options):
            if any(each.keys() != options.keys() for each in self._options):
                raise InputError('Give an option, such as "class", to all environments or none.')
            options = {key: [each[key] for each in self._options] for key in options}
        observations, info = self.vector_env.reset(seed=self._seeds[0], options=options)
        self._note_starts(np.ones(self.num_envs, dtype=bool), info)
        self._reset_seeds()
        self._reset_options()
        return observations

    def _restart(
        self, chosen: Flags, seed: int | None = None, options: Info | None = None
    ) -> Observations:
        mask = {} if chosen.all() else {"reset_mask": chosen}
        observations, info = self.vector_env.reset(seed=seed, options=(options or {}) | mask)
        self._note_starts(chosen, info)
        return observations

    def _note_starts(self, chosen: Flags, info: Info) -> None:
        env_indices = np.flatnonzero(chosen)
        shown = "class", "loss", "kind", "frequency", "loss_factor"
        columns: Info = {key: info[key][env_indices] for key in shown if key in info}
        for env_index, start in zip(
            env_indices.tolist(), _by_env(columns, len(env_indices)), strict=True
        ):
            self.reset_infos[env_index] = start

    def step_async(self, actions: Ints) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Observations, Floats, Flags, list[Info]]:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        done = terminated | truncated
        # As in DummyVecEnv, a finished episode's info describes its terminal observation.
        truncation = {"TimeLimit.truncated": truncated & ~terminated}
        latest = {key: each for key, each in info.items() if not key.startswith("final_")}
        infos = _by_env(latest | info.get("final_info", {}) | truncation, self.num_envs)
        if done.any():
            terminal = np.asarray(info.get("final_obs", observations))[done]
            for env_index, last in zip(np.flatnonzero(done).tolist(), terminal, strict=True):
                infos[env_index]["terminal_observation"] = last
            if "final_obs" in info:
                self._note_starts(done, info)
            else:  # the environment would wait a step, and SB3 does not
                observations = self._restart(done)
        return observations, rewards.clip(-1e30, 1e30).astype(np.float32), done, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Sequence[Any]:
        return self.native.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.native, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        if attr_name in FIXED:
            raise fixed(attr_name)
        self._require_all_envs(f"set_attr({attr_name!r})", indices)
        setattr(self.native, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        env_indices = list(self._get_indices(indices))
        if not env_indices:
            return []
        if method_name == "reset":
            observations = self._restart(self._mask(env_indices), *args, **kwargs)
            return [
                (observations[env_index], dict(self.reset_infos[env_index]))
                for env_index in env_indices
            ]
        if method_name == "render":
            images = self.get_images()
            return [images[env_index] for env_index in env_indices]
        self._require_all_envs(f"env_method({method_name!r})", env_indices)
        return [getattr(self.native, method_name)(*args, **kwargs)] * len(env_indices)

    def env_is_wrapped(
        self, wrapper_class: type | tuple[type, ...], indices: VecEnvIndices = None
    ) -> list[bool]:
        env: Any = self.vector_env
        while env is not self.native and not isinstance(env, wrapper_class):
            env = env.env
        return [env is not self.native for _ in self._get_indices(indices)]

    def _mask(self, indices: VecEnvIndices) -> Flags:
        chosen = np.zeros(self.num_envs, dtype=bool)
        chosen[list(self._get_indices(indices))] = True
        return chosen

    def _require_all_envs(self, call: str, indices: VecEnvIndices) -> None:
        if not self._mask(indices).all():
            raise InputError(
                f"The parallel environments are one object, so {call} would change them all. "
                "Leave indices out, or use make_vec_env for separate environments."
            )


def _by_env(info: Info, count: int) -> list[Info]:
    """Turn Gymnasium's dict of arrays into SB3's list of dicts. "_key" is the mask of "key"."""
    infos: list[Info] = [{} for _ in range(count)]
    for key, values in info.items():
        if key.startswith("_") or not isinstance(values, dict | np.ndarray):
            continue
        column = _by_env(values, count) if isinstance(values, dict) else values.tolist()
        present = info.get(f"_{key}")
        for env_index in range(count) if present is None else np.flatnonzero(present).tolist():
            infos[env_index][key] = column[env_index]
    return infos
