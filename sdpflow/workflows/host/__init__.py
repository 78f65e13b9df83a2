"""Hosting capacity: the largest plant that a bus can take. Start at `run.py`, and then `capacity.py`."""
