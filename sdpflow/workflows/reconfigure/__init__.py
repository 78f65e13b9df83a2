"""Private: the search over topologies, and its replay."""
