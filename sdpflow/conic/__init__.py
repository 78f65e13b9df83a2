"""Private: a solver-neutral conic program and its back ends. Knows nothing of power."""
