"""Reads a scale from a table. `reader` runs the steps `grid`, `columns`, `levels` and `moves`."""
