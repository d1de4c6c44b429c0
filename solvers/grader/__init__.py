"""Grades any policy against the optimum: exactly, or by the regret of its decisions."""
