"""Private: a feasible dispatch where the relaxation gives none."""
