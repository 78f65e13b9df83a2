"""Private: the exact AC power flow, the judge of every model."""
