"""Private: local search, bound tightening, and branch and bound."""
