"""A loss law from a list of claims."""
