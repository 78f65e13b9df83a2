"""Size limits, well above real use, that turn a runaway input into a quick refusal."""

MAX_FILE_BYTES = 256 * 2**20
MAX_REDIRECT_DEPTH = 32
MAX_BUSES = 200_000
MAX_STEPS = 40_000
"""A year of quarter hours has 35,040. Even a stored step leaves about 15 kB in memory."""
MAX_NODE_STEPS = 3_000_000
"""For work that holds every step in memory."""
MAX_STORED_NODE_STEPS = 100_000_000
"""For a horizon that goes to disk as it finishes: a year of hours on 11,000 nodes."""
MAX_SWEEP_POINTS = 1_000_000
