"""Reads a severity distribution from a list of claims, and an insurer's policy data."""
