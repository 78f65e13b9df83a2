"""Private: where a soft open point should go. `run.py` is the way in."""
