"""LinDist3Flow and its optimal power flow."""
