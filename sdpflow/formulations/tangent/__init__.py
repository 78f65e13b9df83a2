"""Private: the exact equations expanded about a power flow, for the local method. Start at `model.py`."""
