"""Private: the results of the commands, their parts, and where they came from."""
