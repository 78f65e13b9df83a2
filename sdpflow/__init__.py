"""The SDP relaxation of optimal power flow on unbalanced feeders, with a verdict and a bound."""
