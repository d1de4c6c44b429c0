"""Estimators of a target policy's expected discounted reward from the entry class, given a log.

Each is `estimate(log, policy, seed=)`, where `policy` maps one-hot observations to probabilities of
reporting. They assume that the action has no effect in a step without an accident.
"""
