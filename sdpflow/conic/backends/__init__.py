"""Private: one file per outside solver."""
