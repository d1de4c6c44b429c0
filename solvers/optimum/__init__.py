"""Optimal barriers: a Bellman operator for each sort of driver, and the results built on it."""
