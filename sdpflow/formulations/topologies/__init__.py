"""Private: the radial topologies among which `solve` chooses, and a relaxation that bounds many of them at once."""
