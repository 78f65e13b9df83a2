"""Private: the proof of how good a dispatch is, or that there is none. Start at `prove.py`."""
