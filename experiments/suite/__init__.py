"""The benchmark for agents: its fixed tasks, our stored baselines, and scores beside them."""

from experiments.suite.scoring import run_suite

__all__ = ["run_suite"]
