"""Off-policy evaluation on the suite's tasks, scored against the exact values."""

from experiments.evaluation.scoring import evaluate

__all__ = ["evaluate"]
