"""Readers for scenario files, scales and claims. `loading` is the entry point."""
