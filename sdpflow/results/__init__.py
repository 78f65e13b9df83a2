"""Private: the plain records that the commands return, their parts, and where they came from."""
