"""Private: Li et al.'s Remark 1, three single-phase cone relaxations with no mutual impedance."""
