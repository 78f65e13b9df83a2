"""Private: a solved branch-flow SDP, the measures of its exactness, and the verdict on it."""
