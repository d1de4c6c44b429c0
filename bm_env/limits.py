"""Sizes past which input is refused, before anything is allocated. See docs/scenarios.md."""

STATES = 5_000_000
MOVES = 50_000_000  # cells of a scale's table of transition rules
TALLIES = 200_000  # combinations of claim counts within a year
PERIODS = 10_000
HORIZON = 10_000
KINDS = 20
FREQUENCY = 1_000
MONEY = 1e100
TYPES = 100_000
FILE_BYTES = 250_000_000
WORKBOOK_BYTES = 1_000_000_000  # unpacked
TOML_BYTES = 64_000_000
CELLS = 200_000_000  # of a sheet
ROWS = 10_000_000
SAMPLES = 100_000_000
OBSERVED = 250_000_000  # parallel environments times the length of an observation
TRANSITIONS = 100_000_000  # entries of a finite MDP's two matrices, of 12 bytes each
STEPS = 1_000_000_000
RUNS = 100_000
