"""The problem as arrays by state, which the environments and the solvers all read."""
