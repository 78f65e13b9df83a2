"""Private: the network as a tree of two-ports, and the lifting of their vectors."""
