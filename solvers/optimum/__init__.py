"""Optimal barriers: a Bellman operator for each type of driver, and the results built on it."""
