"""Other ways to solve the same problems, for the benchmark and as independent checks."""
