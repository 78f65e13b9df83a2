"""Private: reading and writing OpenDSS scripts."""
