"""Programs import from this module, so it stays."""

from agents.neural_agents.vec_env import BonusMalusVecEnv

__all__ = ["BonusMalusVecEnv"]
