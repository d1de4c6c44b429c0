"""Saved models import from this module, so it stays."""

from agents.neural_agents.features import Features

__all__ = ["Features"]
