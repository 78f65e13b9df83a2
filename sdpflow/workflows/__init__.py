"""Private: one script for each command, over the packages below."""
