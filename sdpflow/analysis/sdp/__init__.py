"""Private: solving the branch-flow relaxation, measuring its exactness, and the verdict."""
