"""Stored specs name the vector environment here."""

from bm_env.env.vector import BonusMalusVectorEnv

__all__ = ["BonusMalusVectorEnv"]
