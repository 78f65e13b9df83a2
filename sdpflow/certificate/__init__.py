"""Private: bounds on the true problem, the assumptions that they rest on, and the claims that follow from them."""
