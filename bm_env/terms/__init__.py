"""The problem as stated: a scale, accidents, kinds of claim and a driver, and their checks."""
