"""Private: a study's devices, controls, limits and steps, and the decisions that it leaves open."""
