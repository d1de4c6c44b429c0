"""Saved models import from this module, so it stays."""

from agents.neural_agents.buffers import AccidentReplay, AccidentRollouts, DecisionReplay

__all__ = ["AccidentReplay", "AccidentRollouts", "DecisionReplay"]
