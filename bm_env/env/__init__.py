"""Gymnasium: the single and vector environments, the one rule of a step, and reward shaping."""

from bm_env.env.single import BonusMalusEnv

__all__ = ["BonusMalusEnv"]  # stored specs name it here
