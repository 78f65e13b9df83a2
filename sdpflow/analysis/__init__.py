"""Private: replay, exactness, recovery, comparison and sweeps."""
