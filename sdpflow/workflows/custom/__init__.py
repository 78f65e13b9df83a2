"""Private: a researcher's own constraints and objective terms, written in CVXPY. Start at `relaxation.py`."""
