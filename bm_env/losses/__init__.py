"""Severity distributions and the integrals over them. Add a new distribution to `named`."""
