"""Private: LinDist3Flow, its optimal power flow, and the tangent model."""
