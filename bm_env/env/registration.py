"""Registers the environment ids with Gymnasium."""

import gymnasium

from bm_env.env.single import EPISODE_STEPS
from bm_env.scenario.ids import IDS


def register() -> None:
    for name, arguments in IDS.items():
        if name not in gymnasium.registry:
            gymnasium.register(
                name,
                entry_point="bm_env.env:BonusMalusEnv",
                vector_entry_point="bm_env.vector_env:BonusMalusVectorEnv",
                max_episode_steps=EPISODE_STEPS,
                kwargs=arguments,
            )
