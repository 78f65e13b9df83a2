"""Private: the profiles of a horizon: the table reader, time columns and the synthetic day."""
