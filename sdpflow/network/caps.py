"""Size limits, well above real use, that turn a runaway input into a quick refusal."""

MAX_FILE_BYTES = 256 * 2**20
MAX_REDIRECT_DEPTH = 32
MAX_BUSES = 200_000
MAX_STEPS = 40_000
"""A year of quarter hours has 35,040. Even a stored step leaves about 15 kB in memory."""
MAX_NODE_STEPS = 3_000_000
"""Work that holds every step in memory takes at most this many nodes times steps."""
MAX_STORED_NODE_STEPS = 100_000_000
"""A horizon that goes to disk as it finishes takes at most this many: a year of hours on 11,000 nodes."""
MAX_SWEEP_POINTS = 1_000_000
