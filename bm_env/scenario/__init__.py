"""`Scenario`, which compiles to a model and can be written to a file, and the presets."""
