"""The single and vector Gymnasium environments, their shared step logic, and reward shaping."""

from bm_env.env.single import BonusMalusEnv

__all__ = ["BonusMalusEnv"]  # stored specs name it here
