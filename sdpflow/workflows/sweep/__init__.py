"""Private: one study solved at many values of its keys."""
