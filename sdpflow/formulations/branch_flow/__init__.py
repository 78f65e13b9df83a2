"""Private: Li et al.'s branch-flow relaxation. Start at `model.py`."""
