"""Private: the SDP, linear, tangent and reconfiguration models."""
