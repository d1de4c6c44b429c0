"""A scale from a table. `reader` calls the steps: grid, columns, levels and moves."""
