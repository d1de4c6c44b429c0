"""Showing results: the tables of a comparison, figures, and pages."""
