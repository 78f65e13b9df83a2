"""Private: a study through one model. Start at `sdp.py`, which is the method: relax, check, recover, prove."""
