"""Private: frozen, validated feeders and studies, and their per-unit form."""
