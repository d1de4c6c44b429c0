"""Running jobs: from an experiment file to a result folder, here or on a cluster."""

from experiments.sweep.execution import run_experiment

__all__ = ["run_experiment"]
