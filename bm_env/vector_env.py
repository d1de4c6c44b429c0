"""Stored specs refer to the vector environment by this module."""

from bm_env.env.vector import BonusMalusVectorEnv

__all__ = ["BonusMalusVectorEnv"]
