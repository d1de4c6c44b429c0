"""What all solvers share: a policy's behaviour, yearly transitions and totals, linear systems."""
