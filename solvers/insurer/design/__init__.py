"""Levels that price risk well once drivers respond: the error, its slope, and the search."""
