"""Programs and saved models import from this module, so it stays."""

from agents.neural_agents.barrier_network import BarrierDQNPolicy, BarrierQNetwork

__all__ = ["BarrierDQNPolicy", "BarrierQNetwork"]
