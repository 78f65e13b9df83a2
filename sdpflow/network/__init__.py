"""Private: frozen, validated feeders, and their per-unit form."""
