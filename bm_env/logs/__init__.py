"""Logged transitions, for offline learning and off-policy evaluation."""
