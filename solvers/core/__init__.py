"""What all solvers share: a policy's behaviour, a year's moves and totals, linear systems."""
