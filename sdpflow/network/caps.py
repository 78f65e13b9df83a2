"""Size limits, well above real use, that turn a runaway input into a quick refusal."""

MAX_FILE_BYTES = 256 * 2**20
MAX_REDIRECT_DEPTH = 32
MAX_BUSES = 200_000
MAX_STEPS = 40_000
MAX_NODE_STEPS = 3_000_000
MAX_SWEEP_POINTS = 1_000_000
