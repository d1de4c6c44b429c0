"""Policies and their inputs: observations, barriers, barrier files and training records."""
