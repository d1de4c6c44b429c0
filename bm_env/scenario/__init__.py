"""A `Scenario`: terms that compile to a model and can be written out. And the named ones."""
