"""The native vector environment, as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from bm_env import InputError, VectorShapedReward
from bm_env.loading import ScenarioLike
from bm_env.vector_env import BonusMalusVectorEnv


class BonusMalusVecEnv(VecEnv):
    """`num_envs` copies that step as arrays. Other options are the environment's.

    `shaped` adds `VectorShapedReward`, which takes `potential`. The copies share one generator
    and one set of attributes.
    """

    def __init__(
        self,
        scenario: ScenarioLike = "spain",
        num_envs: int = 64,
        *,
        shaped: bool = False,
        potential: bool = True,
        **options: Any,
    ) -> None:
        self.native = BonusMalusVectorEnv(num_envs, scenario, autoreset_mode="SameStep", **options)
        self._env = VectorShapedReward(self.native, potential) if shaped else self.native
        self.discount = self.native.discount
        spaces = self.native.single_observation_space, self.native.single_action_space
        super().__init__(num_envs, *spaces)

    def reset(self) -> Any:
        options = self._options[0]
        if any(each != options for each in self._options):
            if not all("class" in each for each in self._options):
                raise InputError('Give the "class" option to every copy or to none.')
            options = {"class": [each["class"] for each in self._options]}
        observations, info = self._env.reset(seed=self._seeds[0], options=options)
        self.reset_infos = _by_copy(info, [False] * self.num_envs)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, info = self._env.step(self._actions)
        done = terminated | truncated
        # As in DummyVecEnv, a finished copy's info describes its terminal observation.
        infos = _by_copy(info.get("final_info", info), (truncated & ~terminated).tolist())
        if "final_obs" in info:
            for copy, last in zip(done.nonzero()[0].tolist(), info["final_obs"][done], strict=True):
                infos[copy]["terminal_observation"] = last
        return observations, rewards.clip(-1e30, 1e30).astype(np.float32), done, infos

    def close(self) -> None:
        self._env.close()

    def get_images(self) -> Sequence[Any]:
        return self.native.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.native, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.native, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        result = getattr(self.native, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _by_copy(info: dict[str, Any], cut: list[bool]) -> list[dict[str, Any]]:
    rows = zip(info["class"].tolist(), info["loss"].tolist(), cut, strict=True)
    infos = [{"class": c, "loss": loss, "TimeLimit.truncated": t} for c, loss, t in rows]
    if "kind" in info:
        for each, kind in zip(infos, info["kind"].tolist(), strict=True):
            each["kind"] = kind
    return infos
