"""Private: grade a dispatch that came from anywhere. Start at `run.py`."""
