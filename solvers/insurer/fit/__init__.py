"""True accidents and losses from reported claims: what is seen, its likelihood, the verdict."""
