"""The public import path of `load_results`."""

from experiments.sweep.folder import load_results

__all__ = ["load_results"]
